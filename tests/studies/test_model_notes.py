"""The notes on steps of the state and on continued runs, and that healthy models get neither."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FAULTS, RING, bump_model, short_run

import nfjax as nf
from nfjax.studies.cautions import foreseen
from nfjax.studies.job import Experiment, make_job

RATE = nf.Sigmoid(0.5, 8)
X = np.linspace(-np.pi, np.pi, 64, endpoint=False)
ROWS = 1.9 * np.cos(X - np.linspace(0, 1, 8)[:, None])


def notes_before(model, track=None, **run):
    experiment = Experiment(model, short_run(**run), track or nf.Bump())
    return " ".join(foreseen(make_job(lambda _: experiment, {})))


def variable(change, initial=0.0):
    return {"variables": [nf.Variable("q", change, 5.0, initial)]}


def test_a_step_in_the_output_of_a_config_gets_a_note():
    config = nf.load_config(FAULTS / "step-in-output.toml")
    assert "step of the state in layer.a.output" in notes_before(config.model, config.track)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("layer", "key"),
    [
        ({"rate": lambda u: (1 + jnp.sign(u - 0.5)) / 2}, "rate"),
        ({"rate": lambda u: (u > 0.5) * 1.0, "form": "rate"}, "rate"),
        ({"rate": lambda u: jnp.where(u > 0.5, u, 0)}, "rate"),
        ({"rate": lambda u: jnp.floor(4 * RATE(u)) / 4}, "rate"),
        ({"rate": lambda u: 1.0 * (u > 5e-7), "initial": lambda x: 2e-6 * jnp.cos(x)}, "rate"),
        ({"feedback": lambda s: -0.1 * (s.u > 0.8)}, "input"),
        ({"output": lambda s: jnp.round(s.f)}, "output"),
        (variable(lambda s: (s.u >= 0.5) - s.q), "variable.q.change"),
        (variable(lambda s: s.u - s.q) | {"output": lambda s: s.f * (s.q < 0.4)}, "output"),
        (variable(lambda s: s.u - s.q) | {"output": lambda s: s.q * (s.u > 0.5)}, "output"),
    ],
)
def test_a_step_of_the_state_is_found_however_it_is_written(layer, key):
    assert f"step of the state in layer.a.{key}." in notes_before(bump_model(**layer))


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "layer",
    [
        {"rate": lambda u: jnp.where(u > 0.5, jnp.tanh(u - 0.5), 0)},
        {"rate": lambda u: jnp.sqrt(jnp.maximum(u - 0.5, 0))},
        {"rate": lambda u: 1 / (1 + jnp.exp(-100 * (u - 0.5)))},
        {"rate": lambda u: jnp.where(u > 0, 1 / (1 + jnp.log1p(1 / jnp.abs(u))), 0)},
        {"rate": lambda u: u**2},
        {"feedback": lambda s: -0.1 * s.u * (s.t > 1) * (s.x > 0)},
        {"output": lambda s: s.f / (1 + s.total)},
        variable(lambda s: 1 - s.q - s.q * s.f, 1.0) | {"output": lambda s: s.f * s.q},
    ],
)
def test_corners_and_steps_in_time_or_space_get_no_note(layer):
    assert "step of the state" not in notes_before(bump_model(**layer))


def delayed_population(initial):
    layer = nf.Layer("a", jnp.tanh, initial)
    return nf.Model(nf.Ring(1, 8), [layer], [nf.Connection("a", "a", -3.0, delay=2.0)])


def test_a_continued_run_says_that_it_has_lost_the_history_of_its_delay():
    run = nf.Run(dt=0.01, duration=6, record_every=6, trials=1, keep_fields=1)
    first = nf.simulate(delayed_population(0.1), run, nf.Untracked())
    assert first.attrs["notes"] == ""
    last_field = first["field"].sel(time=6, layer="a").values
    with pytest.warns(RuntimeWarning, match="the delay's history is lost"):
        second = nf.simulate(delayed_population(last_field), run, nf.Untracked())
    assert "history" in second.attrs["notes"]


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("model", "loss"),
    [
        (bump_model(initial=ROWS, noise=nf.Noise(0.1, jnp.cos, tau=2.0)), "coloured noise"),
        (bump_model(initial=ROWS, **variable(lambda s: s.u - s.q)), "state of 'a.q'"),
        (bump_model(initial=ROWS[0], input=lambda x, t: jnp.sin(t)), "t starts again"),
        (bump_model(initial=ROWS, velocity=jnp.sin), "t starts again"),
        (bump_model(initial=ROWS, feedback=lambda s: -0.1 * s.u * s.t), "t starts again"),
        (delayed_population(np.full(8, 0.5)), "history"),
        (
            nf.Model(nf.Line(RING, 64), [nf.Layer("a", RATE, ROWS, input=lambda x, t: 0.01 * x)]),
            "window",
        ),
        (
            nf.Model(
                nf.Ring(RING, 64), [nf.Layer("a", RATE, ROWS[0])], seeding=nf.Seeding(jitter=0.1)
            ),
            "added once more",
        ),
    ],
)
def test_the_note_names_what_an_array_leaves_out(model, loss):
    assert loss in notes_before(model, nf.Untracked())


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "model",
    [
        bump_model(initial=ROWS),
        bump_model(initial=ROWS, **variable(lambda s: s.u - s.q, ROWS)),
        bump_model(initial=ROWS[0], noise=nf.Noise(0.1, jnp.cos, tau=2.0)),
        delayed_population(np.zeros(8)),
    ],
)
def test_an_array_that_is_the_whole_state_gets_no_note(model):
    assert "array" not in notes_before(model, nf.Untracked())
