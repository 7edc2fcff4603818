"""Measures that are angles, against wrapped distances and against the same run turned to 0."""

import shutil
from dataclasses import replace

import jax
import numpy as np
import pytest
import xarray as xr
from helpers import FAULTS, ROOT, notes_of

import nfjax as nf
from nfjax._core.numerics import wrap
from nfjax.engine.ensemble import recorder
from nfjax.observe.circular import Cloud, Estimate, Turns, sector_moments, shows_seam
from nfjax.observe.moments import Moments
from nfjax.observe.observable import bound

CUED = FAULTS / "cue-beside-the-seam.toml"
NAMES = ("place", "angle", "peak")
ENDS = ("mean", "variance", "mean_se", "variance_se")
TURN = 2 * np.pi


def cued(**changes):
    return nf.load_config(CUED, {key.replace("__", "."): value for key, value in changes.items()})


def angles_of(text, domain=None, track=None):
    domain = domain or nf.Ring(10.0, 16)
    model = nf.Model(domain, [nf.Layer(name, nf.Sigmoid(0.5, 4), 0.0) for name in "ab"], [])
    measures = [
        nf.Measure("other", "position", "b"),
        nf.Measure("turned", "phase(u, 1) + 1", "b"),
        nf.Measure("tried", text, "a", parameters={"L": 10.0}),
    ]
    track = track or nf.Bump()
    return bound(measures, model, track)[-1]._angles(model, track)


@pytest.mark.parametrize(
    ("text", "period", "unwrapped"),
    [
        ("position", 10, True),
        ("3 - position*360/L", 360, True),
        ("position - other", 10, True),
        ("(other + other)/2 - 0.1*t", 10, True),
        ("position + integral(f)/2", 10, True),
        ("argmax(u)", 10, False),
        ("argmax(centred(u)) - other", 10, False),
        ("phase(f, 2)/2", np.pi, False),
        ("-turned*180/pi", 360, False),
        ("atan2(average(u*sin(x)), average(u*cos(x)))", TURN, False),
        ("position % L", 10, False),
        ("mod(position - other + L/2, L) - L/2", 10, False),
        ("where(largest(u) > 1, turned, phase(f, 1))", TURN, False),
        ("argmax(spectrum(u))", None, False),
        ("mod(integral(u), 2)", None, False),
        ("other - other", None, False),
        ("cos(2*pi*(x - position)/L) + sin(2*turned)", None, False),
        ("at(u, position + 1) + abs(phase(u, 1))", None, False),
        ("(mod(position - 3 + L/2, L) - L/2)^2", None, False),
    ],
)
def test_a_period_follows_from_the_formula(text, period, unwrapped):
    angles = angles_of(text)
    assert angles.period == pytest.approx(period)
    assert (angles.unwrapped, angles.seams) == (unwrapped, ())


@pytest.mark.parametrize(
    "text",
    ["(position - 3)^2", "abs(turned)", "(position + other)/2", "position/t", "cos(position)"],
)
def test_other_uses_of_an_angle_are_watched(text):
    angles = angles_of(text)
    assert angles.period is None and angles.seams


def test_only_a_ring_makes_places_angles():
    for domain in (nf.Interval(10.0, 16), nf.Line(10.0, 16)):
        for text in ("position", "argmax(u)", "mod(position, L)", "position^2"):
            assert angles_of(text, domain) == (None, False, False, ())
    assert angles_of("position", track=nf.Bump(4)).period == 2.5


def cloud_of(turns):
    values = turns[None, None]
    real = np.ones(len(turns), bool)
    plain = Moments.of(values, values < np.inf)
    sectors = sector_moments(*Turns.of(values, values), real)
    return Cloud.of(sectors, Estimate(*(getattr(plain, end) for end in ENDS)), False, False)


def least_squares(turns):
    """Return the mean and the variance from trying a cut after every single value."""
    ordered = np.sort(wrap(turns, 1))
    opened = ordered + np.tri(len(turns), k=-1)
    best = opened[opened.var(axis=1).argmin()]
    return best.mean(), best.var(ddof=1)


@pytest.mark.parametrize("spread", [1e-5, 0.05, 0.22])
@pytest.mark.parametrize("centre", [0.0, 0.31, 0.5])
def test_the_mean_minimises_the_wrapped_distances(centre, spread):
    turns = wrap(centre + spread * np.random.default_rng(1).normal(size=2000), 1)
    cloud = cloud_of(turns)
    mean, variance = least_squares(turns)
    statistics = cloud.statistics
    # A cloud that reaches all round is cut between sectors, within a part of its own error.
    share = 0.5 if spread > 0.1 else 1e-6
    assert abs(wrap(statistics.mean - mean, 1)) < share * statistics.mean_se
    assert abs(statistics.variance - variance) < share * statistics.variance_se
    assert not cloud.cut.vague


def test_the_errors_of_a_wide_cloud_are_its_scatter():
    generator = np.random.default_rng(2)
    clouds = [cloud_of(wrap(0.4 + 0.23 * generator.normal(size=2000), 1)) for _ in range(300)]
    mean, variance, mean_se, variance_se = np.array([cloud.statistics for cloud in clouds])[
        ..., 0, 0
    ].T
    tolerance = 4 / np.sqrt(2 * 300)
    assert wrap(mean - 0.4, 1).std() == pytest.approx(mean_se.mean(), rel=tolerance)
    assert variance.std() == pytest.approx(variance_se.mean(), rel=tolerance)


def test_clouds_without_a_centre_are_vague():
    generator = np.random.default_rng(3)
    for count in (30, 300, 30_000):
        assert cloud_of(generator.uniform(-0.5, 0.5, count)).cut.vague
        clumps = 0.5 * (generator.uniform(size=count) < 0.3) + 0.02 * generator.normal(size=count)
        assert cloud_of(wrap(clumps, 1)).cut.vague
        assert not cloud_of(0.12 * generator.normal(size=count)).cut.vague


@pytest.mark.parametrize("count", [64, 100_000])
def test_ordinary_moments_show_a_straddled_seam(count):
    def shows(centre):
        turns = wrap(centre + 0.05 * np.random.default_rng(4).normal(size=(1, 1, count)), 1)
        return shows_seam(Moments.of(turns, turns < 1)).item()

    assert [shows(centre) for centre in (0, 0.25, 0.42, 0.5)] == [False, False, True, True]


def test_a_cloud_on_the_seam_has_the_spread_of_its_offsets():
    config = cued(run__check_step=False)
    mixed = [
        nf.Measure("degrees", "mod(angle*180/pi, 360)"),
        nf.Measure("square", "(place - 3.1)^2"),
        nf.Measure("cosine", "cos(place - 3.1)"),
        nf.Event("far", "abs(position - 3.1) > 1"),
    ]
    with pytest.warns(RuntimeWarning, match="as an ordinary number"):
        data = nf.simulate(config.model, config.run, observe=[*config.observables, *mixed])
    last = data.isel(time=-1, track=0, stimulus=0)
    end = {name: value.item() for name, value in last.items() if not value.ndim}
    assert end["offset_mse"] == pytest.approx(0.107, abs=5e-4)
    for name in NAMES:
        assert end[f"{name}_mean"] == pytest.approx(3.1 + end["offset_mean"], abs=1e-5)
        assert end[f"{name}_variance"] == pytest.approx(end["offset_mse"], rel=1e-3)
        assert end[f"{name}_mean_se"] == pytest.approx(end["offset_mean_se"], rel=1e-3)
        assert end[f"{name}_variance_se"] == pytest.approx(end["offset_mse_se"], rel=1e-2)
    assert end["degrees_mean"] == pytest.approx(np.degrees(end["angle_mean"]), rel=1e-5)
    assert [note.split()[0] for note in sorted(notes_of(data))] == ["'far'", "'square'"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("cue", [0.0, 3.1])
def test_a_position_keeps_the_turns_that_it_makes(cue, monkeypatch):
    """The cloud goes twice round the ring, and ends wider than the ring."""
    config = cued(cue=cue, eps=0.3, run__duration=150, run__record_every=5, run__noise_from=-1)
    model = replace(config.model, velocity=0.08)
    run = replace(config.run, trials=600, keep_paths=600)
    data = nf.simulate(model, run, observe=config.observables)
    paths = data["place"].values
    straddled = np.ptp(paths[:, 0]) > 3
    centre = np.median(paths[:, 0])
    paths = paths - TURN * np.round((paths[:, :1] - centre) / TURN)
    assert straddled == (cue > 0)
    assert np.nanvar(paths[:, -1]) > 5 and abs(np.nanmean(paths[:, -1] - paths[:, 0])) > 10
    np.testing.assert_allclose(data["place_variance"], np.nanvar(paths, 0, ddof=1), rtol=1e-4)
    turns = (data["place_mean"].values - np.nanmean(paths, 0)) / TURN
    np.testing.assert_allclose(turns, np.round(turns[0]), atol=1e-5)
    for record in range(5):
        at = data.isel(time=record)
        mean, variance = least_squares(at["angle"].values / TURN)
        assert abs(wrap(at["angle_mean"] - TURN * mean, TURN)) < at["angle_mean_se"] / 2
        assert abs(at["angle_variance"] - TURN**2 * variance) < at["angle_variance_se"] / 2
    assert any(note.startswith("'angle' is an angle") for note in notes_of(data))
    assert not any(note.startswith("'place' is an angle") for note in notes_of(data))

    monkeypatch.setattr(recorder, "FEW_VALUES", 0)  # so that JAX reduces the readings
    in_blocks = nf.simulate(model, replace(run, block=64), observe=config.observables)
    for name in (f"{name}_{end}" for name in NAMES for end in ENDS):
        np.testing.assert_allclose(in_blocks[name][:12], data[name][:12], rtol=1e-3, atol=1e-4)


def assert_as_turned(data, turned, names, errors=0.0):
    """Compare a run on the seam with the same run at 0, within so many standard errors."""
    for name in names:
        lag = wrap(data[f"{name}_mean"] - turned[f"{name}_mean"] - 3.1, TURN)
        assert (abs(lag) < 4 * data[f"{name}_mean_se"] + 4 * turned[f"{name}_mean_se"]).all()
        error = np.hypot(data[f"{name}_variance_se"], turned[f"{name}_variance_se"])
        assert (abs(data[f"{name}_variance"] - turned[f"{name}_variance"]) < 4 * error).all()
        np.testing.assert_allclose(data[f"{name}_mean_se"], turned[f"{name}_mean_se"], rtol=errors)


@pytest.mark.slow
def test_multilevel_keeps_its_gain_on_the_seam():
    settings = {"run__estimator": "multilevel", "run__path": "grid", "run__dt": 0.01}
    data, turned = (nf.run_config(cued(cue=cue, run__trials=256, **settings)) for cue in (3.1, 0))
    assert data.attrs["estimator"].startswith("Multilevel")
    assert_as_turned(data, turned, NAMES[:2], errors=0.5)
    plain_error = np.sqrt(data["angle_variance"] / 256)
    assert (data["angle_mean_se"] < 0.8 * plain_error).all()


@pytest.mark.slow
def test_splitting_weighs_angles_on_the_seam():
    def split(cue):
        config = cued(cue=cue, run__estimator="splitting", run__trials=8192)
        strayed = nf.Event("strayed", "sin(position - cue) > 0.95", parameters={"cue": cue})
        return nf.simulate(config.model, config.run, observe=[*config.observables, strayed])

    data = split(3.1)
    assert_as_turned(data, split(0.0), NAMES, errors=0.7)
    assert abs(data["place_variance"][-1] - 0.107) < 4 * data["place_variance_se"][-1] + 0.013


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There is no derivative of peak")
def test_derivatives_on_the_seam():
    data = nf.run_config(cued(), wrt=["cue", "eps"])
    ahead, behind = (nf.run_config(cued(eps=eps)) for eps in (0.101, 0.099))
    for name in NAMES[:2]:
        difference = (ahead[f"{name}_variance"] - behind[f"{name}_variance"]) / 0.002
        np.testing.assert_allclose(data[f"{name}_variance_grad"].sel(wrt="eps"), difference, 0.01)
        np.testing.assert_allclose(data[f"{name}_mean_grad"].sel(wrt="cue"), 1, atol=0.03)

    config = cued()
    ensemble = nf.make_ensemble(
        lambda eps: config.model_at(eps=eps),
        replace(config.run, block=512),
        at=0.1,
        observe=config.observables,
    )
    means, slopes = jax.jvp(lambda eps: ensemble(eps).means, (0.1,), (1.0,))
    assert set(means) >= {"place", "angle_mean"} and not any(" " in name for name in means)
    for name in (f"{name}_{end}" for name in NAMES for end in ENDS):
        np.testing.assert_allclose(means[name], data[name], rtol=1e-3)
    expected = data["angle_variance_grad"].sel(wrt="eps")
    np.testing.assert_allclose(slopes["angle_variance"], expected, rtol=1e-2)
    backward = jax.grad(lambda eps: ensemble(eps).means["angle_variance"][-1])(0.1)
    assert backward == pytest.approx(expected[-1].item(), rel=1e-2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_wide_cloud_moves_as_its_cue_does():
    """A part of its mean's movement comes from the trials that cross the cut."""
    config = cued(eps=0.25, run__duration=30, run__record_every=30, run__trials=4000)
    data = nf.run_config(config, wrt="cue").isel(time=-1, wrt=0)
    assert data["angle_variance"] > 1.5
    assert abs(data["angle_mean_grad"] - 1) < 4 * data["angle_mean_grad_se"]


@pytest.mark.slow
def test_results_that_cannot_be_given_are_declined(tmp_path):
    measures = """measure = [
        { name = "scaled", value = "10*eps*position" },
        { name = "lag", value = "position - x", covariance = true },"""
    (path := tmp_path / "cued.toml").write_text(CUED.read_text().replace("measure = [", measures))
    with pytest.warns(RuntimeWarning):
        data = nf.run_config(nf.load_config(path, {"run.trials": 64}), wrt="eps")
    assert data["scaled_mean_grad"].isnull().all() and data["lag_covariance"].isnull().all()
    assert data["place_mean_grad"].notnull().all()
    assert "period changes with a parameter" in data.attrs["notes"]
    assert "covariance is NaN" in data.attrs["notes"]


@pytest.mark.slow
def test_a_pure_ensemble_warns_of_a_seam():
    config = cued(run__trials=64)
    square = nf.Measure("square", "(position - 3.1)^2")
    ensemble = nf.make_ensemble(config.model, config.run, observe=square)
    for call in (ensemble, jax.jit(ensemble)):
        with pytest.warns(RuntimeWarning, match="'square' uses an angle"):
            jax.block_until_ready(call(ensemble.example))
            jax.effects_barrier()


@pytest.mark.slow
def test_parts_give_the_whole_and_are_drawn_unbroken(nfjax_command, tmp_path):
    command = "run", CUED, "--set", "cue=3.1416", "--set", "run.record_every=0.25", "--out"
    assert nfjax_command(*command, "whole")[0] == 0
    for part in ("1/3", "2/3", "3/3"):
        nfjax_command(*command, "parts", "--part", part)
    assert nfjax_command("merge", "parts")[0] == 0
    whole, parts = (
        xr.load_dataset(tmp_path / folder / "results.nc") for folder in ("whole", "parts")
    )
    for name in (f"{name}_{end}" for name in NAMES for end in ENDS):
        np.testing.assert_allclose(parts[name], whole[name], rtol=1e-5)
    whole["angle_mean"][::2] -= TURN
    (line,) = nf.plot(whole, "angle").axes[0].lines
    assert np.ptp(line.get_ydata()) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("name", "cue"), [("clear", 1.5), ("seam", 3.1)])
def test_stored_angles_are_refused_only_where_they_were_wrong(name, cue, nfjax_command, tmp_path):
    shutil.copytree(ROOT / "tests" / "released" / "936e72c" / "angles" / name, tmp_path / name)
    command = "run", CUED, f"--out={name}", f"--set=cue={cue}", "--set=run.trials=128"
    if name == "seam":
        status, _, error = nfjax_command(*command)
        assert status == 2 and "cannot be mixed" in error
        assert nfjax_command(*command, "--overwrite")[0] == 0
    assert f"Resumed: {128 if name == 'seam' else 64} trials" in nfjax_command(*command)[1]
    stored = xr.load_dataset(tmp_path / name / "results.nc")
    fresh = nf.run_config(cued(cue=cue, run__trials=128))
    for result in (f"{measure}_{end}" for measure in NAMES for end in ENDS):
        np.testing.assert_allclose(stored[result], fresh[result], rtol=1e-4)
