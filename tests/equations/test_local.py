"""Local variables and outputs, against a NumPy loop and against closed forms."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import RING, assert_predicted, bump_model, short_run
from scipy.special import expit

import nfjax as nf

MIXED = """
[parameters]
k = 0.3
[domain]
kind = "ring"
length = 6
points = 15
[[layer]]
name = "a"
rate = "sigmoid(3*u)"
initial = "cos(x)"
tau = 2
input = "0.2*x - (a - t/9) + 0.1*q*f"
output = "f*q/(1 + k*total)"
variable = [
    { name = "a", change = "u - a", tau = 4, initial = "x/9" },
    { name = "q", change = "1 - q - q*f*a", initial = 1 },
]
[[connection]]
from = "a"
to = "a"
kernel = "cos(pi*x/3 + 0.3)"
[run]
dt = 0.05
duration = 2
record_every = 2
trials = 1
keep_fields = 1
"""


def test_variables_feedback_and_output_match_a_numpy_loop(tmp_path):
    (tmp_path / "mixed.toml").write_text(MIXED)
    data = nf.run_config(nf.load_config(tmp_path / "mixed.toml"))
    x, dt, dx = data["x"].values, 0.05, 0.4
    u, a, q, weights = np.cos(x), x / 9, 1 + 0 * x, np.cos(np.pi * (x[:, None] - x) / 3 + 0.3) * dx
    for step in range(40):
        f = expit(3 * u)
        sent, external = f * q / (1 + 0.3 * f.sum() * dx), 0.2 * x - a + step * dt / 9 + 0.1 * q * f
        u, a, q = (
            u + dt / 2 * (weights @ sent - u + external),
            a + dt / 4 * (u - a),
            q + dt * (1 - q - q * f * a),
        )
    np.testing.assert_allclose(data["field"][0, -1, 0], u, atol=1e-5)
    np.testing.assert_allclose(data["local_field"][0, -1], [a, q], atol=1e-5)
    assert list(data["local"].values) == ["a.a", "a.q"]


def adapting(beta, tau=5.0):
    adaptation = nf.Variable("a", lambda s: beta * s.u - s.a, tau, lambda x: 0.1 * jnp.cos(x + 0.1))
    return nf.Model(
        nf.Ring(RING, 64),
        [
            nf.Layer(
                "u", nf.Heaviside(0.5), jnp.cos, variables=[adaptation], feedback=lambda s: -s.a
            )
        ],
        [nf.Connection("u", "u", jnp.cos)],
        nf.Noise(0.02, lambda x: jnp.pi * jnp.cos(x)),
    )


def resting_variance_rate(beta, alpha=0.2):
    """alpha times u's phase, less beta times the adaptation's, changes only by noise."""
    amplitude = 2 * np.sin((np.pi - np.arcsin(0.5 * (1 + beta))) / 2) / (1 + beta)
    return np.pi * (0.02 / amplitude * alpha / (alpha - beta)) ** 2


def test_adaptation_below_its_onset_has_the_closed_forms():
    prediction = nf.predict(adapting(0.1))
    assert prediction.variance_rate[0] == pytest.approx(resting_variance_rate(0.1), rel=1e-3)
    np.testing.assert_allclose(prediction.eigenvalues[:2], [0, 0.1 - 0.2], atol=1e-5)
    solution = prediction.solution
    np.testing.assert_allclose(solution.variables["u.a"], 0.1 * solution.profile[0], atol=1e-8)


@pytest.mark.slow
def test_adaptation_above_its_onset_travels():
    assert nf.predict(adapting(0.45)).velocity[0] == pytest.approx((0.2 * 0.25) ** 0.5, rel=1e-4)


@pytest.mark.slow
def test_theory_gradient_runs_through_a_variable():
    theory = nf.make_theory(adapting, at=0.1)
    high, low = (resting_variance_rate(0.1 + h) for h in (1e-6, -1e-6))
    found = jax.grad(lambda beta: theory(beta).variance_rate[0])(0.1)
    assert found == pytest.approx((high - low) / 2e-6, rel=0.01)


def test_normalised_bump_has_its_gaussian_closed_form():
    solution = nf.steady_state(nf.load_config("normalisation").model)
    critical = 1 / (8 * np.sqrt(2 * np.pi) * 0.5)
    peak = (1 + np.sqrt(1 - 0.05 / critical)) / (4 * np.sqrt(np.pi) * 0.5 * 0.05)
    assert solution.profile.max() == pytest.approx(peak, rel=1e-4)
    assert solution.eigenvalues[1] == pytest.approx(-0.5, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("depression", {}),
        ("normalisation", {}),
        ("adaptation", {"beta": 0.1}),
        ("adaptation", {"beta": 0.5, "run.dt": 0.01}),
        ("facilitation", {"connection.1.gain": "1 + 0.2*cos(6*x)", "run.trials": 3000}),
    ],
)
def test_examples_are_predicted(name, changes):
    assert_predicted(nf.run_config(nf.load_config(name, changes)))


def test_a_variable_that_follows_a_step_is_declined():
    step = {"layer.a.rate": {"kind": "heaviside", "threshold": 0.5}}
    assert "steep sigmoid" in nf.predict(nf.load_config("facilitation", step).model).reason


@pytest.mark.parametrize(
    ("changes", "hint"),
    [
        ({"layer.a.rate": "q*u"}, 'output = "f\\*q"'),
        ({"layer.a.variable.q.tau": 0.01}, "longer than tau"),
        ({"layer.a.variable.q.change": "p"}, "variable.q.change: the name 'p'"),
        ({"layer.a.variable.q.name": "beta"}, "parameters.beta: this name is taken"),
        ({"layer.a.output": "f/q"}, "output: it is not finite"),
    ],
)
def test_bad_input_names_its_cure(changes, hint):
    with pytest.raises(nf.InputError, match=hint):
        config = nf.load_config("facilitation", changes)
        nf.plan(config.model, short_run())


@pytest.mark.slow
def test_a_pulse_with_strong_slow_adaptation_on_a_line_is_predicted():
    wake = nf.Variable(
        "a", lambda s: s.u - s.a, 25, lambda x: 0.2 * (x < 0) * jnp.exp(-abs(x) / 10)
    )
    layer = nf.Layer(
        "u",
        nf.Heaviside(0.2),
        lambda x: 0.8 * jnp.exp(-((x / 3) ** 2)),
        variables=[wake],
        feedback=lambda s: -2.5 * s.a,
    )
    link = nf.Connection("u", "u", lambda x: jnp.exp(-abs(x)) / 2, averaged=True)
    model = nf.Model(nf.Line(240, 1200), [layer], [link], nf.Noise(0.005, jnp.cos))
    run = nf.Run(dt=0.025, settle=100, duration=10, record_every=10, trials=1000)
    data = nf.simulate(model, run, nf.Front())
    assert_predicted(data)
    assert_predicted(data, "mean", bias=0.02)  # Euler's error is about dt times the speed


@pytest.mark.slow
def test_theory_declines_bumps_that_may_set_off_either_way():
    changes = {"beta": 0.3, "seeding.jitter": 0.05, "run.duration": 2, "run.trials": 16}
    data = nf.run_config(nf.load_config("adaptation", changes))
    assert "either way" in data["theory_note"].item()


@pytest.mark.slow
def test_spikes_never_drop_a_negative_output():
    def spiking(output):
        return replace(bump_model(output=output), spikes=nf.Spikes(0.001))

    with pytest.raises(nf.InputError, match=r"layer\.a\.output.*negative"):
        nf.simulate(spiking(lambda s: -s.f), short_run())
    with pytest.warns(RuntimeWarning, match="8 diverged"):
        data = nf.simulate(spiking(lambda s: s.f * (0.5 - s.t)), short_run())
    assert (data["trials_alive"][-1] == 0).all()
