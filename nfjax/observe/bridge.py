"""Whether and when a noisy value reached 0 between two steps, from its Brownian bridge.

Inside a step the value is taken as Brownian motion, with the variance s^2 over the whole step.
It starts a distance a below 0, and ends a distance b from 0, on either side.

s^2 is never needed itself. Three other outcomes of the step scatter about their mean with a sum
of squares S, and S / s^2 is chi-squared with two degrees of freedom. So P(S > z) = exp(-z / 2s^2),
and S > 4ab has exactly the chance exp(-2ab / s^2) that the bridge touches 0.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Trials = Float[Array, " trials"]


def straight_share(before: Trials, after: Trials) -> Trials:
    """Return the share of a step at which a straight line reaches 0, or 1 if that is not known."""
    below = jnp.maximum(-before, 0)
    share = jnp.where(below == 0, 0, below / (below + jnp.abs(after)))
    return jnp.where(jnp.isfinite(share), share, 1)


def bridge_crossing(
    before: Trials, after: Trials, other_outcomes: Sequence[Trials], uniforms: Sequence[Trials]
) -> tuple[Bool[Array, " trials"], Trials]:
    """Return whether the value passed 0 unseen, and the share of the step at which it first did.

    The share also holds for a value that ends the step above 0.
    """
    first, second, third = other_outcomes
    below = jnp.maximum(-before, 0)
    beyond = jnp.abs(after)

    # Squares are taken in this unit, so that float32 holds them whatever the value's own is.
    unit = below + beyond + jnp.abs(first - second)
    a = below / unit
    b = beyond / unit
    gaps = [(first - second) / unit, (second - third) / unit, (third - first) / unit]
    scatter = (gaps[0] ** 2 + gaps[1] ** 2 + gaps[2] ** 2) / 3

    needed = jnp.where(after < 0, 4 * a * b, 0)
    unseen = (before > 0) | (scatter > needed)

    # What is left of S has the law of S again, and a random direction of it is s^2 times a squared
    # normal deviate, y. At the first passage, share / (1 - share) is inverse Gaussian. So the share
    # is a root of (a - (a + b) share)^2 = y share (1 - share), as in Michael, Schucany and Haas
    # (1976), and it is the smaller one with the odds a (1 - share) to b share.
    y = jnp.maximum(scatter - needed, 0) * jnp.cos(jnp.pi * uniforms[0]) ** 2
    outer = 2 * a * (a + b) + y + jnp.sqrt(y * (y + 4 * a * b))
    early = 2 * a**2 / outer
    late = outer / (2 * ((a + b) ** 2 + y))
    is_early = uniforms[1] * (a * (1 - early) + b * early) <= a * (1 - early)
    share = jnp.where(is_early, early, late)
    return unseen, jnp.where(jnp.isfinite(share), share, straight_share(before, after))
