"""Statistics of the same trials under several settings, with the errors of their differences.

An estimate keeps each trial's influence, which is what that trial adds to its error, times the
number of trials. Influences combine as estimates do, so whatever two settings share cancels.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from nfjax.observe.quantity import Quantity

Samples = Float[np.ndarray, "*shape trials"]


@dataclass(frozen=True)
class Estimate:
    """A statistic, which is NaN where too few trials have a value."""

    value: Float[np.ndarray, "*shape"]
    influence: Samples
    count: Int[np.ndarray, "*shape"]  # type: ignore[assignment]

    @property
    def error(self) -> Float[np.ndarray, "*shape"]:
        """Return the standard error, which is 0 for a single trial."""
        trials = self.influence.shape[-1]
        return np.sqrt((self.influence**2).sum(axis=-1) / (trials * max(trials - 1, 1)))

    def plus(self, other: "Estimate", weight: float | np.ndarray = 1.0) -> "Estimate":
        """Return this estimate plus `weight` times another from the same trials."""
        return Estimate(
            self.value + weight * other.value,
            self.influence + np.asarray(weight)[..., None] * other.influence,
            np.minimum(self.count, other.count),
        )

    def minus(self, other: "Estimate") -> "Estimate":
        return self.plus(other, -1.0)


def mean_of(samples: Samples) -> Estimate:
    """Return the mean over the trials that have a value."""
    is_valid = np.isfinite(samples)
    count = is_valid.sum(axis=-1)
    mean = np.where(is_valid, samples, 0).sum(axis=-1) / np.maximum(count, 1)
    share = np.maximum(count, 1) / samples.shape[-1]
    influence = np.where(is_valid, samples - mean[..., None], 0) / share[..., None]
    return Estimate(np.where(count > 0, mean, np.nan), influence, count)


def variance_of(samples: Samples) -> Estimate:
    """Return the unbiased variance over the trials that have a value."""
    mean = mean_of(samples)
    correction = np.where(mean.count > 1, mean.count / np.maximum(mean.count - 1, 1), np.nan)
    return mean_of((samples - mean.value[..., None]) ** 2 * correction[..., None])


def estimates_of(quantity: Quantity, settings: Sequence[Samples]) -> dict[str, list[Estimate]]:
    """Return each statistic that results have of the quantity, under each of the settings.

    The samples are over (record, row, trial), and the first record is at t = 0.
    """
    if quantity.period is not None:
        settings = _beside_each_other(settings, quantity.period, quantity.unwrapped)
    estimates = {}
    if quantity.mean:
        estimates[quantity.mean] = [mean_of(samples) for samples in settings]
    if quantity.variance:
        estimates[quantity.variance] = [variance_of(samples) for samples in settings]
    return estimates


def _beside_each_other(
    settings: Sequence[Samples], period: float, unwrapped: bool
) -> list[Samples]:
    """Return angles moved by whole periods, to lie around the first setting's mean direction.

    An unwrapped angle is placed at t = 0, and keeps the turns that it makes later.
    """
    anchors = [samples[:1] if unwrapped else samples for samples in settings]
    pointers = np.nan_to_num(np.exp(2j * np.pi * anchors[0] / period))
    centre = np.angle(pointers.sum(axis=-1, keepdims=True)) * period / (2 * np.pi)
    pairs = zip(settings, anchors, strict=True)
    return [samples - period * np.round((anchor - centre) / period) for samples, anchor in pairs]
