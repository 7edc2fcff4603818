"""Steep functions have gradients however they are spelled, and a NaN comes with its reason."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FAULTS, bump_model, short_run

import nfjax as nf
from nfjax.config.formulas.formula import compile_formula
from nfjax.model.functions import evaluate

U = np.linspace(-8, 8, 64)


def logistic(z):
    return (1 + np.tanh(z / 2)) / 2


def bell(z):
    return logistic(z) * logistic(-z)


SPELLINGS = {
    "1/(1 + exp(-g*u))": lambda z: bell(z),
    "(1 + exp(-g*u))^(-1)": lambda z: bell(z),
    "1 - 1/(1 + e^(g*u))": lambda z: bell(z),
    "(1 + tanh(g*u/2))/2": lambda z: bell(z),
    "1/cosh(g*u/2)^2": lambda z: -4 * bell(z) * np.tanh(z / 2),
    "sech(g*u/2)^2": lambda z: -4 * bell(z) * np.tanh(z / 2),
    "where(u > 0, sqrt(g*u), 0)": lambda z: (z > 0) / (2 * np.sqrt(abs(z))),
    "relu(g*u)^0.5": lambda z: (z > 0) / (2 * np.sqrt(abs(z))),
    "where(u > 0, exp(-1/(g*u)), 0)": lambda z: (z > 0) * np.exp(-1 / abs(z)) / z**2,
    "g*u/(1 - exp(-g*u))": lambda z: np.where(
        z < -50, 0, (1 - (1 + z) * np.exp(-z)) / np.expm1(-z) ** 2
    ),
}


@pytest.mark.parametrize("text", SPELLINGS)
def test_a_steep_function_has_its_slope_everywhere(text):
    def total(g, u):
        return evaluate(compile_formula(text, {"g": g}, "u"), u).sum()

    expected, u = SPELLINGS[text](30 * U), jnp.asarray(U, jnp.float32)
    by_gain, by_u = jax.jit(jax.grad(total, (0, 1)))(jnp.float32(30), u)
    np.testing.assert_allclose(by_u, 30 * expected, 1e-3, 1e-5)
    assert by_gain == pytest.approx(expected @ U, rel=1e-3, abs=1e-6)


@pytest.mark.slow
def test_a_steep_sigmoid_in_a_config_has_its_gradient():
    data = nf.run_config(nf.load_config(FAULTS / "steep-sigmoid.toml"), "theta")
    assert data["displacement_variance_grad"][-1].item() == pytest.approx(0.01177, abs=1e-5)


@pytest.mark.slow
def test_a_steep_sigmoid_in_python_has_its_gradient_in_reverse():
    def slope(rate):
        ensemble = nf.make_ensemble(lambda at: bump_model(rate=rate(at)), short_run(), at=0.5)
        return jax.grad(lambda at: ensemble(at).variance[-1, 0])(0.5).item()

    spelled = slope(lambda theta: lambda u: 1 / (1 + jnp.exp(-60 * (u - theta))))
    assert spelled == pytest.approx(slope(lambda theta: nf.Sigmoid(theta, 60.0)), rel=1e-3)


@pytest.mark.slow
def test_a_gradient_that_overflows_says_so(nfjax_command):
    # So steep a rate makes the steps a chaotic map, with a bounded u.
    changes = [
        "layer.a.rate=sin(1e5*u*theta)",
        "run.trials=4",
        "track.floor=1e-9",
        "run.check_step=false",
    ]
    flags = (f"--set={one}" for one in changes)
    _, printed, warned = nfjax_command("run", FAULTS / "steep-sigmoid.toml", "--wrt=theta", *flags)
    assert "derivative by theta is NaN, because it overflows in 4 live trials" in warned
    assert "nan" not in printed
