"""A run stops soon at a scheduler's signal, and how its segments are cut changes no trial."""

import os
import signal
import threading
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import bump_model, short_run
from hypothesis import given
from hypothesis import strategies as st

import nfjax as nf
from nfjax._core.compiling import once_jit
from nfjax._core.stopping import check_stop, interrupted_by_signals
from nfjax.engine import field_method
from nfjax.engine.ensemble import loop, pacing
from nfjax.engine.ensemble.segments import Segment
from nfjax.runs.archive import FolderArchive
from nfjax.studies import point
from nfjax.studies.kinds import predictions

pytestmark = [
    pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="needs POSIX signals"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),
]

FIGURE = """
figure = "1"
title = "A bump's theory"
model = "wandering-bump"
study.limits = { kind = "theory" }
check = [{ quantity = "speed", measured = "limits_speed", expected = "0", tolerance = "1" }]

[[panel]]
xlabel = "mode"
ylabel = "rate"
series = [{ x = "limits_mode", y = "limits_eigenvalue" }]
"""
STRAYED = nf.Event("strayed", "abs(position) > 0.2")
NOISY_START = {"settle": 1, "noise_from": -1, "record_every": 0.2, "workers": 1}
RUNS = {
    "plain": short_run(keep_paths=3, keep_fields=2, check_step=False, **NOISY_START),
    "splitting": short_run(estimator="splitting", trials=1024, check_step=False, **NOISY_START),
    "multilevel": short_run(
        estimator="multilevel", trials=64, dt=0.002, check_step=False, path="grid", **NOISY_START
    ),
}


def simulate(estimator, **options):
    model = bump_model(16, rate=nf.Sigmoid(0.5, 8))
    return nf.simulate(model, RUNS[estimator], observe=[STRAYED], **options)


@pytest.fixture
def device(monkeypatch):
    """A clock that only steps move, by `step_seconds` each, and the pieces that were run."""
    fake = SimpleNamespace(step_seconds=0.0, pieces=[], at_piece=lambda piece: None)
    clock = threading.local()
    run_segment = loop.run_segment
    advance = loop.Loop.advance

    def timed(process, watched, state, stream, stride, count):
        clock.now = getattr(clock, "now", 0) + int(stride * count) * fake.step_seconds
        return run_segment(process, watched, state, stream, stride, count)

    def listed(self, state, key, trials, piece):
        fake.pieces.append(piece)
        fake.at_piece(piece)
        return advance(self, state, key, trials, piece)

    monkeypatch.setattr(loop, "run_segment", timed)
    monkeypatch.setattr(
        loop, "time", SimpleNamespace(perf_counter=lambda: vars(clock).get("now", 0))
    )
    monkeypatch.setattr(loop.Loop, "advance", listed)
    return fake


def send(number):
    """Signal this process from a worker thread, and give the main thread time to hear of it."""
    os.kill(os.getpid(), number)
    threading.Event().wait(0.3)


@given(st.integers(1, 2000), st.integers(1, 32), st.lists(st.integers(1, 3000), min_size=1))
def test_pieces_cover_a_segment_in_a_few_shapes_whatever_the_pace(stride, intervals, paces):
    segment = Segment(7, stride, min(intervals, 2000 // stride))
    step = segment.first
    records = []
    pieces = []
    while step < segment.end:
        most_steps = paces[len(pieces) % len(paces)]
        piece = pacing.next_piece(segment, step, most_steps)
        assert piece.first == step and 0 < piece.steps <= most_steps
        if piece.recorded:
            records += range(step + piece.stride, piece.end + 1, piece.stride)
        pieces.append(piece)
        step = piece.end
    assert step == segment.end and records == list(range(7 + stride, step + 1, stride))
    assert len({(piece.stride, piece.intervals) for piece in pieces}) <= 8


@pytest.mark.parametrize("estimator", RUNS)
@pytest.mark.mostly_slow
def test_a_slow_device_takes_short_pieces_and_gives_the_same_numbers(device, estimator):
    whole = simulate(estimator)
    assert max(piece.steps for piece in device.pieces) >= 50
    for step_seconds in (0.15, 0.03):
        device.step_seconds = step_seconds
        device.pieces.clear()
        xr.testing.assert_equal(simulate(estimator), whole)
        assert max(piece.steps for piece in device.pieces) * step_seconds <= pacing.PIECE_SECONDS


@pytest.mark.parametrize("estimator", RUNS)
@pytest.mark.parametrize("step", [3, -25], ids=["between records", "settling"])
@pytest.mark.mostly_slow
def test_a_signal_leaves_a_draft_that_resumes_at_another_pace(device, tmp_path, estimator, step):
    whole = simulate(estimator)
    name = "SIGTERM" if step > 0 else "SIGUSR1"

    def stop_there(piece):
        in_worker = threading.current_thread() is not threading.main_thread()
        if in_worker and piece.first == step and list(tmp_path.glob("checkpoint")) and armed:
            armed.clear()
            send(getattr(signal, name))

    armed = []
    load_draft = FolderArchive.load_draft
    device.step_seconds = 0.6
    device.at_piece = stop_there
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt, match=name):
        # A block looks for its draft as it begins, after any pilot.
        patch.setattr(FolderArchive, "load_draft", lambda *own: armed.append(1) or load_draft(*own))
        simulate(estimator, out=tmp_path)
    assert signal.getsignal(getattr(signal, name)) == signal.SIG_DFL
    (draft,) = tmp_path.glob("**/draft-0.npz")
    assert np.load(draft)["step"] == step + 1
    device.step_seconds = 0
    device.pieces.clear()
    xr.testing.assert_equal(simulate(estimator, out=tmp_path), whole)
    assert any(piece.first == step + 1 for piece in device.pieces)


@pytest.mark.parametrize("path", ["edges", "grid"])
@pytest.mark.mostly_slow
def test_a_shared_start_settles_in_pieces_to_the_same_state(monkeypatch, path):
    model = bump_model(16, initial=lambda x: 1.2 * jnp.cos(x), velocity=0.1)
    run = short_run(settle=1, noise_from=-0.2, keep_fields=1, path=path)
    at_once = nf.simulate(model, run)
    monkeypatch.setattr(field_method, "LONG_SETTLING_SECONDS", 0)
    np.testing.assert_allclose(nf.simulate(model, run)["field"], at_once["field"], atol=1e-6)


def test_the_program_s_own_handlers_and_other_threads_are_left_alone(device, tmp_path):
    heard = []

    def handler(number, _):
        heard.append(number)

    def signal_once(piece):
        if piece.first < 0 and not heard:
            send(signal.SIGUSR1)

    device.at_piece = signal_once
    usual = signal.signal(signal.SIGUSR1, handler)
    try:
        simulate("plain", out=tmp_path / "main")
        assert heard == [signal.SIGUSR1] and signal.getsignal(signal.SIGUSR1) is handler
    finally:
        signal.signal(signal.SIGUSR1, usual)
    thread = threading.Thread(target=simulate, args=["plain"], kwargs={"out": tmp_path / "other"})
    thread.start()
    thread.join()
    assert len(list(tmp_path.glob("*/results.nc"))) == 2


def test_a_second_signal_is_ignored_and_a_dropped_interruption_comes_back():
    steps = []
    with pytest.raises(KeyboardInterrupt), interrupted_by_signals():
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGUSR1)
        signal.raise_signal(signal.SIGTERM)
        steps.append("saved")
        check_stop()
        steps.append("went on")
    assert steps == ["saved"]
    check_stop()


@pytest.fixture
def long_theory(monkeypatch):
    """A theory of many compiled calls, which sends SIGUSR1 at its start. Gives the calls made."""
    calls = []
    iterate = once_jit(lambda value: value + 1)

    def predict(*_, **__):
        send(signal.SIGUSR1)
        for _ in range(100):
            calls.append(iterate(np.zeros(())))
            threading.Event().wait(0.1)

    monkeypatch.setattr(point, "predict_point", predict)
    monkeypatch.setattr(predictions, "predict_point", predict)
    return calls


def test_a_signal_interrupts_the_theory_beside_a_run(long_theory, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        nf.simulate(bump_model(16), short_run(theory="layers"), out=tmp_path)
    assert len(long_theory) < 100 and not (tmp_path / "results.nc").exists()


def test_a_signal_interrupts_a_theory_study(long_theory, nfjax_command, tmp_path):
    (tmp_path / "figure.toml").write_text(FIGURE)
    status, _, error = nfjax_command("reproduce", "figure.toml", "--out", "out")
    assert status == 1 and "Interrupted" in error
    assert len(long_theory) < 100 and not list(tmp_path.glob("out/**/*.nc"))
