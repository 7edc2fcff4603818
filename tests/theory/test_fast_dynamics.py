"""The theory of stable models that are much faster than their taus, and of unbounded ones."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FAULTS, bump_model
from scipy.integrate import solve_ivp
from scipy.linalg import eig

import nfjax as nf

RATE = nf.Sigmoid(0.5, 8)


def qif_variance_rate(points=128):
    """From the adjoint null vector of the Jacobian, in NumPy."""
    x = np.linspace(-np.pi, np.pi, points, endpoint=False)
    weights = (5 + 40 * np.cos(x[:, None] - x)) / points

    def slope(t, state):
        u, rate = state.reshape(2, -1)
        return np.append(u**2 + 2 - (np.pi * rate) ** 2 + weights @ rate, 1 / np.pi + 2 * rate * u)

    start = np.append(np.full(points, -0.5), 0.6 + 0.5 * np.cos(x))
    u, rate = solve_ivp(slope, (0, 150), start, rtol=1e-8, atol=1e-10).y[:, -1].reshape(2, -1)
    jacobian = np.block(
        [
            [np.diag(2 * u), weights - np.diag(2 * np.pi**2 * rate)],
            [np.diag(2 * rate), np.diag(2 * u)],
        ]
    )
    values, left = eig(jacobian, left=True, right=False)
    adjoint = left[:, np.abs(values).argmin()].real
    shift = np.fft.irfft(1j * np.arange(points // 2 + 1) * np.fft.rfft([u, rate])).ravel()
    felt = adjoint[:points] / (adjoint @ shift)
    return 0.1**2 * felt @ np.cos(x[:, None] - x) @ felt


def test_a_ring_of_quadratic_neurons_has_a_theory():
    prediction = nf.predict(nf.load_config(FAULTS / "qif-ring.toml").model)
    assert prediction.variance_rate[0] == pytest.approx(qif_variance_rate(), rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "variables",
    [
        pytest.param([nf.Variable("q", lambda s: 5000 * (s.u - s.q))], id="stiff"),
        *(
            pytest.param(
                [
                    nf.Variable("q", lambda s, w=w, d=d: w * s.p - d * (s.q - s.u)),
                    nf.Variable("p", lambda s, w=w, d=d: w * (s.u - s.q) - d * s.p),
                ],
                id=f"frequency {w}",
            )
            for w, d in [(40.0, 1.0), (4.0, 0.1)]
        ),
    ],
)
def test_a_fast_variable_that_only_listens_leaves_the_theory_as_it_is(variables):
    expected = nf.predict(bump_model(rate=RATE)).variance_rate
    prediction = nf.predict(bump_model(rate=RATE, variables=variables))
    np.testing.assert_allclose(prediction.variance_rate, expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [lambda u: u**3, jnp.exp, nf.ReLU()])
def test_a_field_that_blows_up_is_told_so(rate):
    model = bump_model(rate=rate, initial=lambda x: 2 * jnp.cos(x) + 1)
    assert "grows without bound" in nf.predict(model).reason
