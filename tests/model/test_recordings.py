"""Recordings of angles that wrap, and clocks that do not start at 0."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bump_model
from scipy.signal import lfilter

import nfjax as nf
from nfjax.config.curves import along
from nfjax.config.load import job_of
from nfjax.model.signals import StepMean
from nfjax.model.wrapping import find_wraps
from nfjax.studies.cautions import foreseen

CONFIG = """
parameters = { turn = "2*pi", lap = 6.283185307179586, pace = 1 }
domain = { kind = "ring", length = "2*pi", points = 128 }
layer = [{ name = "a", rate = { kind = "heaviside", threshold = 0.5 }, initial = "1.9319*cos(x)" }]
connection = [{ from = "a", to = "a", kernel = "cos(x)" }]
signal = [{ name = "turning", file = "heading.csv", column = "heading", derivative = true }]
drive = { velocity = "pace*turning" }
run = { dt = 0.01, duration = 60, record_every = 1, trials = 1, theory = "off" }
"""
TIMES = np.linspace(0, 60, 3001)
UNIX = 1_700_000_000.25
NOISE = np.random.default_rng(0).normal(size=TIMES.size)
PULSES = (TIMES % 10 < 4).astype(float)


def wrapped(angles, period, low):
    return (angles - low) % period + low


@pytest.fixture
def config_with(tmp_path):
    def load(clock, changes):
        samples = np.c_[clock + TIMES, wrapped(0.3 * TIMES, 2 * np.pi, -np.pi)]
        np.savetxt(tmp_path / "heading.csv", samples, header="t,heading")
        (tmp_path / "turning.toml").write_text(CONFIG)
        return nf.load_config(tmp_path / "turning.toml", changes)

    return load


def test_a_wrapped_heading_in_unix_time_is_followed(config_with):
    config = config_with(UNIX, {"signal.turning.period": "turn", "signal.turning.start": UNIX})
    results = nf.run_config(config).isel(track=0)
    np.testing.assert_allclose(results["true_path"], 0.3 * np.arange(61), atol=1e-4)
    assert results["displacement_mean"][-1] == pytest.approx(18, rel=5e-3)
    assert "recording" not in results.attrs.get("notes", "")


def test_a_late_clock_and_a_missing_period_name_their_cures(config_with):
    with pytest.raises(nf.InputError, match=r"start.* 1700000000\.25"):
        job_of(config_with(UNIX, {}))
    assert "period of about 6.28" in " ".join(foreseen(job_of(config_with(0, {}))))
    assert not foreseen(job_of(config_with(0, {"run.duration": 10})))  # it wraps only later


def test_a_period_may_be_a_parameter_while_others_vary(config_with):
    config = config_with(0, {"signal.turning.period": "lap"})
    assert "lap" not in along(config, "pace", {}).numbers
    with pytest.raises(nf.InputError, match="cannot vary smoothly"):
        along(config, "lap", {})


@pytest.mark.slow
def test_a_signal_inside_a_function_is_noted():
    heading = nf.Signal(TIMES, wrapped(3 * TIMES, 2 * np.pi, 0), derivative=True)
    run = nf.Run(dt=0.05, duration=3, record_every=1, trials=1, theory="off")
    with pytest.warns(RuntimeWarning) as notes:
        nf.simulate(bump_model(velocity=lambda t: 0.1 * heading(t)), run)
    assert any("wraps" in str(note.message) for note in notes)


ANGLES = {  # in turns
    "steady": 0.05 * TIMES,
    "one wrap": -0.015 * TIMES + 0.2,
    "fast": 10.1 * TIMES,
    "to and fro": 0.7 * np.sin(0.3 * TIMES),
    "about the seam": 0.05 * np.sin(0.3 * TIMES + 1),
    "wandering": 0.02 * np.cumsum(NOISE),
    "jittery": 0.05 * TIMES + 0.005 * NOISE,
    "in whole degrees": np.round(7 * TIMES) / 360,
    "stopping and starting": 0.003 * np.cumsum(PULSES),
}


@pytest.mark.parametrize("turns", ANGLES.values(), ids=ANGLES)
def test_angles_are_recognised_and_unwrapped(turns):
    for period in (2 * np.pi, 360, 180, 24, 1):
        for low in (0, -period / 2):
            angles = period * turns + low
            recorded = wrapped(angles, period, low)
            assert find_wraps(recorded).period == pytest.approx(period, rel=0.05)
            values = nf.Signal(TIMES, recorded, period=period).value
            np.testing.assert_allclose(np.diff(values), np.diff(angles), atol=1e-9)
            assert find_wraps(values) is None


ORDINARY = {
    "pulses": PULSES,
    "pulses of both signs": PULSES - np.roll(PULSES, 250) / 2,
    "pulses with a little noise": PULSES + 0.01 * NOISE,
    "pulses with much noise": PULSES + 0.15 * NOISE,
    "pulses on a wave": PULSES + 0.1 * np.sin(TIMES),
    "a noisy step": (TIMES > 20) + 0.02 * NOISE,
    "smoothed pulses": lfilter([0.8], [1, -0.2], PULSES),
    "decays": np.exp(-(TIMES % 10)),
    "ramps with rests": PULSES * (TIMES % 10) / 4,
    "gated wave": PULSES * np.cos(TIMES),
    "stairs": np.floor(TIMES) % 3 / 2,
    "noise": NOISE,
    "a walk": np.cumsum(NOISE),
    "a wave": np.sin(40 * TIMES),
    "a glitch": np.sin(TIMES) + 20 * (TIMES == 30),
}


@pytest.mark.parametrize("values", ORDINARY.values(), ids=ORDINARY)
def test_ordinary_series_do_not_look_wrapped(values):
    for height in (1, 2 * np.pi, 360):
        assert find_wraps(height * values) is None


def test_a_torus_has_a_period_for_each_axis():
    route = np.c_[TIMES, -2 * TIMES]
    trace = nf.VelocityTrace(UNIX + TIMES, route % [12, 16], True, period=[12, 16], start=UNIX)
    np.testing.assert_allclose(trace.value, route, atol=1e-9)
    np.testing.assert_allclose(trace.time, TIMES, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{"period": 0}, {"period": [1, 2]}, {"period": 2 * np.pi}, {"start": np.nan}, {"start": "0"}],
)
def test_a_bad_period_or_start_is_refused(options):
    with pytest.raises(nf.InputError, match=f"signal.{next(iter(options))}"):
        nf.Signal(TIMES, 20 * TIMES % 360, **options)


def test_doubtful_steps_and_masked_samples_are_noted():
    assert "half its period" in nf.Signal([0, 1], [0, 179], period=360)._notes[0]
    signal = nf.Signal([0, 1, 2], np.ma.masked_equal([0, -999, 4], -999))
    assert signal(1.0) == 2
    assert "1 masked" in signal._notes[0]


def test_a_long_past_costs_no_precision():
    times = np.arange(0, 50_010, 0.25)
    signal = nf.Signal(times, 100 + np.sin(times), start=50_000)
    middle = np.interp(1.25, signal.time, signal.value)
    assert StepMean(signal, 0.02)(jnp.float32(1.24)) == pytest.approx(middle, abs=0.005)
