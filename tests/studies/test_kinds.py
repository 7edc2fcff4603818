import numpy as np
import pytest

import nfjax as nf
from nfjax.config import bundled
from nfjax.config.load import experiment_at
from nfjax.observe.information import information
from nfjax.studies.job import make_job
from nfjax.studies.kinds import KINDS
from nfjax.studies.kinds.kind import Study
from nfjax.theory.papers import items, multilayer

RING = {"N": 100, "M": 1, "b": 0, "run.dt": 1, "run.settle": 200, "run.theory": "off"}
BRIEF = {"run.duration": 10, "run.record_every": 10}


def run_kind(kind, source, changes, **more):
    config = nf.load_config(source, changes)
    (point,) = make_job(lambda _: experiment_at(config, {}), {}).points
    return KINDS[kind].run(Study(lambda: point, None, None, 0, None, (), 1, 1, False, **more))


def test_turned_trials_give_the_information_of_a_pattern_at_those_places():
    changes = RING | BRIEF | {"sigma": 0, "run.trials": 20}
    found = run_kind("information", "multibump", changes, ranges={"ring": 100, "none": 0})
    rates = found["activity"].sel(range="none").values[0]
    turned = np.array([np.roll(rates, 5 * place) for place in range(1, 21)])
    np.testing.assert_allclose(found["activity"].sel(range="ring"), turned, atol=1e-9)
    expected = information(turned, np.arange(20), 0)["bits"]
    assert expected > 1 and found["bits"].values == pytest.approx([expected, 0], abs=0.01)


@pytest.mark.slow
def test_information_says_why_it_has_no_prediction():
    changes = RING | BRIEF | {"sigma": 20, "run.trials": 20, "run.theory": "layers"}
    found = run_kind("information", "multibump", changes, ranges={"ring": 100})
    assert "theory_bits" not in found and "noise is too strong" in found.notes["theory"]


@pytest.mark.slow
def test_in_rate_form_the_information_is_that_of_the_state():
    form = {f"layer.{name}.form": "rate" for name in ("left", "right")}
    steep = {f"layer.{name}.rate": "2*maximum(u, 0)" for name in ("left", "right")}
    changes = RING | BRIEF | form | steep | {"sigma": 0, "run.trials": 20, "run.keep_fields": 1}
    found = run_kind("information", "multibump", changes, ranges={"none": 0})
    state = nf.run_config(nf.load_config("multibump", changes))["field"][0, -1, 0]
    np.testing.assert_allclose(found["activity"][0, 0], state, atol=1e-5)


@pytest.mark.parametrize(
    "change", [{"layer.left.input": "1 + 0.1*cos(2*pi*x/N)"}, {"disorder.amplitude": 0.001}]
)
def test_trials_are_not_turned_on_a_ring_that_varies(change):
    with pytest.raises(nf.InputError, match="the same everywhere"):
        run_kind("information", "multibump", RING | BRIEF | change, ranges={"ring": 100})


def test_the_phase_equation_shadows_the_trials_of_an_ensemble():
    changes = BRIEF | {"run.trials": 32, "run.keep_paths": 32, "run.theory": "off"}
    found = run_kind("shadow", "wandering-bump", changes).isel(time=-1, track=0)
    plain = nf.run_config(nf.load_config("wandering-bump", changes))["displacement"][:, -1, 0]
    np.testing.assert_allclose(found["field"], plain, atol=1e-5)
    assert (found["field"] - found["phases"]).std() < 0.2 * found["field"].std()


def test_the_double_bump_of_the_phase_diagram_is_the_steady_state():
    changes = {"scale": 1, "w12": 0.1, "w21": 0.3, "theta": 1.1}
    model = nf.load_config(bundled.folder() / "models/bump-pair.toml", changes).model
    found = multilayer.pair(1.1, 0.1, 0.3)["half_width"][1]
    np.testing.assert_allclose(found, nf.steady_state(model).width / 2, atol=1e-3)
    assert np.isnan(multilayer.pair(1.1, 0, 0.3)["half_width"][1]).all()


def test_the_packed_pattern_crosses_threshold_at_its_edges():
    h = items.lattice(0.25, 2, 360 / items.capacity(0.25, 2)["capacity"])["half_width"]
    assert (
        items.packed(0.25, 2, h)["u"] == pytest.approx(0.25)
        and items.packed(0.25, 2, 0)["u"] > 0.25
    )
