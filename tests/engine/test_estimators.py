"""The multilevel estimator and splitting, against closed forms and long plain runs."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import assert_agrees, bump_model, final, short_run

import nfjax as nf
from nfjax._core.streams import Stream, seed_key
from nfjax.analysis.structure import survey
from nfjax.engine.estimators.coupling import GatheredStream, Gathering
from nfjax.engine.estimators.frames import frames_of

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
RARE = {
    "theta": 0.8,
    "eps": 0.08,
    "run.duration": 20,
    "run.estimator": "splitting",
    "run.theory": "off",
}
EXACT = 8.569e-8


def linear_model(eps=0.3):
    """Each point is an Ornstein-Uhlenbeck process."""
    return nf.Model(nf.Ring(4, 4), [nf.Layer("a", jnp.tanh, 1.0)], noise=nf.Noise(eps, "white"))


def test_unbiased_for_the_step_as_written():
    """The companions' own means and variances are off by many of these errors."""
    run = short_run(dt=0.01, duration=1, trials=400, estimator="multilevel")
    observe = [nf.Measure("point", "at(u, 0)"), nf.Measure("state", "u")]
    data = nf.simulate(linear_model(), run, nf.Untracked(), observe=observe).isel(time=-1)
    exact = {"mean": 0.99**100, "variance": 0.3**2 * 0.01 * (1 - 0.99**200) / (1 - 0.99**2)}
    for name in ("point", "state"):
        for statistic, value in exact.items():
            gaps = (data[f"{name}_{statistic}"] - value) / data[f"{name}_{statistic}_se"]
            assert abs(gaps).max() < 4
    assert data["point_mean_se"] < np.sqrt(exact["variance"] / 400) / 5
    assert data.attrs["estimator"].startswith("Multilevel: 400 trials")


@pytest.mark.slow
def test_gathered_deviates_are_standard_normals_that_follow_the_fine_ones():
    trials, key = np.arange(4000, dtype=np.uint32), seed_key(0)
    fine = sum(Stream(key, trials, jnp.int32(6 + k)).field(0, 12) for k in range(3))
    gathering = Gathering(3, ((12,), (3,)), (0,))
    coarse = GatheredStream(key, trials, jnp.int32(2), gathering, {}, None).field(0, 3)
    np.testing.assert_allclose(np.cov(coarse.T), np.eye(3), atol=4 * (2 / 4000) ** 0.5)
    np.testing.assert_allclose(coarse[:, 1], fine[:, 3:7].sum(axis=1) / 12**0.5, atol=1e-5)


def test_frames_hold_a_line_s_noise_still_in_space():
    noise = nf.Noise(0.1, lambda x: 0.5 + jnp.cos(x) + 0.3 * jnp.cos(2.3 * x))
    checked = survey(nf.Model(nf.Line(20, 200), [nf.Layer("a", jnp.tanh, 0.0)], noise=noise))
    (frame,) = frames_of(checked, checked.noises).values()
    np.testing.assert_allclose(frame.wavenumbers, [0, 1, 2.3], atol=1e-6)
    np.testing.assert_allclose(frame.sizes**2, [0.5, 1, 0.3], atol=1e-6)
    np.testing.assert_allclose(frame.mixing @ frame.mixing.T, np.eye(6), atol=1e-9)


@pytest.mark.slow
def test_resumes_merges_and_stops_at_its_target(nfjax_command, tmp_path):
    def run(folder, trials, *more):
        changes = "run.estimator=multilevel", "run.duration=2", "run.theory=off", "run.block=100"
        settings = (f"--set={one}" for one in (*changes, f"run.trials={trials}"))
        return nfjax_command("run", "wandering-bump", *settings, "--out", folder, *more)

    assert "worth" in run("whole", 400)[1]
    run("parts", 400, "--part=2/2"), run("parts", 400, "--part=1/2")
    assert nfjax_command("merge", "parts")[0] == 0
    whole, parts = (xr.load_dataset(tmp_path / one / "results.nc") for one in ("whole", "parts"))
    xr.testing.assert_allclose(whole, parts, rtol=1e-3, atol=1e-6)
    assert "Resumed: 400 trials" in run("whole", 10**6, "--set=run.target_se=0.01")[1]
    data = xr.load_dataset(tmp_path / "whole" / "results.nc")
    value, error = final(data, "variance")
    assert error <= 0.01 * value and data["trials_alive"][-1, 0] < 5000


@pytest.mark.parametrize(
    ("model", "trials", "reason"),
    [(bump_model(), 8, "needs 32 trials"), (bump_model(eps=0), 64, "do not differ")],
)
@pytest.mark.slow
def test_falls_back_to_plain_trials(model, trials, reason):
    plain = short_run(trials=trials)
    data = nf.simulate(model, replace(plain, estimator="multilevel"))
    assert reason in data.attrs["estimator"]
    xr.testing.assert_equal(data, nf.simulate(model, plain))


@pytest.mark.slow
def test_phase_equation_follows_a_smooth_bump():
    model, run = bump_model(256, rate=nf.Sigmoid(0.5, 20)), short_run(duration=10, trials=200)
    data = nf.simulate(model, replace(run, estimator="multilevel"))
    plain = nf.simulate(model, replace(run, trials=5000, seed=1))
    assert "phase equation" in data.attrs["estimator"]
    assert final(data, "variance")[1] < final(plain, "variance")[1]
    assert_agrees(data, "variance", *final(plain, "variance"))


SMALL = {"run.duration": 10, "run.theory": "off"}
CALIBRATED = {
    "strong noise": ("wandering-bump", {"eps": 0.3}, "displacement_variance"),
    "pinning": (
        "smooth-bumps",
        {"sigma": 2, "domain.points": 192, "run.dt": 0.05},
        "displacement_variance",
    ),
    "dying": ("extinction", {"eps": 0.14}, "displacement_variance"),
    "event": ("extinction", {"eps": 0.14}, "extinction_reached"),
    "fronts": ("coupled-fronts", {"domain.points": 256, "run.dt": 0.05}, "displacement_variance"),
    "white": ("double-ring", {"N": 120, "M": 1, "run.duration": 100}, "displacement_variance"),
    "recall": (
        "recall",
        {"run.equation": "field", "domain.length": 28.8, "domain.points": 288},
        "recall_mse",
    ),
    "torus": ("torus-bump", {"domain.points": 16, "run.duration": 4}, "displacement_variance"),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CALIBRATED)
def test_estimates_centre_on_a_plain_run_and_scatter_as_their_errors_say(case):
    name, changes, result = CALIBRATED[case]
    config, seeds = nf.load_config(name, SMALL | changes), 30

    def ends(**settings):
        data = nf.simulate(
            config.model, replace(config.run, **settings), config.track, observe=config.observables
        )
        return [data[result + end].isel(time=-1).values.item(0) for end in ("", "_se")]

    values, errors = np.transpose(
        [ends(trials=200, seed=k, estimator="multilevel") for k in range(seeds)]
    )
    plain, plain_error = ends(trials=30_000, seed=seeds)
    assert abs(values.mean() - plain) < 4 * np.hypot(plain_error, values.std(ddof=1) / seeds**0.5)
    # Each seed has its own levels, so each is judged by its own error.
    scores = (values - np.average(values, weights=errors**-2)) / errors
    assert abs(scores.std(ddof=1) - 1) < 4 / np.sqrt(2 * (seeds - 1))
    assert np.median(errors) < 0.8 * plain_error * np.sqrt(30_000 / 200)
    print(f"{case}: scatter over stated error {scores.std(ddof=1):.2f}")


SHORT = {"run.duration": 4, "run.record_every": 2}
COMBINED = {
    "phases": ("coupled-bumps", SHORT | {"run.equation": "phases"}, "eps"),
    "interfaces": ("recall", SHORT | {"N": 3}, "eps"),
    "shared and float64": (
        "smooth-bumps",
        SHORT | {"noise.shared": 1, "run.precision": "float64", "track.layers": "b"},
        (),
    ),
    "stimuli": ("distractor", {"run.duration": 8, "run.record_every": 2}, ()),
    "delay": (
        "delayed-front",
        SHORT
        | {
            "run.settle": 1,
            "noise.amplitude": "0.1*u",
            "noise.correlation": "exp(-x^2)",
            "noise.calculus": "stratonovich",
        },
        (),
    ),
    "coloured and early": (
        "orientation-ring",
        SHORT | {"run.settle": 10, "run.noise_from": -2},
        (),
    ),
    "plastic spikes": (
        "plastic-spikes",
        {"spikes.counts": "gaussian", "run.duration": 0.4, "run.settle": 1},
        (),
    ),
    "interval": ("selection", {"run.duration": 60}, ()),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", COMBINED)
def test_other_features_agree_with_plain_trials(case):
    name, changes, wrt = COMBINED[case]
    data, plain = (
        nf.run_config(nf.load_config(name, changes | {"run.theory": "off"} | more), wrt).isel(
            time=-1
        )
        for more in (
            {"run.estimator": "multilevel", "run.trials": 300},
            {"run.trials": 3000, "run.seed": 7},
        )
    )
    print(case, data.attrs["estimator"])
    names = [one for one in data if f"{one}_se" in data and "density" not in one]
    for one in names:
        allowed = 4.5 * np.hypot(data[f"{one}_se"], plain[f"{one}_se"]) + 1e-6 * abs(plain[one])
        assert (abs(data[one] - plain[one]) <= allowed).all(), one
    assert names


@pytest.mark.slow
def test_multilevel_derivatives():
    changes = SMALL | {"run.trials": 200, "run.estimator": "multilevel"}
    data = nf.run_config(nf.load_config("wandering-bump", changes), wrt=["eps", "theta"])
    changes |= {"run.trials": 100_000, "run.estimator": "plain", "run.seed": 5}
    plain = nf.run_config(nf.load_config("wandering-bump", changes), wrt=["eps", "theta"])
    name = "displacement_variance_grad"
    value, error, other, other_error = (
        one[name + end][-1] for one in (data, plain) for end in ("", "_se")
    )
    assert (abs(value - other) < 4 * np.hypot(error, other_error)).all()
    assert (error < other_error * np.sqrt(100_000 / 200) / 3).all()


@pytest.mark.parametrize("trials", [8192, 2**17])
@pytest.mark.slow
def test_splitting_finds_a_rare_extinction(trials):
    end = nf.run_config(nf.load_config("extinction", RARE | {"run.trials": trials})).isel(time=-1)
    share, error = (end[f"extinction_reached{one}"].item() for one in ("", "_se"))
    assert abs(share - EXACT) < 4 * error and error < 16 * EXACT / np.sqrt(trials)
    assert end["trials_alive"] == trials


@pytest.mark.slow
def test_splitting_leaves_the_other_statistics_right():
    run, hop = short_run(duration=4, trials=8000), [nf.Event("hop", "abs(position) > 0.5")]
    plain = nf.simulate(bump_model(), replace(run, trials=100_000), observe=hop)
    data = nf.simulate(bump_model(), replace(run, estimator="splitting", seed=1), observe=hop)
    for name in ("displacement_variance", "hop_reached", "hop_time_mean"):
        error = np.hypot(data[f"{name}_se"][-1], plain[f"{name}_se"][-1])
        assert abs(data[name][-1] - plain[name][-1]) < 4 * error
    assert data["hop_reached_se"][-1] < plain["hop_reached_se"][-1] * np.sqrt(100_000 / 8000) / 2


@pytest.mark.parametrize(
    ("when", "changes", "message"),
    [
        ("(position > 1)*(t > 1)", {}, "one inequality"),
        ("position > 1", {"trials": 100}, "at least 1,024"),
        ("position > 1", {"keep_paths": 2}, "no kept trials"),
    ],
)
def test_splitting_refuses_what_it_cannot_estimate(when, changes, message):
    run = short_run(**{"trials": 2048, "estimator": "splitting"} | changes)
    with pytest.raises(nf.InputError, match=message):
        nf.plan(bump_model(), run, observe=[nf.Event("far", when)])


def test_signs_have_the_law_of_white_noise():
    run = short_run(
        dt=0.01, duration=1, record_every=0.01, trials=4000, keep_paths=4, increments="signs"
    )
    data = nf.simulate(linear_model(), run, nf.Untracked(), observe=[nf.Measure("state", "u")])
    np.testing.assert_allclose(abs(data["state"][:, 1] - 0.99), 0.03, rtol=1e-4)
    exact = 0.3**2 * 0.01 * (1 - 0.99**200) / (1 - 0.99**2)
    assert (abs(data["state_variance"][-1] - exact) < 4 * data["state_variance_se"][-1]).all()


@pytest.mark.parametrize("growth", [0, 3])
@pytest.mark.mostly_slow
def test_fewer_points_give_the_whole_grid_s_sums(growth):
    """A bump that outgrows the plan must set off the guard."""
    model = bump_model(
        640, rate=nf.Sigmoid(0.5, 10), noise=nf.Noise(lambda u, x, t: 0.1 + growth * t, jnp.cos)
    )
    run = short_run(keep_paths=8)
    assert 0 < nf.plan(model, run).structure.quadrature < 200
    few, whole = (
        nf.simulate(model, replace(run, path=one))["displacement"] for one in ("modal", "grid")
    )
    np.testing.assert_allclose(few, whole, atol=1e-5 * (1 + 3 * growth))


def test_a_rate_with_a_kink_keeps_its_whole_grid():
    model = bump_model(640, rate=lambda u: jnp.minimum(nf.Sigmoid(0.5, 4)(u), 0.9999))
    assert not nf.plan(model, short_run()).structure.quadrature
