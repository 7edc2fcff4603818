"""Data to fit: its negative log-likelihood, and what it says of the parameters' errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nfjax._core.numerics import Same, Values

# The data cannot tell parameters apart whose errors are this correlated.
CONFOUNDED = 0.995
# A combination of parameters with this share of the information is not determined at all.
UNDETERMINED = 1e-7
# Of each variance's error, this share is taken as its own even if the trials are the same.
OWN_SHARE = 0.01


class Outcome(NamedTuple):
    """Named results, mostly over (time, track), and their slopes with parameters last."""

    values: dict[str, np.ndarray]
    slopes: dict[str, np.ndarray]
    trials: float  # infinite for the theory
    lost: int = 0
    notes: tuple[str, ...] = ()  # on slopes that may mislead
    left_out: tuple[str, ...] = ()  # why each result that has no slope is missing


@dataclass(frozen=True)
class _Rows:
    times: Float[np.ndarray, " rows"]
    tracks: Int[np.ndarray, " rows"]
    records: Float[np.ndarray, " records"]

    def at_rows(self, series: Same) -> Same:
        """Interpolated between records."""
        after = np.clip(np.searchsorted(self.records, self.times), 1, len(self.records) - 1)
        share = (self.times - self.records[after - 1]) / np.diff(self.records)[after - 1]
        early, late = series[after - 1, self.tracks], series[after, self.tracks]
        return (early.T * (1 - share) + late.T * share).T


@dataclass(frozen=True)
class VarianceCurve(_Rows):
    """Without `errors`, they are taken as a share of each variance, found from the misfit."""

    variances: Float[np.ndarray, " rows"]
    errors: Float[np.ndarray, " rows"] | None
    same_trials: bool

    @cached_property
    def _whitening(self) -> np.ndarray:
        errors = self.variances if self.errors is None else self.errors
        correlation = np.eye(len(errors))
        if self.same_trials:
            # A random walk's sample variances correlate as the smaller over the larger.
            ratios = np.minimum.outer(*[self.variances] * 2) / np.maximum.outer(
                *[self.variances] * 2
            )
            alike = np.equal.outer(self.tracks, self.tracks)
            correlation = OWN_SHARE * correlation + (1 - OWN_SHARE) * ratios * alike
        return np.linalg.inv(np.linalg.cholesky(correlation)) / errors

    def loss(self, values: Mapping[str, Values]) -> Float[Array, ""]:
        misfit = jnp.asarray(self._whitening) @ (self.at_rows(values["variance"]) - self.variances)
        return misfit @ misfit / 2

    def information(self, response: Outcome) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """The loss's curvature, the covariance of its gradient, and notes."""
        whitening, notes = self._whitening, []
        slopes = whitening @ self.at_rows(response.slopes["variance"])
        # The simulated curve always comes from one set of trials.
        smaller = np.minimum.outer(self.variances, self.variances)
        simulated = 2 * smaller**2 * np.equal.outer(self.tracks, self.tracks) / response.trials
        simulated = whitening @ simulated @ whitening.T
        freedom = len(self.times) - slopes.shape[1]
        spread = 2 * float(self.loss(response.values)) / freedom if freedom > 0 else np.nan
        if self.errors is not None:
            added = np.trace(simulated - np.linalg.pinv(slopes).T @ slopes.T @ simulated)
            expected = 1 + added / max(freedom, 1)
            if freedom > 0 and spread > expected * (1 + 4 * np.sqrt(2 / freedom)):
                notes.append(f"The model misses the data: reduced chi-squared is {spread:.3g}.")
            # Errors that are given are a floor, and a worse misfit widens them.
            spread = np.fmax(spread - expected + 1, 1)
        return slopes.T @ slopes, spread * slopes.T @ slopes + slopes.T @ simulated @ slopes, notes


@dataclass(frozen=True)
class TrialErrors(_Rows):
    """Independent trials, fitted as normal. Their errors do not rely on that."""

    errors: Float[np.ndarray, " rows"]

    def loss(self, values: Mapping[str, Values]) -> Float[Array, ""]:
        mean, variance = (self.at_rows(values[name]) for name in ("mean", "variance"))
        return (jnp.log(variance) + (self.errors - mean) ** 2 / variance).sum() / 2

    def information(self, response: Outcome) -> tuple[np.ndarray, np.ndarray, list[str]]:
        mean, variance = (self.at_rows(response.values[name]) for name in ("mean", "variance"))
        shift = self.at_rows(response.slopes["mean"]) / np.sqrt(variance)[:, None]
        stretch = self.at_rows(response.slopes["variance"]) / variance[:, None]
        normal = ((self.errors - mean) / np.sqrt(variance))[:, None]
        scores = shift * normal + stretch * (normal**2 - 1) / 2
        simulated = len(normal) / response.trials
        return shift.T @ shift + stretch.T @ stretch / 2, (1 + simulated) * scores.T @ scores, []


def uncertainties(
    curvature: np.ndarray, scatter: np.ndarray, notes: list[str], names: Sequence[str]
) -> tuple[np.ndarray, list[str]]:
    """From a loss's curvature and its gradient's covariance. What the data leaves open gets inf."""
    sizes = np.sqrt(np.diag(curvature))
    notes += [
        f"The data says nothing about {names[k]}." for k in np.flatnonzero(sizes == 0).tolist()
    ]
    units = np.outer(*[np.where(sizes > 0, sizes, 1)] * 2)
    strengths, directions = np.linalg.eigh(curvature / units)
    inverse = directions / np.maximum(strengths, UNDETERMINED**2) @ directions.T
    correlation = inverse / np.sqrt(np.outer(*[np.diag(inverse)] * 2))
    open_ = strengths < UNDETERMINED
    loose = (directions[:, open_] ** 2).sum(axis=1) > 1e-4
    known = directions[:, ~open_] / strengths[~open_] @ directions[:, ~open_].T / units
    errors = np.where(loose, np.inf, np.sqrt(np.abs(np.diag(known @ scatter @ known))))
    pairs = np.argwhere(np.triu(np.abs(correlation) > CONFOUNDED, 1) & np.equal.outer(loose, loose))
    notes += [
        f"{names[j]} and {names[k]} cannot be told apart: the data fixes only a combination of "
        "them. Hold one fixed."
        for j, k in pairs
    ]
    if unnamed := set(np.flatnonzero(loose & (sizes > 0))) - set(pairs.ravel()):
        listed = ", ".join(names[int(k)] for k in sorted(unnamed))
        notes.append(f"{listed} cannot be told apart: the data fixes only combinations of them.")
    return errors, notes
