"""Items: their tracker, the interface equations and their theory."""

import json
import re
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import short_run
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import erf

import nfjax as nf
from nfjax.observe.trackers.intervals import count_bumps, nearest_bumps
from nfjax.studies.recall_task import lowest_point
from nfjax.theory.papers import items as paper

LENGTH = 28.8
SMALL = {"domain.length": LENGTH, "domain.points": 576, "run.theory": "off"}


def _hat(x):
    return 2 * (1 - jnp.abs(x)) * jnp.exp(-jnp.abs(x))


def _gaussians(x):
    return 2 * jnp.exp(-(x**2)) - jnp.exp(-(x**2) / 4)


def _correlation(x):
    return jnp.cos(paper.OMEGA * x)


def ring(*places, kernel=_hat, eps=0.0, **layer):
    return nf.Model(
        nf.Ring(LENGTH, 576),
        [nf.Layer("a", nf.Heaviside(0.25), **{"initial": 0} | layer)],
        [nf.Connection("a", "a", kernel, averaged=True)],
        nf.Noise(eps, _correlation),
        items=[nf.Item("a", place) for place in places],
    )


def end_of(model, equation, **changes):
    settings = {"dt": 0.05, "duration": 30, "record_every": 30, "trials": 1} | changes
    return nf.simulate(model, short_run(equation=equation, **settings)).isel(time=-1)


@settings(max_examples=40)
@given(st.lists(st.booleans(), min_size=12, max_size=12), st.integers(-30, 30))
def test_nearest_bump_matches_a_plain_walk(active, cell):
    excess = jnp.where(jnp.array([active]), 1.0, -1.0)
    found = nearest_bumps(excess, jnp.array([[cell]]))
    assert count_bumps(excess)[0] == sum(a and not active[k - 1] for k, a in enumerate(active))
    assert found.exists[0, 0] == (any(active) and not all(active))
    if found.exists[0, 0]:
        low = high = next(
            cell + k * s for k in range(12) for s in (1, -1) if active[(cell + k * s) % 12]
        )
        while active[(low - 1) % 12]:
            low -= 1
        while active[(high + 1) % 12]:
            high += 1
        assert found.centre[0, 0] == (low + high) / 2 - cell
        assert found.half_width[0, 0] == (high - low + 1) / 2


@pytest.mark.parametrize(
    "equation",
    [
        "field",
        *(
            pytest.param(one, marks=pytest.mark.slow)
            for one in ("interfaces", "exact-interfaces", "centroids")
        ),
    ],
)
@pytest.mark.slow
def test_items_merge_across_the_seam(equation):
    end = end_of(ring(13.4, -13.8, 0.0), equation)
    assert end["error_mean"].values == pytest.approx([0.8, -0.8, 0], abs=0.01)
    assert end["bump_count"].item() == 2
    assert (end["merged_fraction"], end["annihilated_fraction"]) == pytest.approx((2 / 3, 0))


@pytest.mark.slow
@pytest.mark.parametrize("equation", ["field", "interfaces", "exact-interfaces"])
def test_an_annihilated_item_passes_to_the_nearest_bump(equation):
    end = end_of(ring(-3.55, 0.0, 3.65), equation)
    places = end["error_mean"].values + np.array([-3.55, 0, 3.65])
    assert places[1] == pytest.approx(places[0], abs=1e-4) and places[0] < -3.55
    assert end["bump_count"].item() == 2
    assert (end["merged_fraction"], end["annihilated_fraction"]) == pytest.approx((0, 1 / 3))


@pytest.mark.slow
def test_exact_slopes_follow_the_field_for_another_kernel():
    model = ring(-2.0, 1.7, 9.0, kernel=_gaussians, tau=2.0, input=0.05, initial=0.05)
    field, exact = (end_of(model, one) for one in ("field", "exact-interfaces"))
    assert abs(field["error_mean"][0]) > 0.5
    for name in ("error_mean", "half_width_mean"):
        assert exact[name].values == pytest.approx(field[name].values, abs=0.01)


@pytest.mark.slow
def test_field_and_interfaces_feel_the_same_items_and_noise():
    model = ring("random", eps=0.05)
    field, edges = (end_of(model, one, trials=24, keep_paths=24) for one in ("field", "interfaces"))
    assert edges["target"].values == pytest.approx(field["target"].values, abs=1e-4)
    assert np.corrcoef(field["error"][:, 0], edges["error"][:, 0])[0, 1] > 0.99
    again = end_of(model, "interfaces", trials=24, keep_paths=24, block=5, record_every=1)
    assert again["error"].values == pytest.approx(edges["error"].values, abs=1e-5)


@pytest.mark.slow
def test_items_without_a_bump_are_counted_as_dead():
    model = ring(13.4, -13.8, 0.0, input=lambda x, t: -3.0 * (t > 1))
    with pytest.warns(RuntimeWarning, match="died"):
        end = end_of(model, "field")
    assert (end["trials_dead"] == 1).all() and np.isnan(end["recall_mse"])
    assert end["annihilated_fraction"] == 1


@pytest.mark.parametrize(
    ("strength", "expected"),
    [
        (1, (1.076646, -0.236174, 1.195383e-3, 1.218065)),
        (2, (1.630843, -0.159525, 6.771396e-4, 1.695834)),
        (5, (2.249878, -0.074865, 1.921522e-4, 2.275159)),
        (10, (2.684820, -0.039877, 6.114954e-5, 2.697379)),
    ],
)
def test_theory_gives_the_reference_values(strength, expected):
    theory, form = nf.predict(nf.load_config("recall", {"A": strength}).model).items, paper.bump
    names = "half_width", "width_eigenvalue", "variance_rate", "merge_distance"
    assert [getattr(theory, name)[0] for name in names] == pytest.approx(expected, rel=1e-4)
    assert [form(0.25, strength, 0.03)[name] for name in names] == pytest.approx(expected, rel=2e-5)


@pytest.mark.slow
def test_a_kernels_corner_raises_the_variance_as_the_root_of_the_noise():
    weak = SMALL | {"A": 1, "eps": 0.0005, "N": 1, "domain.points": 4096, "item.1.position": 0}
    weak |= {"run.dt": 0.05, "run.duration": 50, "run.record_every": 10, "run.trials": 128}
    field, edges = (
        nf.run_config(nf.load_config("recall", weak | {"run.keep_paths": 128, "run.equation": one}))
        .error.isel(time=slice(1, None))
        .diff("time")
        ** 2
        for one in ("field", "interfaces")
    )
    gaps = ((field - edges) / edges.mean()).mean("time").values.ravel()
    excess = paper.corner(0.25, 1, 0.0005)["excess"]
    # The next order is eps/theta.
    allowed = 4 * gaps.std() / np.sqrt(len(gaps)) + 0.0005 / 0.25
    assert abs(gaps.mean() - excess) < allowed < excess / 2


@pytest.mark.parametrize("config", ["recall", "one-item"])
def test_the_theory_has_a_note_on_a_corner_with_or_without_items(config):
    notes = " ".join(nf.predict(nf.load_config(config, {"A": 2}).model).notes)
    share = float(re.search(r"has a corner.* up to (\d+)%", notes)[1]) / 100
    # The closed form is a little lower, because it lets the width relax.
    assert 1 < share / paper.corner(0.25, 2, 0.03)["excess"] < 1.15


def test_items_under_a_smooth_kernel_have_a_note_only_if_the_noise_is_strong():
    assert not nf.predict(ring(0.0, kernel=_gaussians, eps=0.08)).notes
    assert "noise is strong" in nf.predict(ring(0.0, kernel=_gaussians, eps=0.4)).notes[0]


def test_capacity_is_that_of_the_infinite_lattice():
    theory = nf.predict(nf.load_config("recall", {"A": 1}).model).items
    assert theory.capacity[0] == paper.capacity(0.25, 1)["capacity"]
    below, above = (
        paper.lattice(0.25, 1, 360 / (theory.stable_capacity[0] + more)) for more in (0, 3)
    )
    assert below["alternating_growth"] < 0 < above["alternating_growth"]
    assert theory.stable_capacity_half_width[0] == pytest.approx(below["half_width"], rel=1e-3)


def test_theory_for_another_kernel():
    def antiderivative(x):
        return np.sqrt(np.pi) * (erf(x) - erf(x / 2))

    width = brentq(lambda s: antiderivative(s) - 0.25, 1, 5)
    merge = brentq(lambda d: antiderivative(d) - antiderivative(d - width), width, 6) / 2
    theory = nf.predict(ring(0.0, kernel=_gaussians)).items
    assert [theory.half_width[0], theory.merge_distance[0]] == pytest.approx(
        [width / 2, merge], 1e-5
    )


@pytest.mark.slow
def test_collocated_items_in_unequal_layers_have_the_predicted_error():
    model = nf.Model(
        nf.Ring(LENGTH, 576),
        [nf.Layer("a", nf.Heaviside(0.25), 0), nf.Layer("b", nf.Heaviside(0.25), 0, tau=2)],
        [
            *(nf.Connection(name, name, _hat) for name in "ab"),
            nf.Connection("a", "b", _hat, gain=0.02),
            nf.Connection("b", "a", _hat, gain=0.05),
        ],
        nf.Noise(0.05, _correlation, shared=0.3),
        items=[nf.Item("a", 0.05), nf.Item("b", -0.05)],
    )
    expected = nf.predict(model).items.collocated_error(0.05, 30)
    for equation in ("collocated", "centroids"):
        end = end_of(model, equation, trials=8000).isel(track=0)
        assert abs(end["error_mse"] - expected) < 4 * end["error_mse_se"]


@pytest.mark.slow
def test_recall_command_stores_errors_and_the_best_strength(nfjax_command, tmp_path):
    sets = ["A=[1,8,300]", "run.trials=2000", "run.dt=0.5", "run.record_every=250"]
    status, printed, _ = nfjax_command("run", "recall", *(f"--set={one}" for one in sets))
    assert status == 0 and "The error is least near A" in printed
    data = xr.load_dataset(tmp_path / "results/recall/results.nc")
    assert list(data["track"].values) == ["item 1", "item 2"] and 1 < data["best_A"] < 300
    end = data.sel(A=1, time=500)
    assert end["slots_mse"] == pytest.approx(500 * 1.195383e-3, rel=1e-4)
    assert end["recall_mse"] == pytest.approx(end["error_mse"].mean().item(), rel=1e-3)
    binned = (end["error_density"] * end["error_bin"] ** 2).sum("error_bin") * 0.05
    assert binned.values == pytest.approx(end["error_mse"].values, rel=0.01)
    # Two uniform items start within 2 x0 of each other with probability 4 x0 / 360.
    merged, error = (data[f"merged_fraction{end}"].sel(A=8, time=0) for end in ("", "_se"))
    assert abs(merged - 4 * paper.bump(0.25, 8)["half_width"] / 360) < 4 * error
    document = json.loads(nfjax_command("theory", "recall", "--set", "A=1", "--json")[1])
    assert document["items"]["merge_distance"] == pytest.approx([1.218065], rel=1e-4)


@given(st.floats(1.6, 6), st.floats(0.1, 5))
def test_lowest_point_of_a_parabola(place, curvature):
    values = np.array([8.0, 1, 4, 2, 16])
    assert lowest_point(values, curvature * np.log(values / place) ** 2) == pytest.approx(place)
    assert np.isnan(lowest_point(values, values))


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"A": 0.5}, "no stable bump"),
        ({"item.1.layer": "b"}, "no layer 'b'"),
        ({"domain.kind": "line"}, "need a ring"),
        ({"seeding.position": 1}, "their own places"),
        ({"N": 0}, "item.1.count"),
        ({"connection.1.kernel": "A*(1 - abs(x - 0.1))*exp(-abs(x))"}, "not even"),
        ({"noise.correlation": "white"}, "is white"),
        ({"run.equation": "exact-interfaces"}, "has noise"),
        ({"run.equation": "collocated"}, "share a layer"),
        ({"run.equation": "phases"}, "'phases' does not apply"),
    ],
)
def test_bad_items_are_refused(changes, complaint):
    with pytest.raises(nf.InputError, match=complaint):
        nf.run_config(nf.load_config("recall", SMALL | changes))


@pytest.mark.slow
def test_smooth_items_get_the_general_theory():
    changes = {"layer.a.rate": {"kind": "sigmoid", "threshold": 0.25, "gain": 30}, "N": 1}
    changes |= {"run.equation": "field", "run.theory": "layers", "run.trials": 2000, "eps": 0.003}
    changes |= {"run.duration": 50, "run.settle": 30, "A": 2}
    with warnings.catch_warnings(action="error"):
        end = nf.run_config(nf.load_config("recall", SMALL | changes)).isel(time=-1, track=0)
    gap = end["displacement_variance"] - end["slots_mse"]
    assert abs(gap) < 4 * end["displacement_variance_se"]
