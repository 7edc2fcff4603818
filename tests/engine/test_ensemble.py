"""Blocks, records, statistics, lost trials and sweeps."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import RING, bump_model, final, short_run
from hypothesis import given
from hypothesis import strategies as st

import nfjax as nf
from nfjax.engine.ensemble.segments import MAX_SEGMENT_RECORDS, segments
from nfjax.observe.moments import Moments


@pytest.mark.parametrize("noise", [None, nf.Noise(0.05, "white")])
@pytest.mark.mostly_slow
def test_a_trial_does_not_depend_on_blocks_workers_records_or_ensemble_size(noise):
    model, kept = bump_model(noise=noise), {"keep_paths": 23, "keep_fields": 23}
    whole = nf.simulate(model, short_run(trials=23, workers=1, record_every=0.02, **kept))
    for changes in ({"block": 5, "workers": 3}, {"trials": 40, "record_every": 2}):
        other = nf.simulate(model, short_run(**{"trials": 23} | changes | kept))
        for name in ("displacement", "field"):
            np.testing.assert_allclose(other[name], whole[name].sel(time=other["time"]), atol=1e-5)
    reseeded = nf.simulate(model, short_run(trials=23, seed=1, **kept))
    assert (reseeded["displacement"][:, -1] != whole["displacement"][:, -1]).all()


def test_streamed_statistics_are_those_of_the_kept_paths():
    data = nf.simulate(bump_model(), short_run(trials=1001, keep_paths=1001, block=64))
    paths = data["displacement"].astype(float)
    np.testing.assert_allclose(data["displacement_mean"], paths.mean("trial"), atol=1e-8)
    np.testing.assert_allclose(data["displacement_variance"], paths.var("trial", ddof=1), 1e-6)
    np.testing.assert_allclose(
        data["displacement_mean_se"] ** 2 * 1001, paths.var("trial", ddof=1), 1e-6
    )


@given(st.integers(0, 1000), st.integers(0, 60), st.floats(-1e6, 1e6))
def test_moments_merge_exactly_wherever_they_are_split(seed, split, offset):
    rng = np.random.default_rng(seed)
    values, valid = rng.exponential(size=60) + offset, rng.random(60) < 0.8
    merged = Moments.of(values[:split], valid[:split]).merge(
        Moments.of(values[split:], valid[split:])
    )
    deviation = values[valid] - values[valid].mean()
    assert merged.mean == pytest.approx(values[valid].mean())
    expected = [(deviation**power).sum() for power in (2, 3, 4)]
    np.testing.assert_allclose([merged.second, merged.third, merged.fourth], expected, 1e-6)


def test_standard_error_of_variance_holds_for_a_skewed_distribution():
    values = np.random.default_rng(0).exponential(size=(2000, 1000))
    moments = Moments.of(values, np.ones_like(values, bool))
    # For an exponential, Var(s^2) = 8/n, where a Gaussian formula would give 2/n.
    squares = moments.variance_se**2
    assert abs(squares.mean() - 8 / 1000) < 4 * squares.std() / np.sqrt(2000)


@given(st.integers(1, 20_000), st.integers(1, 9000))
def test_segments_cover_every_step_once_and_stop_at_every_record(steps, stride):
    run, now, recorded = short_run(dt=0.1, duration=steps * 0.1, record_every=stride * 0.1), 0, []
    for segment in segments(run):
        assert segment.first == now and segment.intervals <= MAX_SEGMENT_RECORDS
        ends = now + segment.stride * np.arange(1, segment.intervals + 1)
        recorded, now = recorded + list(ends) * segment.recorded, ends[-1]
    assert recorded == [*range(0, steps, stride), steps]
    np.testing.assert_allclose(run.times, np.array(recorded) * 0.1)


@pytest.mark.parametrize("path", ["grid", "modal", "edges"])
@pytest.mark.parametrize("velocity", [0.5, -0.5])
@pytest.mark.mostly_slow
def test_bump_is_unwrapped_over_many_turns_between_records(path, velocity):
    run = short_run(dt=0.005, duration=60, record_every=60, trials=1, path=path)
    data = nf.simulate(bump_model(eps=0, velocity=velocity), run)
    assert final(data, "mean")[0] == pytest.approx(60 * velocity, rel=0.005)


def test_front_tracker_unwraps_on_a_ring():
    run = short_run(dt=0.005, settle=10, duration=60, record_every=60, trials=1)
    data = nf.simulate(bump_model(eps=0, velocity=0.5), run, nf.Front())
    assert final(data, "mean")[0] == pytest.approx(30, rel=0.005)


def test_dead_trials_are_counted_and_left_out():
    model, kept = bump_model(theta=0.95, eps=0.2), {"trials": 400, "keep_paths": 400}
    with pytest.warns(RuntimeWarning, match="of 400 trials died"):
        data = nf.simulate(
            model, short_run(duration=10, record_every=0.02, keep_fields=400, **kept)
        )
    with pytest.warns(RuntimeWarning):
        sparse = nf.simulate(model, short_run(duration=10, record_every=10, **kept))
    went_silent = (data["field"].max("x") < 0.94).any("time").values[:, 0]
    lost = data["displacement"].isnull().values[:, -1, 0]
    assert went_silent.sum() > 40 and (~lost).sum() > 40 and lost[went_silent].all()
    assert lost.sum() == data["trials_dead"][-1, 0] == sparse["trials_dead"][-1, 0]
    assert (data["trials_alive"] + data["trials_dead"] == 400).all()
    assert final(data, "mean")[0] == pytest.approx(np.nanmean(data["displacement"][:, -1]), 1e-4)


def test_diverged_trials_are_counted_and_left_out():
    model = bump_model(rate=nf.ReLU(), initial=lambda x: 0.1 * jnp.cos(x), eps=0.05)
    with pytest.warns(RuntimeWarning, match="8 diverged"):
        data = nf.simulate(model, short_run(duration=300, record_every=10))
    assert data["trials_diverged"][1, 0] == 0 and data["trials_diverged"][-1, 0] == 8
    assert np.isnan(final(data, "variance")[0])


@pytest.mark.slow
def test_a_layer_without_a_pattern_does_not_cost_the_others_their_statistics():
    alone = bump_model()
    model = nf.Model(
        alone.domain,
        [*alone.layers, nf.Layer("flat", nf.ReLU(), 1)],
        alone.connections,
        alone.noise,
    )
    with pytest.warns(RuntimeWarning, match="'flat' has no pattern"):
        data = nf.simulate(model, short_run())
    assert data["trials_alive"][-1].values.tolist() == [8, 0]


@pytest.mark.slow
def test_sweep_compiles_once_and_matches_single_runs(caplog):
    small = {"run.theory": "off", "run.trials": 19, "run.duration": 1, "domain.points": 70}
    swept = small | {"sigma": [0, 0.25, 1], "v": [0, 0.1]}
    with jax.log_compiles():
        data = nf.run_config(nf.load_config("coupled-bumps", swept))
    compiled = [one.getMessage() for one in caplog.records if "Compiling" in one.getMessage()]
    assert sum("run_segment" in one for one in compiled) == 1
    assert sum("jit(_build)" in one for one in compiled) == 1
    assert data["displacement_mean"].dims == ("sigma", "v", "time", "track")
    for point in ({"sigma": 0, "v": 0}, {"sigma": 1, "v": 0.1}):
        single = nf.run_config(nf.load_config("coupled-bumps", small | point))
        for name in ("displacement_mean", "displacement_variance"):
            np.testing.assert_allclose(data[name].sel(point), single[name], atol=1e-6)


@pytest.mark.slow
def test_sweep_in_python_may_change_the_grid():
    data = nf.sweep(bump_model, {"points": [32, 64], "eps": np.array([0.001, 0.002])}, short_run())
    variance = data["displacement_variance"].isel(time=-1, track=0)
    np.testing.assert_allclose(variance.sel(eps=0.002) / variance.sel(eps=0.001), 4, rtol=0.01)


@pytest.mark.slow
def test_kernel_may_be_a_neural_network():
    network = eqx.nn.MLP("scalar", "scalar", 4, 1, key=jax.random.key(0))
    layer = nf.Layer("a", lambda u: u, jnp.cos)
    model = nf.Model(nf.Ring(RING, 16), [layer], [nf.Connection("a", "a", network)])
    data = nf.simulate(model, short_run(duration=0.02, keep_fields=1))
    x = data["x"].values
    lags = ((np.arange(16)[:, None] - np.arange(16) + 8) % 16 - 8) * RING / 16
    slope = jax.vmap(jax.vmap(network))(lags) @ np.cos(x) * RING / 16 - np.cos(x)
    np.testing.assert_allclose(data["field"][0, 1, 0], np.cos(x) + 0.02 * slope, atol=1e-6)


def test_a_numpy_function_is_refused_with_its_cure():
    with pytest.raises(nf.InputError, match=r"layer\.a\.initial: .*jax\.numpy"):
        nf.simulate(bump_model(initial=np.cos), short_run())
