"""What a run meets on a shared machine: time limits, quotas, missing locks and lost schedulers."""

import os
import signal
import subprocess
import sys
import threading
from dataclasses import replace

import jax
import joblib
import numpy as np
import pytest
import xarray as xr
from helpers import bump_model, short_run

import nfjax as nf
from nfjax.config.load import job_of
from nfjax.engine.ensemble import loop, recorder
from nfjax.engine.ensemble.blocks import Demand, lay_out
from nfjax.engine.ensemble.campaign import Campaign
from nfjax.runs import cluster, store

ONE_BLOCK = {
    "run.trials": 20,
    "run.workers": 1,
    "run.duration": 100,
    "run.settle": 50,
    "run.noise_from": -30,
    "run.keep_paths": 3,
    "run.keep_fields": 1,
    "run.theory": "off",
    "run.check_step": False,
    "noise.tau": 0.5,
}


@pytest.mark.parametrize("after", [2, 6])
def test_sigterm_saves_a_block_that_is_under_way(nfjax_command, tmp_path, monkeypatch, after):
    command = (
        "run",
        "wandering-bump",
        *(f"--set={k}={str(v).lower()}" for k, v in ONE_BLOCK.items()),
        "--out=out",
    )
    advance, calls, stop = loop.Loop.advance, [], [after + 2]

    def watched(self, state, key, trials, segment):
        calls.append(segment)
        if len(calls) in stop:
            os.kill(os.getpid(), signal.SIGTERM)
            threading.Event().wait(0.5)
        return advance(self, state, key, trials, segment)

    monkeypatch.setattr(loop.Loop, "advance", watched)
    status, _, error = nfjax_command(*command)
    assert (
        status == 1 and "resumes" in error and len(list(tmp_path.glob("out/**/draft-0.npz"))) == 1
    )
    done = calls[2:]
    calls.clear(), stop.clear()
    assert nfjax_command(*command)[0] == 0 and not set(done) & set(calls[2:])
    assert not list(tmp_path.glob("out/**/draft-*"))
    whole = nf.run_config(nf.load_config("wandering-bump", ONE_BLOCK))
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out/results.nc"), whole)


def test_a_part_steps_only_its_own_trials():
    (point,) = job_of(
        nf.load_config("wandering-bump", {"run.trials": 300, "run.workers": 1})
    ).points
    assert replace(point, campaign=Campaign(part=(2, 3))).layout().block == 112


def test_a_target_can_stop_a_run_that_would_fit_one_block():
    run = short_run(trials=4000, target_se=0.1, workers=1)
    assert nf.simulate(bump_model(), run)["trials_alive"][-1, 0] < 1000


def test_reducing_on_the_device_keeps_float64(monkeypatch):
    run, observe = (
        short_run(trials=50, block=32, keep_paths=40),
        [nf.Measure("u_", "u + 1e3", covariance=True)],
    )
    on_host = nf.simulate(bump_model(16), run, observe=observe)
    monkeypatch.setattr(recorder, "FEW_VALUES", 0)
    xr.testing.assert_allclose(
        nf.simulate(bump_model(16), run, observe=observe), on_host, rtol=1e-9, atol=1e-13
    )


def test_threads_follow_the_cpu_quota(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 5)
    assert lay_out(short_run(trials=1000), Demand(64)).workers == 5


def refuse_flock(monkeypatch, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)


@pytest.mark.parametrize("number", [37, 38, 95, 524, 22])
def test_without_flock_a_folder_is_still_held_by_one_run(tmp_path, monkeypatch, number):
    with store.locked(tmp_path):  # This leaves its file, as a machine with flock does.
        pass
    refuse_flock(monkeypatch, number)
    with store.locked(tmp_path, "part-2"):
        assert store.lock_names(tmp_path, "part-") == {"part-2"}
    with store.locked(tmp_path):
        with pytest.raises(nf.InputError, match="another nfjax"), store.locked(tmp_path):
            pass
        monkeypatch.undo()
        with pytest.raises(nf.InputError, match=r"delete .*\.held"), store.locked(tmp_path):
            pass
    assert not list(tmp_path.glob(".*.held"))


def test_without_flock_a_run_is_saved_and_extended(tmp_path, monkeypatch):
    refuse_flock(monkeypatch, 524)
    for trials in (8, 16):
        nf.simulate(bump_model(16), short_run(trials=trials, block=8), out=tmp_path)
    assert xr.load_dataset(tmp_path / "results.nc")["trials_alive"][-1, 0] == 16


@pytest.mark.parametrize(
    ("platforms", "command"),
    [("cuda", "run wandering-bump"), ("rocm", "check"), ("cpu,rocm", "plan wandering-bump")],
)
@pytest.mark.mostly_slow
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="needs a machine with no GPU")
def test_a_backend_that_cannot_start_is_named(tmp_path, platforms, command):
    done = subprocess.run(
        [sys.executable, "-m", "nfjax", *command.split()],
        cwd=tmp_path,
        env=os.environ | {"JAX_PLATFORMS": platforms},
        capture_output=True,
        text=True,
    )
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2 and "JAX_PLATFORMS" in line and f"'{platforms[-4:]}'" in line


@pytest.mark.slow
def test_speeds_and_escape_step_on_the_run_s_device(tmp_path):
    """A CPU under another name stands in for a GPU."""
    (tmp_path / "figure.toml").write_text("""
figure = "1"
title = "Probes"
model = "multibump"
set = { N = 100, M = 1, b = 1.5, "disorder.amplitude" = 1e-5, "run.trials" = 4, "run.dt" = 1 }
study.fast = { kind = "speeds", parameter = "b" }
study.free = { kind = "escape", parameter = "b", limits = [0, 1], steps = 1 }
panel = [{ xlabel = "x", ylabel = "v", series = [{ x = "fast_phase", y = "fast_velocity" }] }]
check = [{ quantity = "moving", holds = "fast_trapped == 0" }]
""")
    program = """
import pathlib, jax
from jax._src import xla_bridge
xla_bridge.register_backend_factory("accelerator", xla_bridge.make_cpu_client)
jax.config.update("jax_platforms", "accelerator,cpu")
from nfjax.config.figure_files import load_figure
from nfjax.engine.ensemble import loop
from nfjax.runs.figures.figure_data import run_studies
used, run_segment = set(), loop.run_segment
def watched(*arguments):
    state, seen = run_segment(*arguments)
    used.update(seen.position.devices())
    return state, seen
loop.run_segment = watched
run_studies(load_figure(pathlib.Path("figure.toml"), "full"), None, pathlib.Path())
assert used == set(jax.devices("accelerator")) != set(jax.devices("cpu")), used
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


@pytest.mark.slow
def test_set_up_and_theory_stay_off_the_default_device():
    """A second CPU device stands in for a GPU."""
    program = """
import jax, nfjax
from jax._src.interpreters import pxla
jax.config.update("jax_default_device", jax.devices()[1])
used, call = set(), pxla.ExecuteReplicated.__call__
def watched(self, *arguments):
    used.update((one.id, self.name) for one in self._local_devices)
    return call(self, *arguments)
pxla.ExecuteReplicated.__call__ = watched
for name in ("coupled-bumps", "recall", "coupled-fronts", "distractor", "delayed-response"):
    changes = {"run.trials": 2, "run.duration": 10, "run.record_every": 10, "run.workers": 1}
    nfjax.run_config(nfjax.load_config(name, changes))
assert used and not [one for one in used if one[0]], used
"""
    devices = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    subprocess.run([sys.executable, "-c", program], env=devices, check=True)


def test_an_empty_cluster_and_a_lost_scheduler_are_reported(nfjax_command, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "PATIENCE_SECONDS", 0.2)
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 1)
    empty = distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None)
    wait = cluster.ClusterExecutor.wait

    def then_close(self, briefly):
        wait(self, briefly)
        empty.close()

    monkeypatch.setattr(cluster.ClusterExecutor, "wait", then_close)
    status, _, error = nfjax_command(
        "run", "wandering-bump", "--scheduler", empty.scheduler_address
    )
    assert status == 1 and "no workers" in error and "was lost" in error


@pytest.mark.parametrize("fault", ["tells its version", "fails in the greeting"])
def test_a_scheduler_of_another_version_is_refused(nfjax_command, fault):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as local:
        if fault == "tells its version":
            packages = {"python": "3.9.1", "distributed": "2021.1.0"}
            local.scheduler.handlers["versions"] = lambda: {"packages": packages}
        else:
            local.scheduler.handlers["identity"] = lambda unknown: {}
        status, _, error = nfjax_command(
            "run", "wandering-bump", "--scheduler", local.scheduler_address
        )
    last_line = error.splitlines()[-1]
    assert status == 2 and "another version" in last_line and distributed.__version__ in last_line


@pytest.mark.slow
def test_estimators_and_measures_go_to_a_cluster(nfjax_command, tmp_path):
    distributed = pytest.importorskip("distributed")
    changes = {
        "run.estimator": "multilevel",
        "run.trials": 200,
        "run.duration": 5,
        "run.theory": "off",
    }
    flags = [f"--set={key}={value}" for key, value in changes.items()]
    with distributed.LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as one:
        assert (
            nfjax_command("run", "extinction", *flags, "--scheduler", one.scheduler_address)[0] == 0
        )
    found = xr.load_dataset(tmp_path / "results/extinction/results.nc")
    here = nf.run_config(nf.load_config("extinction", changes))
    assert found.attrs["estimator"].startswith("Multilevel")
    for name in ("displacement_variance", "extinction_reached"):
        np.testing.assert_allclose(found[name], here[name], rtol=1e-3, atol=1e-6)
