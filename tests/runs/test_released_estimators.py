"""Runs with measures and events from the second release open, extend and merge."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, short_run
from released.record_estimators import TRIALS, simulate_in

import nfjax as nf
from nfjax.release import SOURCE
from nfjax.studies.corrections import revision_of
from nfjax.studies.job import Experiment, make_job

RELEASED = ROOT / "tests" / "released" / "936e72c"
ESTIMATORS = list(TRIALS)


@pytest.fixture
def stored(nfjax_command, tmp_path):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    return nfjax_command


def released_results(folder):
    return xr.load_dataset(RELEASED / folder / "results.nc")


def assert_same_numbers(results, expected, tolerance):
    numbers = [name for name, values in expected.items() if values.dtype.kind in "fi"]
    assert {"height_mean", "strayed_reached", "displacement_variance_se"} <= set(numbers)
    xr.testing.assert_allclose(results[numbers], expected[numbers], tolerance, tolerance / 100)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_finished_run_opens_and_extends(stored, tmp_path, estimator):
    folder = f"{estimator}-finished"
    trials = TRIALS[estimator]
    config = nf.load_config(f"{estimator}.toml")
    old = released_results(folder)
    assert_same_numbers(nf.run_config(config, out=folder), old, 1e-9)

    longer = f"--set=run.trials={2 * trials}"
    status, printed, _ = stored("run", f"{estimator}.toml", f"--out={folder}", longer)
    assert status == 0 and f"Resumed: {trials:,} trials" in printed
    extended = xr.load_dataset(tmp_path / folder / "results.nc").isel(time=-1)
    assert extended["trials_alive"].item() == 2 * trials
    for name in ("height_mean", "place_variance", "strayed_reached", "strayed_time_mean"):
        assert abs(extended[name] - old[name][-1]) < 4 * old[f"{name}_se"][-1]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_half_a_run_is_finished_and_merged(stored, tmp_path, estimator):
    folder = f"{estimator}-half"
    assert "part 2 of 2 is missing" in stored("merge", folder)[2]
    assert stored("run", f"{estimator}.toml", f"--out={folder}", "--part=2/2")[0] == 0
    assert f"Resumed: {TRIALS[estimator]:,} trials" in stored("merge", folder)[1]
    merged = xr.load_dataset(tmp_path / folder / "results.nc").isel(time=-1)
    whole = released_results(f"{estimator}-finished").isel(time=-1)
    for name in ("height_mean", "place_variance", "strayed_reached", "strayed_time_mean"):
        # The same trials, but for the few that rounding sends another way.
        assert abs(merged[name] - whole[name]) < whole[f"{name}_se"]


def test_a_run_from_python_is_recognised_and_extends(stored, tmp_path):
    assert_same_numbers(simulate_in(tmp_path / "python", 64), released_results("python"), 1e-9)
    extended = simulate_in(tmp_path / "python", 96)
    assert_same_numbers(extended, simulate_in(None, 96), 1e-4)


def test_a_fit_to_trials_opens_and_gives_the_same_answer(stored, tmp_path):
    old = json.loads((RELEASED / "fit/fit.json").read_text())
    assert nf.load_config("fit/fitted.toml").parameters["eps"] == old["parameters"]["eps"]
    assert stored("fit", "fit.toml", "--out=again")[0] == 0
    new = json.loads((tmp_path / "again/fit.json").read_text())
    assert old.keys() <= new.keys()
    np.testing.assert_allclose(new["parameters"]["eps"], old["parameters"]["eps"], rtol=1e-3)
    np.testing.assert_allclose(new["log_likelihood"], old["log_likelihood"], rtol=1e-4)


def test_this_release_has_another_version_than_those_whose_trials_it_corrects():
    made_by = released_results("plain-finished").attrs["trials_made_by"]
    assert made_by.startswith("nfjax 0.1.0+") and not SOURCE.startswith("nfjax 0.1.0")


def test_stored_trials_that_forgot_their_events_are_not_extended(stored, tmp_path):
    (path,) = (tmp_path / "plain-finished").rglob("*.npz")
    with np.load(path) as batch:
        arrays = dict(batch)
    np.savez(path, **arrays | {"diverged": arrays["diverged"] + 1})
    status, _, error = stored("run", "plain.toml", "--out=plain-finished", "--set=run.trials=128")
    assert status == 2 and "cannot be mixed" in error


@pytest.mark.parametrize(
    ("value", "revision"),
    [
        ("at(u, 20)/at(centred(u), 0)", 3),
        ("integral(x*u) + largest(centred(u))", 3),
        ("at(centred(u), 0)/largest(u)", 1),
        ("integral(x*centred(u))", 1),
        ("at(u, 20)", 1),
    ],
)
def test_only_formulas_whose_places_were_shifted_are_told_from_older_ones(value, revision):
    model = nf.Model(nf.Line(25.6, 64), [nf.Layer("a", nf.Heaviside(0.25), falling)])
    experiment = Experiment(model, short_run(), nf.Front(), (nf.Measure("ratio", value),))
    assert revision_of(make_job(lambda _: experiment, {}).points[0]) == revision


def falling(x):
    return 0.5 - x / 30
