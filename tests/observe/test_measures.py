"""Measures and events, against the fields that they are taken from."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import RING, bump_model, notes_of, short_run

import nfjax as nf

SMOOTH = nf.Sigmoid(0.5, 8)
MEASURED = """
[parameters]
level = 1.0
eps = 0.1
[definitions]
drive = "level*(1 + 0.5*cos(x))"
[domain]
kind = "interval"
length = 6
points = 12
[[layer]]
name = "a"
rate = "u"
initial = 0
input = "drive"
[noise]
amplitude = "eps"
correlation = "white"
[track]
kind = "none"
[[measure]]
name = "centre"
value = "at(u, 0)"
[[measure]]
name = "gap"
value = "u - drive"
covariance = true
[[event]]
name = "rise"
when = "centre > 1"
[run]
dt = 0.1
duration = 2
record_every = 1
trials = 64
"""


@pytest.fixture
def measured(tmp_path):
    (path := tmp_path / "measured.toml").write_text(MEASURED)
    return path


def test_functions_agree_with_the_stored_fields():
    formulas = {
        "area": "integral(f)",
        "level": "average(u)",
        "span": "largest(u) - smallest(u)",
        "top": "argmax(u)",
        "side": "at(u, 0.3)",
        "size": "amplitude(f, 2)",
        "angle": "phase(u, 1)",
        "power": "spectrum(u)",
        "tuning": "centred(u)",
        "twice": "2*area + position + t",
        "current": "h",
    }
    observe = [
        nf.Measure(name, text, covariance=name == "tuning") for name, text in formulas.items()
    ]
    run = short_run(keep_paths=8, keep_fields=8, precision="float64")
    end = nf.simulate(bump_model(rate=SMOOTH), run, observe=observe).isel(time=-1, track=0)
    u, x, place = (end[name].values for name in ("field", "x", "field_position"))
    f, dx = 1 / (1 + np.exp(-8 * (u - 0.5))), RING / 64
    expected = {
        "area": f.sum(1) * dx,
        "level": u.mean(1),
        "span": np.ptp(u, axis=1),
        "top": x[u.argmax(1)],
        "side": [np.interp(0.3, x, one) for one in u],
        "size": abs((f * np.exp(2j * x)).mean(1)),
        "angle": np.angle((u * np.exp(1j * x)).mean(1)),
        "power": abs(dx * np.fft.rfft(u)) ** 2 / RING,
        "tuning": [
            np.interp(x + at, x, one, period=RING) for at, one in zip(place, u, strict=True)
        ],
        "twice": 2 * f.sum(1) * dx + place + 2,
        "current": f @ np.cos(x[:, None] - x) * dx,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(end[name], values, atol=1e-9, err_msg=name)
        np.testing.assert_allclose(end[f"{name}_variance"], np.var(values, 0, ddof=1), atol=1e-9)
    np.testing.assert_allclose(end["tuning_covariance"], np.cov(end["tuning"].T), atol=1e-12)


def test_edges_path_keeps_measures_and_events():
    observe = [
        nf.Measure("width", "integral(f)"),
        nf.Measure("low", "smallest(2*u - 1) + amplitude(f, 1)"),
        nf.Event("dip", "largest(u) < 1.8"),
    ]
    model, runs = bump_model(1024), (short_run(path=one, keep_paths=8) for one in ("auto", "grid"))
    edges, grid = (nf.simulate(model, run, observe=observe) for run in runs)
    assert edges.attrs["engine_path"] == "edges"
    for name in ("width", "low", "dip_time"):
        np.testing.assert_allclose(edges[name], grid[name], atol=1e-3)
    assert 0 < edges["dip_reached"][-1] < 1


def test_event_is_the_first_step_at_which_it_holds(measured):
    every_step = {"run.record_every": 0.1, "run.keep_paths": 64, "measure.gap.covariance": False}
    paths = nf.run_config(nf.load_config(measured, every_step))["centre"]
    first = (paths > 1).idxmax("time").values
    data = nf.run_config(nf.load_config(measured))
    assert data["rise_reached"].sel(time=1) == np.mean(first <= 1)
    assert data["rise_time_mean"][-1].item() == pytest.approx(first.mean())
    assert "displacement_mean" not in data
    assert [note for note in notes_of(data) if "dt = 0.1 is too long" not in note] == []


@pytest.mark.slow
def test_measures_sweep_merge_and_are_shown(nfjax_command, measured, tmp_path):
    command = "run", measured, "--set", "level=[1,2]", "--out"
    status, printed, _ = nfjax_command(*command, "whole")
    assert status == 0 and "rise_reached" in printed and "dead" not in printed
    assert (tmp_path / "whole" / "measures.png").exists()
    for part in ("1/2", "2/2"):
        nfjax_command(*command, "parts", "--part", part)
    assert nfjax_command("merge", "parts")[0] == 0
    whole, parts = (xr.load_dataset(tmp_path / one / "results.nc") for one in ("whole", "parts"))
    xr.testing.assert_allclose(whole, parts, atol=1e-6)
    assert whole["gap_covariance"].dims == ("level", "time", "x", "other_x")
    status, printed, _ = nfjax_command("converge", measured)
    assert status == 0 and "centre_mean" in printed


@pytest.mark.filterwarnings("ignore:There is no derivative")
@pytest.mark.slow
def test_measures_have_gradients_and_can_be_fitted(measured):
    data, risen = nf.run_config(nf.load_config(measured), wrt="level"), 1 - 0.9**20
    assert data["centre_mean_grad"][-1].item() == pytest.approx(1.5 * risen, rel=1e-5)
    # The definition carries the parameter into the measure too.
    assert data["gap_mean_grad"].sel(x=0)[-1].item() == pytest.approx(1.5 * (risen - 1), rel=1e-4)
    assert "rise_reached" in notes_of(data)[0]
    goal = {"fit.parameters": {"level": [0, 5]}, "fit.objective": "(final(centre_mean) - 3)^2"}
    fitted = nf.fit(nf.load_config(measured, goal | {"eps": 1e-3}))
    assert fitted.parameters["level"] == pytest.approx(2 / risen, rel=1e-2)


def test_pure_function_differentiates_a_measure():
    def build(level):
        return nf.Model(nf.Ring(RING, 8), [nf.Layer("a", jnp.tanh, 0.0, input=level, form="rate")])

    observe = [nf.Measure("mean", "average(f)")]
    ensemble = nf.make_ensemble(build, short_run(), nf.Untracked(), at=0.5, observe=observe)
    slope = jax.grad(lambda level: ensemble(level).means["mean_mean"][-1])(0.5)
    assert float(slope) == pytest.approx((1 - 0.98**100) / np.cosh(0.5) ** 2, rel=1e-4)


def test_measures_outlive_the_tracker_unless_they_need_it():
    fading = bump_model(theta=1.5, eps=0.01)
    observe = [nf.Measure("peak", "largest(u)"), nf.Measure("place", "position")]
    with pytest.warns(RuntimeWarning):
        data = nf.simulate(fading, short_run(duration=6), observe=observe)
    assert data["trials_alive"][-1] == 0 and data["peak_mean"][-1] < 1
    assert any("'place' has no finite value" in one for one in notes_of(data))


def test_a_run_goes_on_from_the_end_of_another():
    run = short_run(keep_fields=8, path="grid")
    first = nf.simulate(bump_model(), run)["field"].isel(time=-1, track=0).values
    second = nf.simulate(bump_model(initial=first), run)
    np.testing.assert_array_equal(second["field"].isel(time=0, track=0), first)
    with pytest.raises(nf.InputError, match="a row for each trial"):
        nf.simulate(bump_model(initial=first), short_run(trials=9))


@pytest.mark.parametrize(
    ("observable", "message"),
    [
        (nf.Event("e", "u > 0"), "varies in space"),
        (nf.Measure("m", "v"), "'v' is not known"),
        (nf.Measure("m", "integral(spectrum(u))"), "spectrum"),
        (nf.Measure("m", "largest(u)", "b"), "'b' is unknown"),
        (nf.Measure("m", "largest(u)", covariance=True), "one number"),
        (nf.Measure("displacement", "largest(u)"), "already use"),
    ],
)
def test_bad_measures_are_refused(observable, message):
    with pytest.raises(nf.InputError, match=message):
        nf.plan(bump_model(), short_run(), observe=[observable])


@pytest.mark.slow
def test_signal_is_usable_wherever_time_is(measured):
    time = np.linspace(0, 2, 2001)
    rows = np.column_stack([time**2, time, np.sin(2 * np.pi * time / 0.1)])
    np.savetxt(
        measured.with_name("s.csv"), rows, delimiter=",", header="path,clock,fast", comments=""
    )
    tables = "".join(
        f'[[signal]]\nname = "{name}"\nfile = "s.csv"\n'
        f'time = "clock"\ncolumn = "{column}"\n{more}\n'
        for name, column, more in (("speed", "path", "derivative = true"), ("hum", "fast", ""))
    )
    measured.write_text(MEASURED + tables)
    changes = {"eps": 0, "run.precision": "float64"}
    with_hum, without = (
        nf.run_config(nf.load_config(measured, changes | more))["centre_mean"][-1].item()
        for more in ({"layer.a.input": "speed + hum*(t > 0.05)"}, {"layer.a.input": "2*t"})
    )
    assert with_hum == pytest.approx(without, abs=1e-3)


def test_definitions_cannot_be_circular(measured):
    with pytest.raises(nf.InputError, match=r"definitions\.drive"):
        nf.load_config(measured, {"definitions.drive": "drive + 1"})
