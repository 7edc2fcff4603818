"""No result of the engine depends on the units of u, x and t."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FAULTS, assert_agrees

import nfjax as nf

RATES = {
    "step": '{ kind = "heaviside", threshold = "0.5*U" }',
    "sigmoid": '{ kind = "sigmoid", threshold = "0.5*U", gain = "6/U" }',
}
COMMON = """
parameters = {{ U = 1, X = 1, T = 1 }}
domain = {{ {domain} }}
layer = [{{ name = "a", tau = "T", rate = {rate}, {layer} }}]
connection = [{{ from = "a", to = "a", kernel = "U*{kernel}" }}]
noise = {{ {noise} }}
{rest}
[run]
dt = "0.05*T"
settle = "T"
duration = "2*T"
record_every = "T"
trials = 6
keep_paths = 6
theory = "off"
"""
BUMP = {
    "domain": 'kind = "ring", length = "2*pi*X", points = 32',
    "rate": RATES["step"],
    "layer": 'initial = "1.9*U*cos(x/X - 0.3)"',
    "kernel": "cos(x/X)/X",
    "noise": 'amplitude = "0.2*U*sqrt(T)", correlation = "pi*cos(x/X)"',
    "rest": "",
}
ITEMS = {
    "domain": 'kind = "ring", length = "8*pi*X", points = 256',
    "rate": RATES["step"],
    "layer": "initial = 0",
    "kernel": "4*(1 - abs(x/X))*exp(-abs(x/X))/X",
    "rest": 'item = [{ position = "-3*X", count = 2, spacing = "6*X" }]',
}
MODELS = {
    "edges": {"rest": 'drive = { velocity = "0.2*X/T" }'},
    "modal": {"rate": RATES["sigmoid"]},
    "linear rate": {
        "rate": '{ kind = "relu" }',
        "layer": 'initial = "U*cos(x/X)", input = "U"',
        "kernel": "(-10 + 5*cos(x/X))/(2*pi*X*U)",
        "noise": 'amplitude = "0.1*U*sqrt(T*X)", correlation = "white"',
    },
    "front": {
        "domain": 'kind = "line", length = "12*X", points = 48',
        "layer": 'initial = "U/(1 + exp(2*x/X))"',
        "kernel": "0.8*exp(-(x/X)^2)/X",
        "noise": 'amplitude = "0.2*u*sqrt(T)", correlation = "exp(-(x/X)^2)"',
        "rest": 'track = { kind = "front" }',
    },
    "torus": {
        "domain": 'kind = "torus", length = "2*pi*X", points = 12',
        "layer": 'initial = "2*U*(cos(x/X) + cos(y/X))"',
        "kernel": "0.2*(cos(x/X) + cos(y/X))/X^2",
        "noise": 'amplitude = "0.2*U*sqrt(T)", correlation = "cos(x/X) + cos(y/X)"',
    },
    "items": ITEMS,
    "interfaces": ITEMS,
}


def rescalings(name, seed):
    """The extremes, and then random ones."""
    powers = [(-12, 12, -12), (12, -12, 12), (-12, -12, 12), (12, 12, -12)]
    powers += np.random.default_rng(seed).uniform(-12, 12, (2, 3)).tolist()
    # A kernel on a torus has the unit U/X^2, and float32 ends at 1e38.
    return [
        {"U": 10.0**u, "X": 10.0 ** (x / (1 + (name == "torus"))), "T": 10.0**t}
        for u, x, t in powers
    ]


def config_of(name, tmp_path, units):
    (tmp_path / "model.toml").write_text(COMMON.format(**BUMP | MODELS[name]))
    equation = {"run.equation": name} if name == "interfaces" else {}
    return nf.load_config(tmp_path / "model.toml", units | equation)


@pytest.mark.parametrize(("seed", "name"), list(enumerate(MODELS)))
@pytest.mark.slow
def test_trials_are_the_same_in_any_units(seed, name, tmp_path):
    plain = nf.run_config(config_of(name, tmp_path, {}))
    assert np.abs(plain["displacement"]).max() > 0.03
    for units in rescalings(name, seed):
        data = nf.run_config(config_of(name, tmp_path, units))
        paths = data["displacement"].values / units["X"]
        np.testing.assert_allclose(paths, plain["displacement"], 0, 1e-4, err_msg=str(units))
        assert data.attrs["engine_reason"] == plain.attrs["engine_reason"]
        assert data.attrs["notes"] == plain.attrs["notes"]


@pytest.mark.slow
def test_a_pure_ensemble_has_its_errors_in_any_units(tmp_path):
    found = []
    for unit in (1.0, 1e-12, 1e12):
        config = config_of("edges", tmp_path, dict.fromkeys("UXT", unit))
        ensemble = nf.make_ensemble(lambda u, c=config: c.model_at(U=u), config.run, at=unit)
        found.append(ensemble(unit).variance_se[-1] / unit**2)
    np.testing.assert_allclose(found[1:], [found[0]] * 2, 1e-3)


def test_a_bump_in_amperes_diffuses_as_any_other():
    data = nf.run_config(nf.load_config(FAULTS / "tiny-units.toml", {"run.theory": "off"}))
    assert_agrees(data, "variance", 0.1**2 * np.pi * 10 / (2 + np.sqrt(3)))


def growing(rate, unit):
    layer = nf.Layer("a", rate, lambda x: unit * jnp.cos(x))
    model = nf.Model(nf.Ring(2 * np.pi, 16), [layer], [nf.Connection("a", "a", jnp.cos)])
    run = nf.Run(dt=0.05, duration=15, record_every=0.5, trials=1, theory="off")
    return nf.simulate(model, run)["trials_diverged"].values[:, 0]


@pytest.mark.slow
def test_divergence_is_judged_by_the_models_own_scale():
    plain = growing(lambda u: u, 1.0)
    assert 0 < plain.sum() < len(plain)
    for unit in (1e-12, 1e12):
        np.testing.assert_array_equal(growing(lambda u: u, unit), plain)
    assert not growing(lambda u: u - u**3, 1e-9).any()
