"""The bundled cases against an independent simulator's values."""

import tomllib

import pytest
from helpers import assert_agrees, assert_predicted

import nfjax as nf
from nfjax.config import bundled

EXPECTED = tomllib.loads(bundled.reference().read_text())
PATHS = {
    "smooth-bumps": "modal",
    "double-ring": "grid",
    "one-item": "grid",
    "coupled-fronts": "grid",
}


def test_check_command_passes_every_case(nfjax_command):
    status, printed, _ = nfjax_command("check")
    assert status == 0 and len(EXPECTED) == 7
    for name in EXPECTED:
        assert f"ok     {name} ({PATHS.get(name, 'edges')} path" in printed


def test_check_command_can_fail(nfjax_command, monkeypatch, tmp_path):
    wrong = tmp_path / "wrong.toml"
    wrong.write_text("[wandering-bump]\ntrials = 2000\nmean = [0, 0]\nvariance = [0.6, 0.001]")
    monkeypatch.setattr(bundled, "reference", lambda: wrong)
    status, printed, _ = nfjax_command("check")
    assert status == 1 and "FAILED wandering-bump" in printed


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_case_as_given(name):
    data = nf.run_config(nf.load_config(name))
    assert not data["trials_dead"].any() and not data["trials_diverged"].any()
    for quantity in ("mean", "variance"):
        assert_agrees(data, quantity, *EXPECTED[name][quantity], bias=0.01)
    assert_predicted(data)
