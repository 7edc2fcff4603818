"""Krishnan, Poll and Kilpatrick (2018), J. Comput. Neurosci. 44, 273, with docs/errata.md.

The kernel is A (1 - |x|) exp(-|x|) on a long ring, the noise is sqrt(eps |u|) dZ, and its
correlation is cos(omega x). Distances are x0, for items at +x0 and -x0.
"""

from functools import cache
from typing import Any

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq, fsolve
from scipy.special import lambertw

from nfjax.theory.papers.results import Results

OMEGA = 25 * np.pi / 180


def bump(theta: float, A: float, eps: float = 0.0, omega: float = OMEGA) -> Results:
    """Eqs. 2.13, 2.16, 2.27, 2.29 and 3.8."""
    exists = theta <= A / np.e
    narrow, h = (-lambertw(-theta / A, k).real / 2 if exists else np.nan for k in (0, -1))
    across = A * (1 - 2 * h) * np.exp(-2 * h)
    slope = A - across
    return {
        "half_width": h,
        "narrow": narrow,
        "fold": A / np.e,
        "slope": slope,
        "width_eigenvalue": 2 * across / slope,
        "variance_rate": eps * theta * (1 - np.cos(2 * omega * h)) / (2 * slope**2),
        "merge_distance": h / -np.expm1(-2 * h),
    }


def corner(theta: float, A: float, eps: float, omega: float = OMEGA) -> Results:
    """The share by which the field's variance rate exceeds Eq. 2.29, to order sqrt(eps).

    The slope of u at an edge is the kernel, averaged over how far the edge has recently moved.
    The kernel falls from its corner as A (1 - 2 |x|), so a jittering edge is easier to push.
    """
    alone = bump(theta, A)
    slope, decay, phase = alone["slope"], -alone["width_eigenvalue"], omega * alone["half_width"]

    def moved(ago: float) -> float:
        """An edge's mean distance from where it was: the centre diffuses, and the width relaxes."""
        spread = np.sin(phase) ** 2 * ago - np.cos(phase) ** 2 * np.expm1(-decay * ago) / decay
        return float(np.sqrt(2 * eps * theta * spread / np.pi) / slope)

    lost = 2 * A * quad(lambda ago: ago * np.exp(-ago) * moved(ago), 0, np.inf)[0]
    return {"excess": 2 * lost / slope}


def profile(theta: float, A: float, x: float) -> Results:
    """Eq. 2.15."""
    h = bump(theta, A)["half_width"]
    return {"u": A * ((x + h) * np.exp(-abs(x + h)) - (x - h) * np.exp(-abs(x - h)))}


def capacity(theta: float, A: float, length: float = 360.0) -> Results:
    """The most bumps for which Eq. 4.4 has a solution."""
    count = 1
    while True:
        d = length / (count + 1)
        width = np.linspace(0, min(d, 30), 2001)
        tail = np.exp(-d) / -np.expm1(-d)
        others = 2 * tail * (width * np.cosh(width) - d * (1 + tail) * np.sinh(width))
        if A * (width * np.exp(-width) + others).max() < theta:
            return {"capacity": count}
        count += 1


def lattice(theta: float, A: float, spacing: float) -> Results:
    """For bumps `spacing` apart: Eq. 4.3, and the growth of the mode in which they alternate."""
    numbers = np.arange(-40, 41)
    centres = spacing * numbers

    def excess(width: Any) -> Any:
        lags = centres + np.asarray(width)[..., None]
        return A * (lags * np.exp(-abs(lags))).sum(axis=-1) - theta

    widths = np.linspace(0, spacing, 1000)
    width = brentq(excess, widths[excess(widths).argmax()], spacing)
    like, unlike = (A * (1 - abs(x)) * np.exp(-abs(x)) for x in (centres, centres + width))
    signs = (-1.0) ** numbers
    growth = (signs @ like + abs(signs @ unlike)) / (like - unlike).sum() - 1
    return {"half_width": width / 2, "alternating_growth": growth}


def packed(theta: float, A: float, x: float) -> Results:
    """The profile of the most bumps that Eq. 4.4 allows on a ring of 360."""
    spacing, h = _tightest(theta, A)
    lags = x + spacing * np.arange(-60, 61)
    return {
        "u": A * ((lags + h) * np.exp(-abs(lags + h)) - (lags - h) * np.exp(-abs(lags - h))).sum()
    }


@cache
def _tightest(theta: float, A: float) -> tuple[float, float]:
    spacing = 360 / capacity(theta, A)["capacity"]
    return spacing, lattice(theta, A, spacing)["half_width"]


def two_layers(
    theta: float,
    A: float,
    cross: float,
    sigma: float,
    eps: float = 0.0,
    x0: float = 0.0,
    t: float = 0.0,
) -> Results:
    """Eq. 5.8, the saddle of Eq. 5.7, the zero of J_c in Eq. 5.9, and the error by Eq. 5.10."""
    alone = bump(theta, A, eps)
    h, rate = alone["half_width"], alone["variance_rate"]
    kappa = cross * (1 - (1 - 2 * h / sigma) * np.exp(-2 * h / sigma)) / alone["slope"]

    def edges(at: np.ndarray) -> list[float]:
        """Eq. 5.7 at rest, for the edges of the right bump."""
        own = A * (at[1] - at[0]) * np.exp(at[0] - at[1]) - theta
        far, near, both = (
            cross * x * np.exp(-abs(x) / sigma) for x in (2 * at[1], 2 * at[0], sum(at))
        )
        return [own + both - near, own + far - both]

    balance = h / np.tanh(h / sigma)
    variance = rate * (t / 2 - np.expm1(-4 * kappa * t) / (8 * kappa))
    return {
        "collocation_distance": h / -np.expm1(-2 * h / sigma),
        "balance_distance": balance,
        "saddle_distance": fsolve(edges, [balance - h, balance + h]).mean(),
        "kappa": kappa,
        "error": variance + (x0 * np.expm1(-2 * kappa * t)) ** 2,
    }


FORMS = (bump, corner, profile, capacity, lattice, packed, two_layers)
