"""How many plain trials a splitting run's weighted copies stand for."""

import numpy as np
from jaxtyping import Bool, Float, Int

GOLDEN_RATIO = (5**0.5 - 1) / 2


def count_by_weight(
    chosen: Bool[np.ndarray, "trials times tracks"],
    weights: Float[np.ndarray, "trials times 1"],
    first: int,
    group: int,
) -> Int[np.ndarray, "times tracks"]:
    """Return the whole number of trials that the chosen copies of a block stand for.

    Rounding each group's count to the nearest would lose every share below a half, however many
    groups there are. So the groups round up at different fractions, which the golden ratio spreads
    evenly. They go by the group's number, so that the size of a block does not matter.
    """
    starts = np.arange(0, len(weights), group)
    sizes = np.diff(starts, append=len(weights))
    shares = np.add.reduceat(weights * chosen, starts) / np.add.reduceat(weights, starts)
    offsets = (0.5 + GOLDEN_RATIO * ((first + starts) // group)) % 1
    counts = np.floor(shares * sizes[:, None, None] + offsets[:, None, None])
    return counts.sum(axis=0).astype(int)
