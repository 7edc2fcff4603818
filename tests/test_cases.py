"""The bundled cases against an independent simulator's values."""

import tomllib
from pathlib import Path

import pytest
from helpers import assert_agrees, assert_predicted

import nfjax as nf

EXPECTED = tomllib.loads((Path(__file__).parent / "expected.toml").read_text())
QUICK = {
    "wandering-bump": ("edges", 10000),
    "coupled-bumps": ("edges", 10000),
    "coupled-pulses": ("edges", 10000),
    "smooth-bumps": ("modal", 384),
    "double-ring": ("grid", 128),
    "one-item": ("grid", 96),
    "coupled-fronts": ("grid", 64),
}


def check(name, overrides):
    data = nf.run_config(nf.load_config(name, overrides))
    assert data.attrs["engine_path"] == QUICK[name][0]
    assert not data["trials_dead"].any() and not data["trials_diverged"].any()
    for quantity in ("mean", "variance"):
        assert_agrees(data, quantity, *EXPECTED[name][quantity], bias=0.01)
    return data


@pytest.mark.parametrize("name", EXPECTED)
def test_case_with_few_trials(name):
    check(name, {"run.trials": QUICK[name][1], "run.theory": "off"})


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_case_as_given(name):
    assert_predicted(check(name, {}))
