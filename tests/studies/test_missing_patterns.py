"""A tracker that has only noise to follow gets a note, and a real pattern of any size gets none."""

import warnings
from dataclasses import replace

import jax.numpy as jnp
import pytest
from helpers import RING, bump_model, short_run

import nfjax as nf

# By quadrature, A cos(x) returns at most 0.87 A through this rate, so there is no bump.
PAST_THE_FOLD = nf.Sigmoid(1.1, 8)
TIMES = {"dt": 0.05, "settle": 10, "duration": 20, "record_every": 10, "trials": 100}


def has_note(model, track=None, **changes):
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        results = nf.simulate(model, short_run(**TIMES | changes), track)
    assert (results["trials_alive"][-1] > 0).all()
    return "the tracker follows noise" in results.attrs["notes"]


def plane_wave(x, y):
    return jnp.cos(x) + jnp.cos(y)


def torus(rate):
    return nf.Model(
        nf.Torus(RING, 16),
        [nf.Layer("a", rate, plane_wave)],
        [nf.Connection("a", "a", lambda x, y: 0.15 * plane_wave(x, y))],
        nf.Noise(0.1, plane_wave),
    )


def in_units(unit):
    return bump_model(
        rate=nf.Sigmoid(0.5 * unit, 8 / unit),
        eps=0.6 * unit,
        initial=lambda x: 0.6 * unit * jnp.cos(x),
        output=lambda s: unit * s.f,
    )


def with_silent_layer():
    model = bump_model(rate=nf.Sigmoid(0.5, 8))
    silent = nf.Layer("b", nf.Sigmoid(0.5, 8), lambda x: 2 * jnp.cos(x))
    return replace(model, layers=[*model.layers, silent])


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("model", "track", "changes"),
    [
        (bump_model(rate=PAST_THE_FOLD), nf.Bump(), {}),
        (bump_model(rate=PAST_THE_FOLD), nf.Bump(), {"trials": 1}),
        (bump_model(rate=PAST_THE_FOLD), nf.Bump(), {"duration": 1, "record_every": 1}),
        (bump_model(rate=PAST_THE_FOLD), nf.Bump(), {"noise_from": -10, "duration": 0.5}),
        (bump_model(rate=PAST_THE_FOLD), nf.Bump(), {"estimator": "multilevel"}),
        (bump_model(rate=PAST_THE_FOLD), nf.Front(0.0), {}),
        (bump_model(rate=PAST_THE_FOLD, noise=nf.Noise(0.05, "white")), nf.Bump(), {}),
        (bump_model(rate=PAST_THE_FOLD, input=lambda x, t: 1e-3 * jnp.cos(x)), nf.Bump(), {}),
        (with_silent_layer(), nf.Bump(), {}),
        (torus(nf.Sigmoid(1.6, 4)), nf.Bump(), {"settle": 8}),
        (torus(nf.Sigmoid(1.6, 4)), nf.Lattice(), {"settle": 8}),
    ],
)
def test_a_tracker_without_a_pattern_gets_a_note(model, track, changes):
    assert has_note(model, track, **changes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "changes"),
    [
        (bump_model(rate=nf.Sigmoid(0.5, 8)), {}),
        (bump_model(eps=0.6), {"noise_from": -5}),
        (in_units(1e-6), {"settle": 0}),
        (bump_model(rate=nf.Sigmoid(0.5, 8), initial=lambda x: 200 * jnp.cos(x)), {}),
        (bump_model(rate=PAST_THE_FOLD, eps=0.2, input=lambda x, t: 0.5 * jnp.cos(x)), {}),
        (bump_model(theta=0.9, eps=0.2), {}),
        (torus(nf.Sigmoid(0.5, 4)), {"settle": 0}),
    ],
)
def test_a_real_pattern_gets_none(model, changes):
    assert not has_note(model, **changes)
