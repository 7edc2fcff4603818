"""What a fit says of its data and its bounds."""

import json

import numpy as np
import pytest

import nfjax as nf
from nfjax.studies.fitting.bounds import bound_notes
from nfjax.studies.fitting.descent import descend

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
TIMES = np.array([10, 20, 40])
# The bump's variance grows at the rate pi * (eps / amplitude)^2.
CURVE = {"time": TIMES, "variance": np.pi * (0.2 / 1.931852) ** 2 * TIMES}


def test_the_command_reports_columns_and_rows(nfjax_command, tmp_path):
    errors = np.random.default_rng(0).normal(0, 0.3, 60)
    lines = ["# a pilot", "miss,delay", *(f"{error},10" for error in errors), "NA,10"]
    (tmp_path / "seen.csv").write_text("\n".join(lines))
    settings = "data=seen.csv", "source=theory", "columns.error=1", "parameters.eps=[0.01,90]"
    status, printed, _ = nfjax_command(
        "fit", "wandering-bump", "--out=out", *(f"--set=fit.{setting}" for setting in settings)
    )
    assert status == 0
    printed = " ".join(printed.split())
    assert "Columns used: error = miss, delay." in printed
    assert "Rows: 63 in all; 60 used; 1 skipped with a missing value for miss;" in printed
    assert "bound" not in printed
    record = json.loads((tmp_path / "out/fit.json").read_text())
    assert record["columns"] == {"error": "miss", "delay": "delay"}
    assert record["rows"]["skipped"] == {"a missing value for miss": [63]}
    eps = 1.931852 * np.sqrt(np.mean(errors**2) / (10 * np.pi))
    assert record["parameters"]["eps"] == pytest.approx(eps, rel=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("lowest", "held"), [(0.01, False), (0.25, True)])
def test_a_curve_reports_its_rows_and_a_bound_that_holds(lowest, held):
    changes = {"eps": 0.3, "fit.parameters.eps": [lowest, 90], "fit.source": "theory"}
    fit = nf.fit(nf.load_config("wandering-bump", changes), data=CURVE)
    assert fit.columns == {"time": "time", "variance": "variance"}
    assert fit.rows == {"total": 3, "used": 3, "skipped": {}, "not_data": {}}
    assert ("eps is at a bound." in fit.notes) == held


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("minimum", "held"), [(0.1, False), (-0.1, True), (101, True)])
def test_a_bound_is_noted_only_if_the_minimum_lies_beyond_it(minimum, held):
    def loss(vector):
        return float((vector[0] - minimum) ** 2), 2 * (vector - minimum)

    bounds = np.array([[0.0], [100.0]])
    descent = descend(loss, np.ones(1), bounds, 60, None, lambda *_: None)
    assert bool(bound_notes(["w"], bounds, descent, None, lambda at: loss(at)[0])) == held
