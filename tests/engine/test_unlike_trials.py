"""Estimators with trials that start apart, die or diverge."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bump_model, short_run

import nfjax as nf
from nfjax.engine.estimators.head_counts import count_by_weight

RATE = nf.Sigmoid(0.5, 8)
X = np.linspace(-np.pi, np.pi, 64, endpoint=False)
PLACE = nf.Measure("place", "position")
RUNAWAY = nf.Event("runaway", "average(u) > 2")

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def spread_out(trials, by):
    """Bumps in order from -1 to 1, with so little noise that they stay there."""
    places = np.linspace(-1, 1, trials)
    if by == "rows":
        return bump_model(rate=RATE, eps=0.01, initial=1.9 * np.cos(X - places[:, None])), places
    # There are twice as many places as trials.
    seeding = nf.Seeding(position=-1.0, count=2 * trials, spacing=places[1] - places[0])
    return replace(bump_model(rate=RATE, eps=0.01), seeding=seeding), places


@pytest.mark.mostly_slow
@pytest.mark.parametrize("by", ["rows", "seeding"])
@pytest.mark.parametrize("estimator", ["multilevel", "splitting"])
def test_an_estimator_keeps_to_the_starts_of_the_trials(estimator, by):
    model, places = spread_out(1024, by)
    run = short_run(trials=1024, duration=1, estimator=estimator)
    high = nf.Event("high", "largest(u) > 2.5")
    end = nf.simulate(model, run, observe=[PLACE, high]).isel(time=-1)
    # Splitting has 16 groups here. With the starts in order, their scatter alone gives this error.
    assert end["place_mean_se"] < places.std() / np.sqrt(16)
    assert abs(end["place_mean"]) < 4 * end["place_mean_se"]
    assert abs(end["place_variance"] - places.var()) < 4 * end["place_variance_se"]


@pytest.mark.slow
def test_a_run_that_stops_early_says_that_starts_were_left_out():
    model, _ = spread_out(4096, "rows")
    results = nf.simulate(model, short_run(trials=4096, block=256, target_se=0.2))
    assert "only the first starts were used" in results.attrs["notes"]


def runaway_by_hand(trials=200_000):
    """The shares that have diverged, and that have passed 2, under du = (u^2 - u) dt + dW/4."""
    generator = np.random.default_rng(0)
    u = np.zeros(trials)
    passed = np.zeros(trials, bool)
    for _ in range(1000):
        u = np.minimum(u + 0.01 * (u**2 - u) + 0.025 * generator.standard_normal(trials), 1e7)
        passed |= u > 2
    return (u > 1e6).mean(), passed.mean()


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["splitting", "multilevel"])
def test_diverged_trials_are_counted_as_plain_ones_would_be(estimator):
    layer = nf.Layer("a", jnp.square, 0.0)
    model = nf.Model(nf.Ring(1, 8), [layer], [nf.Connection("a", "a", 1.0)], nf.Noise(0.25, 1.0))
    run = short_run(dt=0.01, duration=10, trials=16384, estimator=estimator)
    end = nf.simulate(model, run, nf.Untracked(), observe=[RUNAWAY]).isel(time=-1, track=0)
    diverged, passed = runaway_by_hand()
    assert abs(end["trials_diverged"] - 16384 * diverged) < 4 * np.sqrt(16384 * diverged)
    assert end["trials_dead"] == 0
    error = np.hypot(end["runaway_reached_se"], np.sqrt(passed / 200_000))
    assert abs(end["runaway_reached"] - passed) < 4 * error


@pytest.mark.slow
def test_splitting_counts_dead_trials_by_their_weights():
    model = bump_model(theta=0.85, eps=0.15)
    extinct = nf.Event("extinct", "largest(u) < 0.85")
    times = {"dt": 0.05, "duration": 10, "record_every": 10, "trials": 2048}
    plain, split = (
        nf.simulate(model, short_run(**times, estimator=name), observe=[extinct]).isel(time=-1)
        for name in ("plain", "splitting")
    )
    assert plain["trials_dead"] > 25
    assert abs(split["trials_dead"] - plain["trials_dead"]) < 4 * np.sqrt(2 * plain["trials_dead"])


def test_shares_of_a_trial_add_up_over_groups_and_blocks():
    # In each of 100 groups of four, three copies share a fifth of one trial's weight.
    weights = np.tile([3.8, 0.1, 0.05, 0.05], 100)[:, None, None]
    chosen = weights < 1
    whole = count_by_weight(chosen, weights, 0, 4)
    parts = [count_by_weight(chosen[:4], weights[:4], first, 4) for first in range(0, 400, 4)]
    assert whole == sum(parts)
    assert abs(whole - 20) <= 1
