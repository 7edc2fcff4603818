"""Crossings between steps, races, and events in trials that diverge."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FAULTS
from scipy.stats import invgauss

import nfjax as nf
from nfjax.observe.bridge import bridge_crossing


def walker(drift, noise=1.0, **changes):
    """Return a field whose points all obey du = drift dt + noise dW."""
    layer = nf.Layer("a", nf.ReLU(), initial=0.0, input=drift, feedback=lambda s: s.u)
    return nf.Model(nf.Ring(1, 8), [layer], [], nf.Noise(noise, 1.0), **changes)


def last_record(model, events, **settings):
    settings = {"dt": 0.2, "duration": 20, "record_every": 20, "trials": 20_000} | settings
    run = nf.Run(check_step=False, **settings)
    return nf.simulate(model, run, nf.Untracked(), observe=events).isel(time=-1)


def assert_within_errors(results, name, expected):
    assert abs(results[name] - expected) < 4 * results[f"{name}_se"]


@pytest.mark.parametrize("unit", [1.0, 1e-22])
def test_a_bridge_gives_the_first_passage_law_inside_one_step(unit):
    count, distance, drift = 200_000, 0.6, 0.5
    generator = np.random.default_rng(0)
    ends = unit * (drift - distance + generator.normal(size=(4, count)))
    before = jnp.full(count, -distance * unit)
    uniforms = generator.uniform(size=(2, count))
    unseen, share = jax.jit(bridge_crossing)(before, ends[0], list(ends[1:]), list(uniforms))
    crossed = np.asarray(unseen) | (ends[0] > 0)
    law = invgauss(1 / (distance * drift), scale=distance**2)
    for time in (0.1, 0.3, 0.6, 1.0):
        expected = law.cdf(time)
        error = np.sqrt(expected * (1 - expected) / count)
        assert abs(np.mean(crossed & (share <= time)) - expected) < 4 * error


def test_a_race_between_steps_has_the_closed_forms_of_drift_and_diffusion():
    drift = 0.4
    events = [
        nf.Event("upper", "average(u) > 1", between_steps=True, race="answer"),
        nf.Event("lower", "-1 >= average(u)", between_steps=True, race="answer"),
        nf.Event("alone", "average(u) > 1", between_steps=True),
    ]
    results = last_record(walker(drift), events)
    assert_within_errors(results, "upper_reached", 1 / (1 + np.exp(-2 * drift)))
    assert results["upper_reached"] + results["lower_reached"] == pytest.approx(1)
    for name in ("upper", "lower"):
        assert_within_errors(results, f"{name}_time_mean", np.tanh(drift) / drift)
    assert_within_errors(results, "alone_reached", invgauss(1 / drift).cdf(20))


def test_a_race_inside_one_step_goes_to_the_earlier_crossing_and_then_to_the_first_listed():
    events = [
        nf.Event("far", "average(u) > 0.55", race="near and far"),
        nf.Event("near", "average(u) > 0.45", race="near and far"),
        nf.Event("first", "(t > 0.5)*(t < 5)", race="twins"),
        nf.Event("second", "t > 0.55", race="twins"),
        nf.Event("placed", "average(u) > 0.45", between_steps=True),
    ]
    results = last_record(walker(1.0, noise=0.0), events, trials=2)
    reached = [results[f"{event.name}_reached"].item() for event in events]
    assert reached == [0, 1, 1, 0, 1]
    assert results["near_time_mean"] == pytest.approx(0.6)
    assert results["placed_time_mean"] == pytest.approx(0.45)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["edges", "modal", "grid"])
def test_a_bump_strays_on_time_on_every_path(path):
    changes = {"event.exit.between_steps": True, "run.path": path, "domain.points": 128}
    changes |= {"run.duration": 10, "run.trials": 8000}
    results = nf.run_config(nf.load_config(FAULTS / "event-times-are-late.toml", changes))
    assert_within_errors(results.isel(time=-1), "exit_time_mean", 1.9319**2 / np.pi)


def test_only_an_inequality_is_followed_between_steps():
    with pytest.raises(nf.InputError, match=r"event.both.between_steps.*not one inequality"):
        nf.Event("both", "(position > 1)*(t > 1)", between_steps=True)


def test_a_trial_that_diverges_keeps_the_events_that_it_reached_and_gains_no_more():
    events = [nf.Event("runaway", "average(u) > 2"), nf.Event("afterwards", "average(u) > 1e30")]
    changes = {"run.trials": 20_000, "run.check_step": False}
    config = nf.load_config(FAULTS / "event-forgotten-after-divergence.toml", changes)
    with pytest.warns(RuntimeWarning, match="diverged"):
        results = nf.simulate(config.model, config.run, config.track, observe=events)
    assert (results["runaway_reached"].diff("time") >= 0).all()
    end = results.isel(time=-1)
    assert abs(end["runaway_reached"] - 0.0039) < 4 * np.hypot(end["runaway_reached_se"], 0.0001)
    assert end["afterwards_reached"] == 0
