"""A run's estimate of its own step error, and the convergence study."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FAULTS, ROOT, compilations, notes_of

import nfjax as nf
from nfjax.config.load import experiment_at, job_of
from nfjax.observe.paired import mean_of, variance_of
from nfjax.studies.steps.budget import SECONDS, SHARE, allowances, effort_for, step_seconds
from nfjax.studies.steps.convergence import convergence, refinements

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

OSCILLATION = FAULTS / "step-error-in-damped-oscillation.toml"
STRAYING = FAULTS / "event-times-are-late.toml"
BRIEF = {"run.duration": 500, "run.trials": 512}


def step_notes(results):
    return [note for note in notes_of(results) if "is too long" in note]


def test_a_damped_oscillation_is_noted_by_the_runs_own_loop_unless_that_is_turned_off():
    with compilations() as names, pytest.warns(RuntimeWarning, match="dt = 0.5 is too long"):
        results = nf.run_config(nf.load_config(OSCILLATION, BRIEF))
    assert sum("Compiling jit(run_segment)" in name for name in names) == 1
    # The discrete Lyapunov equation gives variances of 4.68e-4 and 1.82e-4 at the two steps.
    (note,) = step_notes(results)
    assert "lowers mean_field_variance by 6" in note and "heun" in note
    assert results.attrs["step_check"].startswith("compared with dt/2")

    shorter = nf.run_config(nf.load_config(OSCILLATION, BRIEF | {"run.dt": 0.02}))
    assert not step_notes(shorter) and shorter.attrs["step_check"].startswith("compared")

    unchecked = nf.run_config(nf.load_config(OSCILLATION, BRIEF | {"run.check_step": False}))
    assert not step_notes(unchecked) and unchecked.attrs["step_check"].startswith("not checked")
    for name in ("mean_field_variance", "mean_field_mean"):
        np.testing.assert_allclose(unchecked[name], results[name], rtol=1e-4, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "is_noted"),
    [
        ({"run.method": "heun"}, False),
        ({"run.estimator": "multilevel"}, True),
        ({"run.path": "grid", "noise.correlation": "white"}, True),
        ({"noise.tau": 2}, True),
        ({"noise.amplitude": 1e-6}, True),
        ({"measure.mean_field.value": "1e-9*average(u)"}, True),
        ({"measure.mean_field.value": "average(u*sin(x))", "run.path": "grid"}, False),
        ({"run.precision": "float64", "run.settle": 100, "run.noise_from": -100}, True),
        ({"connection.3.delay": 0.5, "run.dt": 0.25}, True),
        ({"connection.3.delay": 0.2, "run.dt": 0.25, "run.method": "heun"}, False),
    ],
    ids=str,
)
def test_the_note_follows_the_error_of_the_oscillation(changes, is_noted):
    results = nf.run_config(nf.load_config(OSCILLATION, BRIEF | changes))
    assert bool(step_notes(results)) == is_noted


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("changes", "is_noted"),
    [
        ({}, True),
        ({"event.exit.between_steps": True}, False),
        ({"run.estimator": "splitting", "run.trials": 4096}, True),
    ],
    ids=str,
)
def test_late_events_are_noted(changes, is_noted):
    notes = step_notes(nf.run_config(nf.load_config(STRAYING, changes)))
    assert bool(notes) == is_noted
    assert all("exit_time_mean" in note and "between_steps" in note for note in notes)


@pytest.mark.slow
def test_a_sweep_says_where_the_step_is_too_long_and_derivatives_do_not_hide_it(tmp_path):
    text = OSCILLATION.read_text().replace("2.6/", "gain/").replace("1.6/", "0.6*gain/")
    (tmp_path / "swept.toml").write_text(f"parameters.gain = 1\nsweep.gain = [0.2, 2.6]\n{text}")
    (note,) = step_notes(nf.run_config(nf.load_config(tmp_path / "swept.toml", BRIEF), wrt="gain"))
    assert note.startswith("At gain = 2.6: ")


@pytest.mark.slow
def test_a_delay_does_not_hide_an_error_for_which_twice_the_step_diverges():
    # The variance is 0.01 / 60, and Euler's method makes it 1 / (1 - 30 dt / 2) = 4 times that.
    connections = [nf.Connection("a", "a", -29.0), nf.Connection("a", "a", 0.01, delay=1.0)]
    layer = nf.Layer("a", lambda u: u, 0.0)
    model = nf.Model(nf.Ring(1, 8), [layer], connections, nf.Noise(0.1, 1.0))
    run = nf.Run(dt=0.05, duration=20, record_every=5, trials=2000)
    results = nf.simulate(model, run, nf.Untracked(), observe=[nf.Measure("level", "average(u)")])
    (note,) = step_notes(results)
    assert "lowers level_variance by 6" in note


@pytest.mark.slow
def test_the_exact_interfaces_keep_their_history_at_half_the_step():
    changes = {"eps": 0, "run.equation": "exact-interfaces", "run.trials": 1, "run.theory": "off"}
    changes |= {"run.dt": 0.02, "run.duration": 2, "run.record_every": 1, "domain.points": 576}
    results = nf.run_config(nf.load_config(ROOT / "experiments/models/item-pair.toml", changes))
    assert not step_notes(results) and "compared" in results.attrs["step_check"]


@pytest.mark.slow
def test_without_noise_a_decay_is_judged_but_not_a_value_that_is_zero_by_symmetry():
    model = nf.Model(nf.Ring(2 * np.pi, 16), [nf.Layer("a", jnp.tanh, jnp.cos)])
    observe = [nf.Measure("nothing", "integral(u*sin(x))"), nf.Measure("peak", "largest(u)")]

    def notes_at(dt):
        run = nf.Run(dt=dt, duration=3, record_every=3, trials=1)
        return step_notes(nf.simulate(model, run, nf.Untracked(), observe=observe))

    (note,) = notes_at(0.1)
    change = 1 - 0.9**30 / 0.95**60
    assert f"raises peak_mean by {change:.0%} at t = 3" in note and "nothing" not in note
    assert not notes_at(0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["wandering-bump", "coupled-fronts", "double-ring", "distractor"])
def test_accurate_bundled_runs_are_checked_and_quiet(name):
    results = nf.run_config(nf.load_config(name, {"run.theory": "off", "run.trials": 256}))
    assert not step_notes(results) and "compared" in results.attrs["step_check"]


@pytest.mark.parametrize("trials", [100, 10**4, 10**7])
def test_the_check_is_planned_within_its_share_of_the_run(trials):
    job = job_of(nf.load_config("wandering-bump", {"run.trials": trials}))
    (point,) = job.points
    (seconds,) = allowances(job)
    assert seconds <= max(SECONDS, 1.1 * SHARE * point.cost * trials)
    block = point.layout().block
    effort = effort_for(point, block, 1, seconds)
    assert 0 < 2 * effort.blocks * effort.steps * step_seconds(point, block, 1) <= seconds


def test_the_error_of_a_paired_difference_is_its_scatter():
    generator = np.random.default_rng(0)
    first = generator.normal(size=(4000, 200))
    second = 1.1 * first + 0.3 * generator.normal(size=first.shape)
    second[second > 2] = np.nan
    for statistic in (mean_of, variance_of):
        gap = statistic(first).minus(statistic(second))
        # A scatter of 4,000 values is known to 1.1%, and 200 trials leave a bias of about 1%.
        assert np.sqrt(np.mean(gap.error**2)) == pytest.approx(gap.value.std(), rel=0.055)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("path", "changes", "name", "exact"),
    [
        (STRAYING, {"run.duration": 12, "run.dt": 0.04}, "exit_time_mean", 1.9319**2 / np.pi),
        (OSCILLATION, {"run.duration": 300, "run.dt": 0.1}, "mean_field_variance", 1.130e-4),
    ],
    ids=["event", "oscillation"],
)
def test_a_convergence_study_extrapolates_to_the_exact_value(path, changes, name, exact):
    experiment = experiment_at(nf.load_config(path, changes), {})
    study = convergence(*refinements(experiment), None)
    given, halved, limit = (study.sel(variant=key) for key in ("as given", "dt/2", "dt -> 0"))
    assert abs(limit[name] - exact) < 4 * limit[f"{name}_se"]
    assert abs(given[name] - exact) > 4 * given[f"{name}_se"]
    assert limit[f"{name}_se"] < abs(given[name] - exact) / 4
    # Independent runs would give the change an error of 1.4 times the run's own.
    assert halved[f"{name}_change_se"] < 0.7 * given[f"{name}_se"]
