"""Central moments in float64 that merge across blocks, so memory does not grow with trials."""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int


@dataclass(frozen=True)
class Moments:
    """A count, a mean, and the sums of the second to fourth powers of deviations from it."""

    count: Int[np.ndarray, "*shape"]
    centre: Float[np.ndarray, "*shape"]
    second: Float[np.ndarray, "*shape"]
    third: Float[np.ndarray, "*shape"]
    fourth: Float[np.ndarray, "*shape"]

    @classmethod
    def of(
        cls, values: Float[np.ndarray, "*shape trials"], valid: Bool[np.ndarray, "*shape trials"]
    ) -> "Moments":
        count = valid.sum(axis=-1)
        values = np.where(valid, values, 0).astype(np.float64)
        centre = values.sum(axis=-1) / np.maximum(count, 1)
        deviation = (values - centre[..., None]) * valid
        square = deviation**2
        third, fourth = np.vecdot(square, deviation), np.vecdot(square, square)
        return cls(count, centre, square.sum(axis=-1), third, fourth)

    @classmethod
    def concatenate(cls, parts: "list[Moments]") -> "Moments":
        """Join along the first axis."""
        return cls(*map(np.concatenate, zip(*map(astuple, parts), strict=True)))

    def merge(self, other: "Moments") -> "Moments":
        """The moments of both sets of trials together."""
        count = self.count + other.count
        centre = self.centre + (other.centre - self.centre) * other.count / np.maximum(count, 1)
        sums = zip(self._about(centre), other._about(centre), strict=True)
        return Moments(count, centre, *(mine + theirs for mine, theirs in sums))

    def _about(self, centre: np.ndarray) -> tuple[np.ndarray, ...]:
        shift, count = self.centre - centre, self.count
        return (
            self.second + count * shift**2,
            self.third + 3 * shift * self.second + count * shift**3,
            self.fourth + 4 * shift * self.third + 6 * shift**2 * self.second + count * shift**4,
        )

    def rows(self, chosen: Any) -> "Moments":
        return Moments(*(one[:, chosen] for one in astuple(self)))

    def squared_error(self, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean squared distance from `target`, and its standard error."""
        second, _, fourth = self._about(target)
        mean = second / np.where(self.count > 0, self.count, np.nan)
        return mean, np.sqrt(np.maximum(fourth / self._several - mean**2, 0) / (self._several - 1))

    @property
    def _several(self) -> np.ndarray:
        """The count, or NaN where it is too small to estimate a spread."""
        return np.where(self.count > 1, self.count, np.nan)

    @property
    def mean(self) -> np.ndarray:
        return np.where(self.count > 0, self.centre, np.nan)

    @property
    def variance(self) -> np.ndarray:
        return self.second / (self._several - 1)

    @property
    def mean_se(self) -> np.ndarray:
        return np.sqrt(self.variance / self._several)

    @property
    def variance_se(self) -> np.ndarray:
        """From the fourth moment, so it holds for displacements that are not Gaussian."""
        count = self._several
        spread = self.fourth / count - self.variance**2 * (count - 3) / (count - 1)
        return np.sqrt(np.maximum(spread, 0) / count)


def covariance(
    first: Moments, second: Moments, plus: Moments, minus: Moments
) -> tuple[np.ndarray, np.ndarray]:
    """Of two values, with its standard error, from the moments of their sum and difference."""
    value, count = (plus.variance - minus.variance) / 4, plus._several
    mixed = (plus.fourth + minus.fourth - 2 * first.fourth - 2 * second.fourth) / 12
    return value, np.sqrt(np.maximum(mixed / count - value**2, 0) / count)
