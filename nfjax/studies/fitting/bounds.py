"""Telling whether a bound holds a fit back."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from nfjax.studies.fitting.descent import Descent, Vector

# Only a parameter this close to a bound, as a share of its range, can be held by it.
NEAR = 0.005
# Within this share of its standard error, or this share of the bound, it is on the bound.
SHARE_OF_ERROR = 0.1
SHARE_OF_BOUND = 1e-3
# Losses that differ by less than this share are equal to within rounding.
ROUNDING = 1e-6


def bound_notes(
    names: Sequence[str],
    bounds: Float[np.ndarray, "2 parameters"],
    descent: Descent,
    errors: Vector | None,
    loss_at: Callable[[Vector], float],
) -> list[str]:
    """Return a note for each parameter that a bound holds.

    In a wide range, a true minimum can lie near a bound. The loss then rises toward the bound.
    """
    best = descent.points[descent.best]
    least = descent.losses[descent.best]
    notes = []
    for k, name in enumerate(names):
        bound = bounds[np.argmin(np.abs(bounds[:, k] - best[k])), k]
        distance = abs(bound - best[k])
        if distance >= NEAR * np.ptp(bounds[:, k]):
            continue
        error = errors[k] if errors is not None and np.isfinite(errors[k]) else 0
        halfway = best.copy()
        halfway[k] = (best[k] + bound) / 2
        on_bound = distance <= max(SHARE_OF_ERROR * error, SHARE_OF_BOUND * abs(bound))
        if on_bound or loss_at(halfway) <= least + ROUNDING * abs(least):
            notes.append(f"{name} is at a bound.")
    return notes
