"""Pure ensembles, the theory's gradients, and stored sensitivities."""

import json
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import RING, bump_model, short_run

import nfjax as nf
from nfjax.theory.papers import items as item_forms

slow = pytest.mark.slow
BUMP = {"theta": 0.5, "eps": 0.1, "tau": 1.0, "depth": 0.0, "cue": 0.0, "v": 0.0, "w": 1.0}
ITEMS = {"A": 2.0, "theta": 0.25, "eps": 0.03, "x0": 2.5, "tau": 1.0}


def bump(p):
    layer = nf.Layer(
        "a",
        nf.Heaviside(p["theta"]),
        lambda x: 1.93 * jnp.cos(x - 0.3),
        p["tau"],
        lambda x, t: p["cue"] * jnp.sin(x),
    )
    link = nf.Connection(
        "a", "a", lambda x: p["w"] * jnp.cos(x), lambda x: 1 + p["depth"] * jnp.cos(2 * x)
    )
    noise = nf.Noise(p["eps"], lambda x: jnp.pi * jnp.cos(x))
    return nf.Model(nf.Ring(RING, 128), [layer], [link], noise, p["v"])


def pair(p):
    def kernel(x):
        return p["A"] * (1 - jnp.abs(x)) * jnp.exp(-jnp.abs(x))

    return nf.Model(
        nf.Ring(28.8, 576),
        [nf.Layer("a", nf.Heaviside(p["theta"]), 0, p["tau"])],
        [nf.Connection("a", "a", kernel, averaged=True)],
        nf.Noise(
            lambda u: jnp.sqrt(p["eps"] * jnp.abs(u)), lambda x: jnp.cos(item_forms.OMEGA * x)
        ),
        items=[nf.Item("a", p["x0"]), nf.Item("a", -p["x0"])],
    )


def assert_matches_differences(function, at, step=1e-5, rel=0.01):
    """Reverse mode against central differences, for each parameter."""
    compiled, gradient = jax.jit(function), jax.jit(jax.grad(function))(at)
    for name, value in at.items():
        high, low = (float(compiled(at | {name: value + one})) for one in (step, -step))
        assert abs(high - low) > 0, name
        assert float(gradient[name]) == pytest.approx((high - low) / (2 * step), rel=rel), name


@pytest.mark.parametrize(
    ("build", "at", "settings"),
    [
        (bump, BUMP, {"path": "edges"}),
        pytest.param(bump, BUMP, {"path": "modal"}, marks=slow),
        pytest.param(bump, BUMP, {"path": "grid"}, marks=slow),
        pytest.param(pair, ITEMS, {}, marks=slow),
        pytest.param(pair, ITEMS, {"equation": "interfaces"}, marks=slow),
        pytest.param(pair, ITEMS, {"equation": "centroids"}, marks=slow),
        pytest.param(
            lambda p: bump(BUMP | p),
            {"depth": 0.02, "theta": 0.5, "v": 0.01},
            {"equation": "phases"},
            marks=slow,
        ),
    ],
)
def test_gradients_match_differences_under_common_noise(build, at, settings):
    run = short_run(trials=12, block=8, duration=1, record_every=0.5, **settings)
    with jax.enable_x64(True):
        ensemble = nf.make_ensemble(build, run, at=at)

        def loss(parameters):
            found = ensemble(parameters, jax.random.key(1))
            return 30 * found.variance[-1, 0] + found.mean[-1, 0]

        assert_matches_differences(loss, at, 1e-4 if "phases" in settings.values() else 1e-6)


@pytest.mark.slow
def test_pure_ensemble_is_the_simulated_one_and_maps_over_seeds():
    model, run = bump_model(), short_run(trials=20, block=8, duration=2.5, keep_paths=11, settle=1)
    ensemble, data = nf.make_ensemble(model, run), nf.simulate(model, run)
    found = ensemble(model)
    assert ensemble.path == "edges" and found.paths == pytest.approx(
        data["displacement"].values, abs=1e-5
    )
    for name in ("mean", "variance", "mean_se", "variance_se"):
        assert getattr(found, name) == pytest.approx(data[f"displacement_{name}"].values, abs=1e-5)
    keys = jax.random.split(jax.random.key(0), 2)
    mapped = jax.vmap(lambda key: ensemble(model, key).variance[-1, 0])(keys)
    assert (
        mapped[0]
        != mapped[1]
        == pytest.approx(ensemble(model, keys[1]).variance[-1, 0].item(), 1e-4)
    )


class _Kernel(eqx.Module):
    second: float

    def __call__(self, x):
        return jnp.cos(x) + self.second * jnp.cos(2 * x)


@pytest.mark.slow
def test_a_zero_coefficient_keeps_its_gradient_as_a_leaf_or_in_a_closure():
    def with_kernel(kernel):
        return replace(bump_model(), connections=[nf.Connection("a", "a", kernel)])

    run = short_run(duration=1)
    as_leaf = nf.make_ensemble(with_kernel(_Kernel(0.0)), run)
    hidden = nf.make_ensemble(with_kernel(jnp.cos), run)
    assert (as_leaf.path, hidden.path) == ("modal", "edges")
    slopes = [
        jax.jvp(lambda b, f=f, k=k: f(with_kernel(k(b))).variance[-1, 0], (0.0,), (1.0,))[1]
        for f, k in ((as_leaf, _Kernel), (hidden, lambda b: lambda x: _Kernel(b)(x)))
    ]
    assert abs(slopes[0]) > 1e-4 and slopes[1] == pytest.approx(float(slopes[0]), rel=0.01)
    # A model unlike the example is solved as it is, and not as the example.
    other = replace(with_kernel(_Kernel(0.3)), velocity=lambda t: t)
    expected = nf.simulate(other, run)["displacement_mean"][-1, 0].item()
    assert hidden(other).mean[-1, 0].item() == pytest.approx(expected, rel=1e-3)
    with pytest.raises(nf.InputError, match="not those of the example"):
        hidden(replace(other, noise=None))


@slow
def test_gradients_are_finite_at_zero_activity_and_with_lost_trials():
    def build(p):
        noise = nf.Noise(lambda u: jnp.sqrt(p * jnp.abs(u)), "white")
        dying = nf.Layer("b", nf.Heaviside(0.5), lambda x: 0.6 * jnp.cos(x))
        bumped = nf.Layer("a", nf.Heaviside(0.5), lambda x: jnp.maximum(1.9 * jnp.cos(x), 0))
        return nf.Model(
            nf.Ring(RING, 32), [bumped, dying], [nf.Connection("a", "a", jnp.cos)], noise
        )

    ensemble = nf.make_ensemble(build, short_run(), at=1e-3)

    def loss(p):
        found = ensemble(p)
        return jnp.nansum(found.variance), found.dead[-1]

    slope, dead = jax.grad(loss, has_aux=True)(1e-3)
    assert dead.tolist() == [0, 8] and 0 < slope < np.inf


def test_exact_spikes_have_no_gradient(nfjax_command):
    status, _, error = nfjax_command("run", "multibump", "--set=spikes.fano=1", "--wrt=b")
    assert status == 2 and "gaussian" in error
    for name, complaint in (("N", "whole number"), ("Z", "no such parameter"), ("M", "[track]")):
        assert complaint in nfjax_command("run", "multibump", "--wrt", name)[2]


@pytest.mark.slow
def test_stored_sensitivities_match_theory_and_their_scatter(nfjax_command, tmp_path):
    sets = (
        "run.trials=2000",
        "run.duration=4",
        "run.theory=off",
        f"sweep.run.seed={list(range(12))}",
    )
    flags = [f"--set={one}" for one in sets]
    assert nfjax_command("run", "wandering-bump", *flags, "--wrt=eps", "--wrt=theta")[0] == 0
    end = xr.load_dataset(tmp_path / "results/wandering-bump/results.nc").isel(time=-1, track=0)
    slope, error = (end[f"displacement_variance_grad{one}"].sel(wrt="eps") for one in ("", "_se"))
    # The variance grows as eps squared, up to a share of eps squared.
    expected = 2 * 4 * 0.00841787 / 0.1
    assert abs(slope.mean() - expected) < 4 * error.mean() / 12**0.5 + 0.02 * expected
    assert abs(slope.std(ddof=1) / error.mean() - 1) < 4 / 22**0.5
    assert list(end["displacement_mean_grad"]["wrt"].values) == ["eps", "theta"]


def test_theory_gradient_of_the_wandering_bump(nfjax_command):
    found = json.loads(nfjax_command("theory", "wandering-bump", "--json", "--wrt=theta")[1])
    slope = found["variance_rate_grad"]["theta"][0] / found["variance_rate"][0]
    assert slope == pytest.approx(0.3094, abs=2e-4)


@slow
@pytest.mark.parametrize(
    ("name", "at", "changes"),
    [
        ("coupled-bumps", {"theta": 0.5, "sigma": 0.05, "v": 0.01, "eps": 0.1}, {}),
        ("smooth-bumps", {"theta": 0.5, "eps": 0.1}, {}),
        ("multibump", {"xi": 2.3, "b": 0.5, "w": 0.04}, {"N": 200, "M": 1, "spikes.fano": 0.01}),
        ("coupled-pulses", {"theta": 0.4, "phi": 0.39}, {}),
        ("coupled-fronts", {"theta": 0.4, "eps": 0.001}, {}),
        ("recall", {"A": 2.0, "theta": 0.25}, {}),
    ],
)
def test_theory_gradients_match_differences_of_the_prediction(name, at, changes):
    config = nf.load_config(name, changes)
    theory = nf.make_theory(lambda p: config.model_at(**p), config.track, at=at)

    def predicted(parameters):
        found = nf.predict(config.model_at(**parameters), config.track, "single")
        return np.array([found.velocity[0], found.variance_rate[0]])

    value, slopes = jax.jit(lambda p: (theory(p), jax.jacrev(theory)(p)))(at)
    here = predicted(at)
    assert [one[0] for one in value] == pytest.approx(here, rel=5e-3, abs=1e-8)
    for key, size in at.items():
        high, low = (predicted(at | {key: size * one}) for one in (1.02, 0.98))
        found = np.array([one[key][0] for one in slopes]) * size
        assert (
            np.abs(found - (high - low) / 0.04) < 0.01 * (np.abs(found) + np.abs(here)) + 1e-8
        ).all()


@pytest.mark.slow
def test_a_numpy_array_in_a_closure_serves_both_precisions():
    levels = np.linspace(-2, 2, 9)
    model = bump_model(rate=lambda u: jnp.interp(u, levels, jax.nn.sigmoid(8 * (levels - 0.5))))
    assert nf.simulate(model, short_run())["displacement_variance"][-1, 0] > 0
    assert jnp.cos(levels).dtype == jnp.float32
