"""The progress bar: where it appears, what it counts, and what it leaves behind."""

import io
import os
import re
import select
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import pytest
import xarray as xr
from helpers import bump_model, short_run

import nfjax as nf
from nfjax._core import progress

HIDE_CURSOR, SHOW_CURSOR, ERASE_LINE = "\x1b[?25l", "\x1b[?25h", "\x1b[2K"
QUICK = "import time; from nfjax._core import progress; progress.LONG_SECONDS = 0.1\n"


class Terminal(io.StringIO):
    def isatty(self):
        return True


@contextmanager
def terminal(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TERM", "xterm")
        patch.setattr(sys, "stderr", screen := Terminal())
        yield screen


@pytest.mark.parametrize(
    ("asked", "long", "appears"),
    [(None, 60, False), (None, 0.01, True), (True, 60, True), (False, 0.01, False)],
)
def test_a_terminal_gets_a_bar_for_long_work(monkeypatch, asked, long, appears):
    monkeypatch.setattr(progress, "LONG_SECONDS", long)
    with terminal(monkeypatch) as screen, progress.shown(4, asked) as meter:
        meter(1)
        time.sleep(0.3)
    assert "25% done" in screen.getvalue() if appears else not screen.getvalue()


@pytest.mark.slow
def test_a_log_gets_plain_lines_and_only_on_request(monkeypatch, capsys):
    monkeypatch.setattr(progress, "LONG_SECONDS", 0)
    monkeypatch.setenv("FORCE_COLOR", "1")
    silent = nf.simulate(bump_model(), short_run())
    assert capsys.readouterr() == ("", "")
    xr.testing.assert_identical(nf.simulate(bump_model(), short_run(), progress=True), silent)
    said = capsys.readouterr()
    assert not said.out and re.fullmatch(r"(\d+% done[\w:, ]*\n)+", said.err)
    assert said.err.splitlines()[-1].startswith("100% done")
    with pytest.raises(nf.InputError, match="True, False or None"):
        nf.simulate(bump_model(), short_run(), progress="yes")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "changes"),
    [
        ("smooth-bumps", {"run.estimator": "multilevel", "run.trials": 200}),
        ("extinction", {"run.estimator": "splitting", "run.trials": 4096, "run.duration": 5}),
    ],
)
def test_every_estimator_counts_its_whole_work_and_resumes(monkeypatch, tmp_path, source, changes):
    config, counted = nf.load_config(source, changes | {"run.theory": "off"}), []
    monkeypatch.setattr(progress.Meter, "__call__", lambda _, work: counted.append(work))
    arguments = config.model, config.run, config.track
    found = []
    for _ in ("computed", "resumed"):
        found.append(nf.simulate(*arguments, observe=config.observables, out=tmp_path))
        assert found[-1].attrs["estimator"].lower().startswith(config.run.estimator)
        assert sum(counted) == pytest.approx(config.run.trials * config.run.steps, rel=1e-3)
        counted.clear()
    xr.testing.assert_equal(*found)


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="it needs a pseudo-terminal")
def test_an_interruption_restores_a_real_terminal_and_spares_a_pipe():
    program = """
with progress.shown(2, None) as meter:
    meter(1), time.sleep(0.8), print("for the pipe")
    raise KeyboardInterrupt
"""
    ours, theirs = os.openpty()
    command, settings = [sys.executable, "-c", QUICK + program], os.environ | {"TERM": "xterm"}
    piped = subprocess.run(command, stdout=subprocess.PIPE, stderr=theirs, env=settings).stdout
    # One read may get only part of what the terminal holds.
    written = b""
    while select.select([ours], [], [], 0.5)[0]:
        written += os.read(ours, 2**16)
    bar = written.decode().split("Traceback")[0]
    os.close(ours), os.close(theirs)
    assert piped == b"for the pipe\n"
    assert bar.startswith(HIDE_CURSOR) and "50% done" in bar
    assert SHOW_CURSOR in bar and bar.endswith(ERASE_LINE)


def test_no_thread_outlives_the_work(monkeypatch):
    with pytest.raises(KeyboardInterrupt), terminal(monkeypatch), progress.shown(1, True):
        raise KeyboardInterrupt
    assert "nfjax progress" not in [one.name for one in threading.enumerate()]


def test_a_notebook_gets_one_output_which_ends_empty():
    kernels = pytest.importorskip("jupyter_client.manager")
    pytest.importorskip("ipykernel")
    program = "with progress.shown(2, None) as meter: meter(1), time.sleep(0.8)"
    messages = []
    with kernels.run_kernel() as kernel:
        kernel.execute_interactive(QUICK + program, output_hook=messages.append, timeout=60)
    shown = [one for one in messages if "display_data" in one["msg_type"]]
    assert [one["msg_type"] for one in shown].count("display_data") == 1
    assert '<progress value="0.500">' in shown[0]["content"]["data"]["text/html"]
    assert not any(shown[-1]["content"]["data"].values())
    assert "stream" not in [one["msg_type"] for one in messages]
