"""Slow things move in float32, and traces finer than a step count in full."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bump_model, notes_of, short_run

import nfjax as nf


def test_a_slow_variable_relaxes():
    slow = nf.Variable("q", lambda s: 1.05 - s.q, tau=6e4, initial=1.0)
    run = short_run(dt=0.05, duration=1e3, record_every=1e3, trials=1, keep_fields=1)
    data = nf.simulate(bump_model(16, tau=10.0, variables=[slow]), run)
    np.testing.assert_allclose(data["local_field"][0, -1], 1.05 - 0.05 * np.exp(-1 / 60), 2e-7)


@pytest.mark.parametrize("path", ["edges", "modal", "grid"])
@pytest.mark.mostly_slow
def test_a_slow_drive_moves_the_bump(path):
    rate = None if path == "edges" else nf.Sigmoid(0.5, 5.0)
    model = bump_model(eps=0, rate=rate, velocity=3e-5, initial=lambda x: 1.9 * jnp.cos(x - 0.7))
    run = short_run(dt=0.001, duration=40, record_every=40, settle=30, trials=1, path=path)
    data = nf.simulate(model, run)
    assert data["path_gain"].item() == pytest.approx(1, abs=0.01) and not notes_of(data)


@pytest.mark.slow
def test_edges_that_barely_move_are_followed():
    def shift(precision):
        changes = {"eps": 0, "A": 1, "item.1.position": -7, "item.1.spacing": 14}
        changes |= {"run.dt": 0.001, "run.duration": 50, "run.trials": 1, "run.theory": "off"}
        config = nf.load_config("recall", changes | {"run.precision": precision})
        return nf.run_config(config)["displacement_mean"][-1, 0].item()

    assert shift("float64") < -1e-3
    assert shift("float32") == pytest.approx(shift("float64"), rel=0.02)


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        (bump_model(eps=0, velocity=1e-7), {}),
        (bump_model(eps=1e-7), {}),
        (bump_model(velocity=jnp.sin), {"dt": 1e-5, "duration": 50}),
    ],
)
def test_what_float32_cannot_resolve_is_noted(model, changes, recwarn):
    nf.plan(model, short_run(precision="float64", **changes))
    assert not recwarn
    with pytest.warns(RuntimeWarning, match='Set run.precision = "float64"'):
        nf.plan(model, short_run(**changes))


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.slow
def test_a_trace_finer_than_the_step_is_not_aliased(calculus):
    t = np.arange(20001) * 0.001
    jitter = 0.002 * np.random.default_rng(1).standard_normal(t.size)
    v = np.gradient(0.8 * np.sin(0.5 * t) + jitter, t)
    noise = nf.Noise(0.0, jnp.cos, calculus=calculus)
    model = bump_model(tau=0.1, noise=noise, velocity=nf.VelocityTrace(t, v))
    data = nf.simulate(model, short_run(dt=0.01, duration=20, record_every=5, trials=1))
    right = [np.trapezoid(v[: end + 1], t[: end + 1]) for end in range(0, 20001, 5000)]
    np.testing.assert_allclose(data["true_path"][:, 0], right, atol=1e-12)
    # Sampling at each step instead is off by 0.2.
    np.testing.assert_allclose(data["displacement_mean"][:, 0], right, atol=0.005)
