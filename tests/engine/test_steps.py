"""Heun's method, edges that lie on a step, and noise that swings inside one."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FAULTS, bump_model, short_run
from scipy.integrate import solve_ivp

import nfjax as nf
from nfjax.analysis.switches import switching_functions
from nfjax.config.load import job_of
from nfjax.studies.corrections import revision_of

LEVEL = nf.Measure("level", "average(u)")


def level_at_end(model, **settings):
    run = nf.Run(record_every=settings["duration"], check_step=False, **settings)
    return nf.simulate(model, run, nf.Untracked(), observe=[LEVEL]).isel(time=-1)


def fault(name, **changes):
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    return nf.load_config(FAULTS / f"{name}.toml", {"run.check_step": False} | changes)


def assert_within_errors(results, name, expected, bias=0.0):
    assert abs(results[name] - expected) < 4 * results[f"{name}_se"] + bias * abs(expected)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("path", ["modal", "grid"])
def test_heun_is_second_order_even_across_a_stimulus(path):
    def push(t):
        return 0.5 * np.cos(3 * t) + 0.8 * (0.4 <= t < 1.2)

    exact = solve_ivp(
        lambda t, u: -u - 2 * np.tanh(u) + push(t), (0, 2), [1.0], rtol=1e-11, atol=1e-12
    ).y[0, -1]
    model = nf.Model(
        nf.Ring(1, 16),
        [nf.Layer("a", jnp.tanh, 1.0, input=lambda x, t: 0.5 * jnp.cos(3 * t))],
        [nf.Connection("a", "a", -2.0)],
        stimuli=[nf.Stimulus("cue", 0.8, 0.4, 1.2)],
    )
    settings = {"duration": 2, "trials": 1, "method": "heun", "precision": "float64", "path": path}
    errors = [level_at_end(model, dt=dt, **settings)["level_mean"] - exact for dt in (0.004, 0.002)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


@pytest.mark.slow
def test_heun_is_second_order_with_a_delay():
    layer = nf.Layer("a", jnp.tanh, 0.1)
    model = nf.Model(nf.Ring(1, 8), [layer], [nf.Connection("a", "a", -3.0, delay=1.0)])
    settings = {"duration": 5, "trials": 1, "method": "heun", "precision": "float64"}
    levels = [level_at_end(model, dt=dt, **settings)["level_mean"] for dt in (0.01, 0.005, 0.0025)]
    assert (levels[0] - levels[1]) / (levels[1] - levels[2]) == pytest.approx(4, rel=0.05)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("calculus", "rate"), [("ito", -1.0), ("stratonovich", -1 + 0.5**2 / 2)])
def test_heun_is_true_to_the_calculus(calculus, rate):
    noise = nf.Noise(lambda u: 0.5 * u, 1.0, calculus=calculus)
    model = nf.Model(nf.Ring(1, 8), [nf.Layer("a", nf.ReLU(), 1.0)], [], noise)
    results = level_at_end(model, dt=0.05, duration=2, trials=20_000, method="heun")
    assert_within_errors(results, "level_mean", np.exp(2 * rate))


@pytest.mark.slow
@pytest.mark.parametrize("counts", ["exact", "gaussian"])
def test_heun_keeps_the_mean_and_variance_of_spikes(counts):
    # The mean field obeys du = (1 - u / 2) dt + sqrt(fano u) dW / 2, so it settles at 2.
    fano = 0.1
    model = nf.Model(
        nf.Ring(1, 8),
        [nf.Layer("a", nf.ReLU(), 2.0, input=1.0)],
        [nf.Connection("a", "a", 0.5)],
        spikes=nf.Spikes(fano, counts),
    )
    results = level_at_end(model, dt=0.25, duration=16, trials=20_000, method="heun")
    assert_within_errors(results, "level_mean", 2)
    assert_within_errors(results, "level_variance", fano / 2)


@pytest.mark.slow
def test_heun_gives_a_damped_oscillation_its_variance():
    results = nf.run_config(fault("step-error-in-damped-oscillation", run__method="heun"))
    assert_within_errors(results.isel(time=-1), "mean_field_variance", 1.130e-4)


@pytest.mark.slow
def test_heun_gives_the_same_trials_on_the_edges_and_grid_paths():
    model = bump_model(512, velocity=0.2)
    runs = [short_run(method="heun", path=path, keep_paths=8) for path in ("edges", "grid")]
    edges, grid = (nf.simulate(model, run)["displacement"] for run in runs)
    np.testing.assert_allclose(edges, grid, atol=1e-3)


def test_the_equations_of_items_decline_heun():
    config = nf.load_config("recall", {"run.method": "heun", "run.equation": "interfaces"})
    with pytest.raises(nf.InputError, match=r'run.method is "heun"'):
        nf.run_config(config)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("method", ["euler", "heun"])
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_edges_on_steps_gain_and_lose_nothing(precision, method):
    areas = {
        "mod(t, 1) < 0.1": 2,
        "t >= 0.8": 19.2,
        "t > 0.8": 19.2,
        "t <= 0.07": 0.07,
        "mod(t + 7.3, 0.3) >= 0.27": 2.01,
        "sin(5*pi*t) > 0": 10,
        "floor(t/0.7) == 3": 0.7,
    }
    variables = [{"name": f"p{k}", "change": text} for k, text in enumerate(areas)]
    config = fault(
        "pulse-edges-gain-steps",
        run__precision=precision,
        run__method=method,
        layer__a__variable=variables,
    )
    observe = [nf.Measure(f"area{k}", f"average(p{k})") for k in range(len(areas))]
    observe.append(nf.Event("late", "t >= 0.8"))
    results = nf.simulate(config.model, config.run, config.track, observe=observe).isel(time=-1)
    measured = [results[f"area{k}_mean"].item() for k in range(len(areas))]
    np.testing.assert_allclose(measured, list(areas.values()), atol=1e-4)
    assert results["late_time_mean"] == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("text", "is_impulse"),
    [
        ("t == 1", True),
        ("t == 0", True),
        ("sinc(t)*sqrt(abs(t))*hypot(t, x)*(t > 1)", False),
        ("mod(floor(t), 2) == 1", False),
    ],
)
def test_a_test_of_the_time_for_equality_is_told_from_an_edge(text, is_impulse):
    model = nf.load_config("wandering-bump", {"layer.a.input": text}).model
    assert [function.is_impulse for function in switching_functions(model)] == [is_impulse]


@pytest.mark.slow
def test_an_impulse_at_one_time_still_acts():
    layer = nf.Layer("a", nf.ReLU(), 0.0, input=lambda x, t: 10.0 * (t == 0.8))
    results = level_at_end(nf.Model(nf.Ring(1, 8), [layer]), dt=0.1, duration=1, trials=1)
    assert results["level_mean"] == pytest.approx(0.9)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("text", "revision"), [("t > 1", 3), ("t > 1.005", 1), ("sin(t)*(t > 0)", 1), ("cos(t)", 1)]
)
def test_only_trials_whose_edge_has_moved_are_told_from_older_ones(text, revision):
    config = nf.load_config("wandering-bump", {"layer.a.input": text, "run.duration": 2})
    assert revision_of(job_of(config).points[0]) == revision


@pytest.mark.mostly_slow
@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("tau", [0.02, 0.002, 0.1, 0.5])
def test_fast_noise_inside_a_rate_keeps_its_mean_and_its_variance(tau, precision):
    sigma, points = 0.5, 16
    config = fault(
        "inside-noise-averaged-before-the-rate",
        tau_n=tau,
        run__precision=precision,
        run__method="heun",
        run__trials=2000,
    )
    results = nf.run_config(config).isel(time=-1)
    assert_within_errors(results, "activity_mean", sigma / np.sqrt(2 * np.pi))

    # The covariance of two rectified normals, under the filter exp(-t) of the layer.
    lag = np.linspace(0, 20 * tau, 20_001)
    rho = np.exp(-lag / tau)
    covariance = sigma**2 / (2 * np.pi) * (np.sqrt(1 - rho**2) + rho * np.arccos(-rho) - 1)
    variance = np.trapezoid(covariance * np.exp(-lag), lag) / points
    # Beyond 32 draws, the 14% that is not linear in the noise is too high in proportion.
    excess = 0.14 * max(0.1 / tau / 32 - 1, 0)
    assert_within_errors(results, "activity_variance", variance, bias=excess)
