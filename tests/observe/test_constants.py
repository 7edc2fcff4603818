"""A user's code that reads NumPy arrays, in one run after another and in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import short_run

import nfjax as nf

DECAYED = 0.95**20


def decay(initial=1.0, **layer):
    return nf.Model(nf.Ring(6.0, 16), [nf.Layer("a", nf.Sigmoid(0.5, 4), initial, **layer)], [])


def run(precision="float32"):
    return short_run(dt=0.05, duration=1, trials=2, precision=precision)


def from_class():
    class Electrodes(nf.Observable):
        sites = np.array([3, 5, 8])

        def read(self, memory, scene):
            return scene.u()[:, self.sites].mean(axis=1)

    return Electrodes("signal")


def from_field():
    class Electrodes(nf.Observable):
        sites: np.ndarray

        def read(self, memory, scene):
            return scene.u()[:, self.sites].mean(axis=1)

    return Electrodes("signal", np.array([3, 5, 8]))


def with_memory():
    sites = np.array([3, 5, 8])
    weights = np.array([0.1, 0.2, 0.7])

    class Lowest(nf.Observable):
        def start(self, scene):
            return scene.u()[:, sites] @ weights

        def update(self, memory, scene):
            return jnp.minimum(memory, (scene.u()[:, sites] * weights).sum(axis=1))

        def read(self, memory, scene):
            return memory

    return Lowest("signal")


def through_jit():
    sites = np.array([3, 5, 8])
    sample = jax.jit(lambda u: u[:, sites].mean(axis=1))

    class Electrodes(nf.Observable):
        def read(self, memory, scene):
            return sample(scene.u())

    return Electrodes("signal")


@pytest.mark.mostly_slow
@pytest.mark.parametrize("make", [from_class, from_field, with_memory, through_jit])
def test_an_observable_serves_again(make):
    observe = [make(), nf.Measure("level", "average(u)")]
    for precision, rounding in (("float32", 1e-5), ("float32", 1e-5), ("float64", 1e-12)):
        data = nf.simulate(decay(), run(precision), nf.Untracked(), observe=observe)
        assert data["signal_mean"][-1] == pytest.approx(DECAYED, rel=rounding)


@pytest.mark.slow
@pytest.mark.parametrize("make", [from_class, from_field, with_memory])
def test_an_ensemble_serves_again_with_arrays_in_its_functions(make, tmp_path):
    order = np.array([1, 0])

    def build(level):
        levels = jnp.stack([0 * level, level])[order]
        return decay(
            lambda x: jnp.stack([x, levels[0]])[order][0], input=lambda x, t: 0 * x * order[0]
        )

    observable = make()
    ensemble = nf.make_ensemble(build, run(), nf.Untracked(), at=1.0, observe=observable)

    def signal(level):
        return ensemble(level).means["signal_mean"][-1]

    for call in (signal, jax.jit(signal), jax.grad(signal), signal):
        assert call(1.0) == pytest.approx(DECAYED, rel=1e-5)
    data = nf.simulate(build(1.0), run(), nf.Untracked(), observe=observable, out=tmp_path)
    assert data["signal_mean"][-1] == pytest.approx(DECAYED, rel=1e-5)
