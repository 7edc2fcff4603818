"""Trials of two releases are mixed only if they are the same."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from distributed import LocalCluster
from helpers import ROOT

from nfjax.engine.methods.edges import EdgesPath
from nfjax.release import RELEASE

V1 = ROOT / "tests" / "released" / "v1"
RUN = "run", V1 / "run.toml", "--set=run.theory=off"


@pytest.fixture
def other_release(monkeypatch):
    """Gives a function that makes this one another, whose noise is `louder` times as strong."""

    def change(louder=1.0, name="nfjax 9"):
        for module in ("runner", "campaign"):
            monkeypatch.setattr(f"nfjax.engine.ensemble.{module}.RELEASE", name)
        if louder != 1:
            plain = EdgesPath.increments
            monkeypatch.setattr(
                EdgesPath,
                "increments",
                lambda *given: jax.tree.map(lambda one: louder * one, plain(*given)),
            )
            jax.clear_caches()
            changed.append(True)

    changed = []
    yield change
    if changed:
        jax.clear_caches()


def attributes(folder):
    return xr.load_dataset(f"{folder}/results.nc").attrs


@pytest.mark.slow
def test_a_release_with_the_same_trials_goes_on(nfjax_command, other_release):
    assert nfjax_command(*RUN, "--out=a")[0] == 0
    other_release()
    assert "Resumed: 64" in nfjax_command(*RUN, "--out=a", "--set=run.trials=100")[1]
    assert attributes("a")["trials_made_by"] == f"{RELEASE}; nfjax 9"


@pytest.mark.slow
def test_a_release_with_other_trials_offers_to_start_afresh(nfjax_command, other_release):
    assert nfjax_command(*RUN, "--out=a")[0] == 0
    assert nfjax_command(*RUN, "--out=first", "--part=1/2")[0] == 0
    other_release(louder=1.05)
    assert nfjax_command(*RUN, "--out=second", "--part=2/2")[0] == 0
    assert "cannot be mixed" in nfjax_command("merge", "first", "second")[2]

    status, _, warned = nfjax_command(*RUN, "--out=a")
    assert status == 0 and "this release gives others" in warned
    assert "this release gives others" in attributes("a")["notes"]
    more = *RUN, "--out=a", "--set=run.trials=100"
    status, _, error = nfjax_command(*more)
    assert status == 2 and RELEASE in error and "--overwrite to start afresh" in error
    assert len(list(Path("a").rglob("0-64.npz"))) == 1
    assert "Resumed" not in nfjax_command(*more, "--overwrite")[1]
    assert attributes("a")["trials_made_by"] == "nfjax 9"


def test_batches_from_before_a_correction_are_not_extended(nfjax_command):
    Path("v.csv").write_text("0,0.1\n100,0.2\n")
    driven = *RUN, "--out=a", "--set=drive.velocity=v.csv"
    assert nfjax_command(*driven)[0] == 0
    (path,) = Path("a").rglob("*.npz")
    with np.load(path) as stored:
        unrecorded = {name: one for name, one in stored.items() if not name.startswith("maker")}
    np.savez(path, **unrecorded)
    assert "cannot be mixed" in nfjax_command(*driven, "--set=run.trials=100")[2]


@pytest.mark.slow
def test_a_figure_says_which_studies_are_from_another_release(nfjax_command, tmp_path):
    shutil.copytree(V1, tmp_path, dirs_exist_ok=True)
    for flags, noted in (((), True), (("--overwrite",), False), ((), False)):
        printed = nfjax_command("reproduce", "figure.toml", "--out=figure", *flags)[1]
        stored = json.loads(Path("figure/1.json").read_text())["notes"]
        assert (
            ("is from nfjax 0.1.0" in printed) == any("is from" in one for one in stored) == noted
        )


def test_a_worker_with_another_release_is_refused(nfjax_command, monkeypatch):
    monkeypatch.setattr("nfjax.release.SOURCE", "nfjax 9")  # the workers here are threads
    with LocalCluster(n_workers=1, processes=False, dashboard_address=None) as cluster:
        status, _, error = nfjax_command(*RUN, f"--scheduler={cluster.scheduler_address}")
    assert status == 2 and "a worker has nfjax 9" in error
    assert not list(Path().rglob("*.npz"))
