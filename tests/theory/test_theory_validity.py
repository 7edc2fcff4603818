"""The theory is right, or says why it may not be."""

import jax.numpy as jnp
import numpy as np
import pytest
import theory_survey
from helpers import ROOT, assert_predicted, bump_model
from scipy.linalg import solve_continuous_lyapunov

import nfjax as nf
from nfjax.theory.spectrum.linear import Linearisation

CASES = ROOT / "tests" / "theory_cases"

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def run_case(name, **changes):
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    return nf.run_config(nf.load_config(CASES / f"{name}.toml", changes))


def assert_theory_gives(data, expected, error):
    """Within 5% and three standard errors of the final variance from a separate simulation."""
    value, own = (float(data[f"theory_displacement_variance{end}"][-1, 0]) for end in ("", "_se"))
    assert abs(value - expected) < 0.05 * expected + 3 * np.hypot(error, own)


@pytest.mark.slow
def test_a_bump_pinned_by_an_input():
    data = run_case("pinned-by-input", run__trials=8)
    assert_theory_gives(data, 0.066, 0)
    assert not data["theory_note"].item()


@pytest.mark.slow
def test_a_bump_pinned_by_a_gain_is_predicted_once_its_cue_has_faded():
    assert "not steady at t = 0" in run_case("pinned-by-gain")["theory_note"].item()
    cue = {"stimulus__cue__start": -12, "stimulus__cue__stop": -5}
    data = run_case("pinned-by-gain", run__settle=12, run__trials=10_000, **cue)
    for count in (2, 6, 11):
        assert_predicted(data.isel(time=slice(count)))
    assert not data["theory_note"].item()


@pytest.mark.slow
def test_a_kernel_one_cell_wide_is_taken_as_simulated():
    data = run_case("one-cell-kernel")
    assert_predicted(data)
    assert "does not resolve the kernel of connection 2" in data["theory_note"].item()


@pytest.mark.slow
def test_a_cue_that_needs_feedback_to_reach_slow_layers_leaves_a_bump():
    assert_predicted(run_case("cue-through-slow-layers"))


@pytest.mark.slow
def test_the_pattern_is_found_after_such_a_cue():
    smaller = {"domain.points": 64, "dx": "2*pi/64"}
    config = nf.load_config(CASES / "cue-through-slow-layers.toml", smaller)
    prediction = nf.predict(config.model, config.track)
    assert prediction.reason is None and prediction.solution.stable


@pytest.mark.slow
def test_six_neurons_are_solved_as_a_network():
    """Against the stationary covariance of the linearised network, in which three neurons fire."""
    x = np.pi * np.arange(-3, 3) / 3
    weights, u = (-10 + 3 * np.cos(x[:, None] - x)) / 6, 0.2 * np.cos(x - 0.2)
    for _ in range(5000):
        u += 0.02 * (1 - u + weights @ np.maximum(u, 0))
    jacobian = (weights * (u > 0) - np.eye(6)) / 0.1
    covariance = solve_continuous_lyapunov(jacobian, -np.eye(6) * (0.002 / 0.1) ** 2 * 3 / np.pi)
    sensor = (np.exp(1j * x) * (u > 0) / (np.exp(1j * x) @ np.maximum(u, 0))).imag
    data = nf.run_config(nf.load_config("six-neurons", {"run.trials": 8}))
    variance = float(data["theory_displacement_variance"][-1, 0])
    assert variance == pytest.approx(sensor @ covariance @ sensor, rel=1e-3)
    assert variance == pytest.approx(0.000676, abs=0.000007)
    assert "theory of the network" in data["theory_note"].item()
    config = nf.load_config("six-neurons")
    assert nf.predict(config.model).eigenvalues.real.max() <= 0


@pytest.mark.slow
def test_noise_that_carries_a_bump_over_the_ripples_leaves_the_continuum_as_the_theory():
    """On 64 points the grid ripples a steep sigmoid's drift, and on 512 it does not."""

    def predicted(points, eps):
        return nf.predict(bump_model(points, eps, rate=nf.Sigmoid(0.5, 14)))

    continuum, carried, caught = predicted(512, 0.1), predicted(64, 0.1), predicted(64, 0.001)
    assert carried.variance_rate == pytest.approx(continuum.variance_rate, rel=1e-3)
    assert not carried.notes and "theory of the network" in caught.notes[0]
    assert caught.variance_rate < 0.5e-4 * continuum.variance_rate


@pytest.mark.parametrize(("bumps", "points"), [(31, 250), (33, 250), (7, 50), (16, 75)])
@pytest.mark.slow
def test_renumbering_the_neurons_does_not_change_how_the_grid_pins(bumps, points):
    """If M is prime to N, the kernel cos Mx gives the network of cos x in another order."""

    def variance_rate(count):
        layer = nf.Layer("a", nf.ReLU(), input=1.0, initial=lambda x: jnp.cos(count * x))
        kernel = nf.Connection("a", "a", lambda x: 3 / np.pi * (jnp.cos(count * x) - 1))
        model = nf.Model(nf.Ring(2 * np.pi, points), [layer], [kernel], nf.Noise(0.003, "white"))
        return nf.predict(model, nf.Bump(bumps=count)).variance_rate * count**2

    assert variance_rate(bumps) == pytest.approx(variance_rate(1), rel=0.025)


@pytest.mark.parametrize("path", ["edges", pytest.param("grid", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_theory_has_a_grid_only_if_the_run_has_one(path):
    run = nf.Run(dt=0.02, duration=2, record_every=1, trials=20_000, path=path)
    data = nf.simulate(bump_model(points=16), run)
    assert_predicted(data, bias=0.02)
    assert ("theory of the network" in data["theory_note"].item()) == (path == "grid")


@pytest.mark.parametrize(
    ("eigenvalues", "stable"),
    [([0.01, -0.6], True), ([0.012, -0.005, -0.6], False), ([0.05, -0.6], False)],
)
def test_a_stable_spectrum_shows_no_positive_eigenvalue(eigenvalues, stable):
    """The neutral mode's error excuses no other mode's growth."""
    linear = Linearisation(np.empty((0, 1, 1)), np.empty((0, 0)), np.array(eigenvalues) + 0j, 1.0)
    assert linear.is_stable(1) == stable == (linear.spectrum(1).real <= 0).all()


@pytest.mark.parametrize(
    ("seed", "words"),
    [
        (14, "blurs the rate"),
        pytest.param(8, "Slow feedback", marks=pytest.mark.slow),
        pytest.param(191, "changes the front's velocity", marks=pytest.mark.slow),
        pytest.param(194, "time step", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_predictions_that_miss_have_the_note_that_explains_it(seed, words):
    verdict = theory_survey.judge(seed)
    assert verdict.excess > 1 and words in verdict.note


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(26), 57, 113, 147])
def test_random_models_without_a_note_are_within_bounds(seed):
    assert theory_survey.judge(seed).outcome != "outside"


def test_noise_that_cannot_move_the_bump_gives_no_note_on_the_step():
    layer = nf.Layer("a", nf.Heaviside(0.5), initial=lambda x: 1.9 * jnp.cos(x))
    connection, uniform = nf.Connection("a", "a", jnp.cos), nf.Noise(0.15, 1.0)
    model = nf.Model(nf.Ring(2 * np.pi, 128), [layer], [connection], uniform)
    data = nf.simulate(model, nf.Run(dt=0.05, duration=10, record_every=1, trials=16))
    assert "time step" not in data.attrs["notes"]
