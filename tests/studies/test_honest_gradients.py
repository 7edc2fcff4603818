"""Each derivative is right, or is NaN or refused with its reason."""

import os
import subprocess
import sys
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FAULTS, RING, bump_model, notes_of, short_run

import nfjax as nf

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error:.*(derivative|held fixed):RuntimeWarning")
RUN = short_run(dt=0.1, duration=1, trials=2)
# The share of a constant input that u reaches in those ten steps.
RISEN = 1 - 0.9**10
LEVEL = nf.Measure("level", "average(u)")


def driven(input, rate=jnp.tanh, **parts):
    return nf.Model(nf.Ring(RING, 16), [nf.Layer("a", rate, 0.0, input=input)], **parts)


def last(ensemble, name):
    return lambda parameters: ensemble(parameters).means[f"{name}_mean"][-1].sum()


def box(p):
    return driven(lambda x, t: jnp.where(jnp.abs(x) < p[1], p[0], 0.0))


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "slopes",
    [
        lambda f: jax.jit(jax.grad(f)),
        jax.jacfwd,
        lambda f: lambda p: jax.vmap(jax.grad(f))(p[None])[0],
    ],
)
def test_a_box_has_a_derivative_by_its_height_and_none_by_its_width(slopes):
    at = jnp.array([0.3, 1.0])
    ensemble = nf.make_ensemble(box, RUN, nf.Untracked(), at=at, observe=[LEVEL])
    with pytest.warns(RuntimeWarning, match="layer.a.input has a jump"):
        by_height, by_width = slopes(last(ensemble, "level"))(at)
    assert by_height == pytest.approx(RISEN * 5 / 16, rel=1e-5)
    assert np.isnan(by_width)


class TimeAbove(nf.Observable):
    def start(self, scene):
        return 0 * scene.u()[:, 0]

    def update(self, memory, scene):
        return memory + (scene.u()[:, 0] > 0.2)

    def read(self, memory, scene):
        return memory


@slow
def test_a_statistic_that_jumps_spares_the_others():
    observe = [
        nf.Measure("part", "average(where(u > 0, u, 0))"),
        nf.Measure("high", "largest(u) > 0.1"),
        TimeAbove("long"),
        nf.Event("rise", "largest(u) > 0.1"),
        nf.Event("never", "largest(u) > 9"),
    ]
    ensemble = nf.make_ensemble(driven, RUN, nf.Untracked(), at=0.5, observe=observe)
    assert jax.grad(last(ensemble, "part"))(0.5) == pytest.approx(RISEN, rel=1e-5)

    def all_four(level):
        means = ensemble(level).means
        names = ("part", "high", "long", "rise_time")
        return jnp.stack([means[f"{name}_mean"][-1].sum() for name in names])

    with pytest.warns(RuntimeWarning, match="has a jump"):
        backward = jax.jacrev(all_four)(0.5)
    for slopes in (backward, jax.jacfwd(all_four)(0.5)):
        np.testing.assert_allclose(slopes, [RISEN, np.nan, np.nan, np.nan], rtol=1e-5)


def pulsed(duration):
    return driven(0.0, seeding=nf.Seeding(pulse=1.0, pulse_duration=duration))


def looped(rate, kernel=jnp.cos):
    links = [nf.Connection("a", "a", kernel)]
    return driven(lambda x, t: jnp.cos(x), rate, connections=links)


def cued(position):
    cue = nf.Stimulus("cue", lambda x: 1.0 * (jnp.abs(x) < 1), 0.0, position=position)
    return driven(0.0, stimuli=[cue])


JUMPS = {
    "pulse_duration": pulsed,
    "pointwise": lambda p: looped(nf.Heaviside(p, pointwise=True)),
    "layer.a.rate": lambda p: looped(lambda u: 1.0 * (u > 0.3), lambda x: p + 0 * x),
    "connection.1.kernel": lambda p: looped(jnp.tanh, lambda x: jnp.sign(p - jnp.abs(x))),
    "stimulus.cue.shape": cued,
    "is uniform": lambda p: driven(
        1.0, nf.Heaviside(p), connections=[nf.Connection("a", "a", 1.0)]
    ),
}


@slow
@pytest.mark.filterwarnings("ignore:.*pins patterns")
@pytest.mark.parametrize("reason", JUMPS)
def test_a_jump_in_the_model_gives_nan_and_its_reason(reason):
    run = short_run(dt=0.1, duration=1, trials=2, settle=1)
    ensemble = nf.make_ensemble(JUMPS[reason], run, nf.Untracked(), at=0.5, observe=[LEVEL])
    with pytest.warns(RuntimeWarning, match=reason):
        assert np.isnan(jax.jvp(last(ensemble, "level"), (0.5,), (1.0,))[1])


@slow
def test_a_step_that_the_parameter_cannot_reach_is_harmless():
    def build(level):
        source = nf.Layer("a", lambda u: 1.0 * (u > 0.3), 0.0, input=1.0)
        target = nf.Layer("b", jnp.tanh, 0.0, input=level)
        return nf.Model(nf.Ring(RING, 16), [source, target], [nf.Connection("a", "b", 0.1)])

    observe = [nf.Measure("level", "average(u)", "b")]
    ensemble = nf.make_ensemble(build, RUN, nf.Untracked(), at=0.5, observe=observe)
    assert jax.grad(last(ensemble, "level"))(0.5) == pytest.approx(RISEN, rel=1e-5)


@slow
def test_a_jump_is_found_in_a_closure_of_a_whole_model():
    ensemble = nf.make_ensemble(box([0.3, 1.0]), RUN, nf.Untracked(), observe=[LEVEL])
    level = last(ensemble, "level")
    with pytest.warns(RuntimeWarning, match="layer.a.input has a jump"):
        slopes = jax.jit(jax.grad(lambda *p: level(box(p)), (0, 1)))(0.3, 1.0)
    np.testing.assert_allclose(slopes, [RISEN * 5 / 16, np.nan], rtol=1e-5)


@slow
def test_a_sigmoid_of_a_choice_has_no_derivative_once_the_trials_have_split():
    def build(bias):
        layer = nf.Layer("a", jnp.tanh, 0.0, input=bias)
        links = [nf.Connection("a", "a", 3 / RING)]
        return nf.Model(nf.Ring(RING, 8), [layer], links, nf.Noise(0.05, 1.0))

    run = short_run(dt=0.1, duration=12, record_every=0.5, trials=200)
    observe = [nf.Measure("softly", "sigmoid(3 * average(u))")]
    ensemble = nf.make_ensemble(build, run, nf.Untracked(), at=0.0, observe=observe)

    def softly(bias):
        return ensemble(bias).means["softly_mean"].ravel()

    slopes = jax.jit(jax.jacfwd(softly))(0.0)
    assert slopes[1] == pytest.approx(float(softly(0.01)[1] - softly(-0.01)[1]) / 0.02, rel=0.01)
    assert np.isnan(slopes[-1])
    with pytest.warns(RuntimeWarning, match="split into two clusters"):
        jax.grad(lambda bias: softly(bias)[-1])(0.0)


@slow
def test_gaussian_spikes_warn_of_scatter_only_if_the_rate_starts_abruptly():
    def slope(rate):
        def build(theta):
            model = bump_model(16, rate=rate(theta))
            spikes = nf.Spikes(fano=0.01, counts="gaussian")
            return nf.Model(model.domain, model.layers, model.connections, spikes=spikes)

        ensemble = nf.make_ensemble(build, RUN, at=0.5)
        return jax.jvp(lambda theta: ensemble(theta).variance[-1, 0], (0.5,), (1.0,))[1]

    assert np.isfinite(slope(lambda theta: nf.Sigmoid(theta, 4)))
    with pytest.warns(RuntimeWarning, match="scatter widely"):
        assert np.isfinite(slope(nf.Heaviside))


@slow
@pytest.mark.parametrize("twice", [jax.hessian, lambda f: jax.jit(jax.jacrev(jax.grad(f)))])
def test_second_derivatives_are_right_or_say_why_not(twice):
    def build(p):
        return driven(lambda x, t: p[0] ** 3 + jnp.abs(x - p[1]))

    at = jnp.array([0.5, 0.1])
    ensemble = nf.make_ensemble(build, RUN, nf.Untracked(), at=at, observe=[LEVEL])
    with pytest.warns(RuntimeWarning, match="second derivative is NaN.*has a corner"):
        curvature = twice(last(ensemble, "level"))(at)
    assert curvature[0, 0] == pytest.approx(6 * 0.5 * RISEN, rel=1e-4)
    assert np.isnan(curvature[1, 1])


@slow
def test_a_heaviside_has_second_derivatives_on_the_edges_path_alone():
    def variance_on(path):
        run = short_run(dt=0.1, duration=1, path=path)
        ensemble = nf.make_ensemble(lambda theta: bump_model(theta=theta), run, at=0.5)
        return lambda theta: ensemble(theta).variance[-1, 0]

    slope = jax.jit(jax.jacfwd(variance_on("edges")))
    difference = (slope(0.51) - slope(0.49)) / 0.02
    assert jax.jacfwd(slope)(0.5) == pytest.approx(float(difference), rel=0.01)
    with pytest.warns(RuntimeWarning, match="Heaviside rate of layer 'a' has corners"):
        assert np.isnan(jax.jacfwd(jax.jacfwd(variance_on("grid")))(0.5))


def timed(stop=0.3, length=RING, start=0.0):
    layer = nf.Layer("a", jnp.tanh, 0.0)
    return nf.Model(nf.Ring(length, 16), [layer], stimuli=[nf.Stimulus("cue", 1.0, start, stop)])


def test_a_whole_model_runs_with_its_own_times_and_length():
    total = nf.Measure("total", "integral(u)")
    ensemble = nf.make_ensemble(timed(), RUN, nf.Untracked(), observe=[total])
    expected = 5.0 * (1 - 0.9**8) * 0.9**2
    assert last(ensemble, "total")(timed(0.8, 5.0)) == pytest.approx(expected, rel=1e-5)
    with pytest.raises(nf.InputError, match=r"Raise run\.settle"):
        ensemble(timed(start=-1.0))


@slow
def test_held_numbers_warn_only_if_they_are_differentiated():
    ensemble = nf.make_ensemble(timed(), RUN, nf.Untracked(), observe=[LEVEL])
    level = last(ensemble, "level")
    slopes = eqx.filter_grad(level)(ensemble.example)
    assert slopes.stimuli[0].stop is None
    assert slopes.stimuli[0].shape == pytest.approx((1 - 0.9**3) * 0.9**7, rel=1e-5)
    with pytest.warns(RuntimeWarning, match="held fixed"):
        jax.grad(lambda stop: level(timed(stop)))(0.5)
    assert np.isnan(jax.jit(lambda start: level(timed(start=start)))(-1.0))


@slow
def test_a_whole_model_runs_with_its_own_trace():
    def build(turn):
        return bump_model(eps=0, velocity=nf.VelocityTrace([0, turn, 2], [0.0, 0.2, 0.2]))

    ensemble = nf.make_ensemble(build(0.5), short_run())
    assert ensemble(build(1.5)).mean[-1, 0] == pytest.approx(0.2 * (2 - 1.5 / 2), rel=0.01)


@slow
def test_too_few_initial_rows_are_refused():
    def build(rows):
        return nf.Model(nf.Ring(RING, 16), [nf.Layer("a", jnp.tanh, rows)])

    rows = np.ones((4, 16))
    ensemble = nf.make_ensemble(build, short_run(trials=4), nf.Untracked(), at=rows)
    with pytest.raises(nf.InputError, match="it has 2 rows"):
        ensemble(rows[:2])


def test_the_theory_refuses_second_derivatives_and_is_nan_under_jit_without_a_bump():
    theory = nf.make_theory(lambda theta: bump_model(theta=theta), at=0.5)

    def rate(theta):
        return theory(theta).variance_rate[0]

    with pytest.raises(nf.InputError, match="first derivatives only"):
        jax.hessian(rate)(0.5)
    assert np.isnan(jax.jit(rate)(1.2))


@slow
def test_the_theory_has_no_derivative_by_the_width_of_a_top_hat():
    def build(p):
        model = bump_model(128, noise=nf.Noise(p["eps"], jnp.cos))
        link = nf.Connection("a", "a", lambda x: jnp.cos(x) + 0.1 * (jnp.abs(x) < p["width"]))
        return nf.Model(model.domain, model.layers, [link], model.noise)

    at = {"eps": 0.1, "width": 1.0}
    theory = nf.make_theory(build, at=at)
    with pytest.warns(RuntimeWarning, match="kernel has a jump"):
        rate, slopes = jax.value_and_grad(lambda p: theory(p).variance_rate[0])(at)
    assert slopes["eps"] == pytest.approx(2 * float(rate) / 0.1, rel=1e-3)
    assert np.isnan(slopes["width"])


def test_stored_derivatives_are_nan_by_a_width_and_right_by_a_height():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data = nf.run_config(nf.load_config(FAULTS / "box-input.toml"), ["height", "width"])
    for name in ("level", "part"):
        slopes = data[f"{name}_mean_grad"][-1]
        np.testing.assert_allclose(slopes, [RISEN * 5 / 16, np.nan], rtol=1e-5)
    assert any("by width is NaN, because layer.a.input" in note for note in notes_of(data))


@slow
def test_a_fit_refuses_a_parameter_that_moves_a_jump():
    goal = {"fit.parameters": {"width": [0.5, 2]}, "fit.objective": "final(level_mean)"}
    with pytest.raises(nf.InputError, match="no derivative by width"):
        nf.fit(nf.load_config(FAULTS / "box-input.toml", goal))


SHARDED = """
import jax, jax.numpy as jnp, numpy as np, nfjax as nf
from jax.sharding import Mesh, PartitionSpec
config = nf.load_config("wandering-bump", {"domain.points": 128})
run = nf.Run(dt=0.1, duration=1, record_every=1, trials=8, path="PATH")
ensemble = nf.make_ensemble(lambda eps: config.model_at(eps=eps), run, at=0.1)
both = lambda eps: jnp.stack(jax.value_and_grad(lambda e: ensemble(e).variance[-1, 0])(eps[0]))
amplitudes = jnp.array([0.1, 0.2])
spec = PartitionSpec("d")
sharded = jax.shard_map(both, mesh=Mesh(jax.devices(), ("d",)), in_specs=spec, out_specs=spec)
expected = np.concatenate([both(amplitudes[:1]), both(amplitudes[1:])])
np.testing.assert_allclose(jax.jit(sharded)(amplitudes), expected, rtol=1e-3)
"""
WITHOUT_CPU = """
import jax, pytest
from jax._src import xla_bridge
xla_bridge.register_backend_factory("accelerator", xla_bridge.make_cpu_client)
jax.config.update("jax_platforms", "accelerator")
import nfjax as nf
config = nf.load_config("wandering-bump")
theory = nf.make_theory(lambda eps: config.model_at(eps=eps), at=0.1)
with pytest.raises(nf.InputError, match="Add cpu"):
    jax.jit(theory)(0.1)
"""
SCRIPTS = {
    "sharded edges": SHARDED.replace("PATH", "edges"),
    "sharded grid": SHARDED.replace("PATH", "grid"),
    "without a cpu": WITHOUT_CPU,
}


@slow
@pytest.mark.parametrize("name", SCRIPTS)
def test_other_arrangements_of_devices(name):
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    command = [sys.executable, "-c", SCRIPTS[name]]
    finished = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
