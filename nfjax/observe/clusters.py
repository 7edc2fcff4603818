"""Whether the trials' values have split into two tight clusters, as after a choice.

The mean then changes as trials cross from one cluster to the other. No trial is caught between
them, so the mean of the trials' derivatives misses that.
"""

import numpy as np

from nfjax._core.numerics import namespace
from nfjax.observe.moments import Moments
from nfjax.observe.quantity import Quantity

# Pearson's kurtosis - skewness^2 - 1 is 0 for two exact values, 0.8 for uniform ones and 2 for
# normal ones. Between two equal clusters, it is about the share of the trials that lie between.
SPLIT = 0.02
FEWEST_TRIALS = 30
# A spread below this share of the mean may be rounding, which also gives just two values.
ROUNDING = 1e-4
# A skewness within this many standard errors of 0 is that of two equal clusters.
EVEN = 3
SPLIT_CAUSE = "the trials have split into two clusters, and a slope misses those that change sides"


def may_split(quantity: Quantity) -> bool:
    """Tell whether a quantity is a plain number whose mean and variance are both reported."""
    is_plain = quantity.period is None and not quantity.optional
    return is_plain and bool(quantity.mean and quantity.variance)


def splits(moments: Moments) -> tuple[np.ndarray, np.ndarray]:
    """Return where a split spoils the derivative of the mean, and where that of the variance.

    The variance goes as p (1 - p), so at p = 1/2 it does not depend on the clusters' shares.
    """
    xp = namespace(moments.second)
    count = xp.maximum(moments.count, 1)
    variance = moments.second / count
    is_spread = (moments.count >= FEWEST_TRIALS) & (variance > (ROUNDING * moments.centre) ** 2)
    variance = xp.where(is_spread, variance, 1)
    skewness = moments.third / count / variance**1.5
    kurtosis = moments.fourth / count / variance**2
    is_split = is_spread & (kurtosis - skewness**2 - 1 < SPLIT)
    return is_split, is_split & (xp.abs(skewness) > EVEN * 2 / xp.sqrt(count))
