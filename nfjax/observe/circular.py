"""The mean and the variance of angles, from moments that merge across blocks.

The mean m minimises the mean square of the wrapped distances from it, and that minimum is the
variance. They are the ordinary statistics of the values once the circle is cut opposite m. Since m
is known only when all trials are in, moments are kept for each sector of the circle, and the cut is
made at the end. Angles are in turns here, so their period is 1.
"""

from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from nfjax._core.numerics import Values, namespace, wrap
from nfjax.observe.moments import Moments

SECTOR_COUNT = 32
SECTORS = "sectors of "  # before the key of the readings whose moments they are
# Splitting weighs its trials, and keeps its sums once for each of a few cuts instead.
CHART_COUNT = 8
CHARTS = "charts of "
# Fewer trials than this beside the cut say nothing of the density there.
FEWEST_AT_CUT = 8
# A uniform cloud has a density of 1 and no mean, whose error would be infinite.
HIGHEST_DENSITY = 0.8

Rows = Float[Values, "times rows"]


class Turns(NamedTuple):
    """Readings of an angle, each moved by whole turns, with the sector that it counts in."""

    values: Float[Values, "times rows trials"]
    sectors: Int[Values, "times rows trials"]

    @classmethod
    def of(cls, values: Values, anchors: Values) -> Self:
        """Move each value by the turns that take its anchor into [-1/2, 1/2).

        A wrapped angle is its own anchor. An unwrapped one has its value at t = 0, so that it
        keeps the turns which it makes later.
        """
        xp = namespace(values)
        place = xp.where(xp.isfinite(anchors), anchors, 0) + 0.5
        whole = xp.floor(place)
        sectors = xp.minimum(((place - whole) * SECTOR_COUNT).astype(np.int32), SECTOR_COUNT - 1)
        return cls(values - whole, xp.broadcast_to(sectors, values.shape))


def sector_moments(
    values: Float[Values, "times rows trials"],
    sectors: Int[Values, "times rows trials"],
    real: Bool[Values, " trials"],
) -> Moments:
    """Return the moments of the finite values of real trials, over (time, row, sector)."""
    xp = namespace(values)
    valid = xp.isfinite(values) & real
    shape = (*values.shape[:2], SECTOR_COUNT)
    size = shape[0] * shape[1] * SECTOR_COUNT
    bins = sectors + np.arange(0, size, SECTOR_COUNT, dtype=np.int32).reshape(*shape[:2], 1)

    def summed(terms: Values) -> Values:
        if xp is np:
            return np.bincount(bins.ravel(), terms.ravel(), size).reshape(shape)
        return jax.ops.segment_sum(terms.ravel(), bins.ravel(), size).reshape(shape)

    values = xp.where(valid, values, 0)
    count = summed(valid.astype(values.dtype))
    centre = summed(values) / xp.maximum(count, 1)
    deviation = (values - centre.ravel()[bins]) * valid
    square = deviation * deviation
    powers = [summed(power) for power in (square, square * deviation, square * square)]
    return Moments(count.astype(int), centre, *powers)  # type: ignore[arg-type]


def as_sectors(moments: Moments, anchors: Rows, moved: bool) -> Moments:
    """Return the sectors' moments for a cloud that is known not to straddle its seam.

    Such a cloud is never cut, so all of it may count in the sector of its mean anchor. Its values
    are `moved` by the anchor's turns, unless they are slopes.
    """
    turns = Turns.of(moments.centre, anchors)
    if moved:
        moments = moments._replace(centre=np.asarray(turns.values))
    chosen = turns.sectors[..., None] == np.arange(SECTOR_COUNT)
    return Moments(*(part[..., None] * chosen for part in moments))


def _constant(values: Values) -> Values:
    return values if namespace(values) is np else jax.lax.stop_gradient(values)


def _pooled(sectors: Moments) -> Moments:
    xp = namespace(sectors.centre)
    return Moments(*(xp.moveaxis(part, -1, 0) for part in sectors)).pooled()


class Cut(NamedTuple):
    """Where the circle is cut for each record and row, and what lies there."""

    border: Int[Values, "times rows"]  # it is just before this sector
    density: Rows  # the share of trials per turn at the cut
    miss: Rows  # from the cut to the point opposite the mean
    vague: Bool[Values, "times rows"]  # the cloud has no clear mean

    @classmethod
    def of(cls, sectors: Moments) -> Self:
        """Find the border between sectors that is nearest to the point opposite the mean."""
        xp = namespace(sectors.centre)
        centres = _constant(sectors.centre)
        count = xp.maximum(sectors.count.sum(axis=-1, keepdims=True), 1)
        shares = sectors.count / count

        def before(terms: Values) -> Values:
            return xp.cumsum(terms, axis=-1) - terms

        def at(terms: Values, index: Values) -> Values:
            return xp.take_along_axis(terms, index[..., None] % SECTOR_COUNT, axis=-1)[..., 0]

        # A cut adds a turn to the sectors before it, and (y + 1)^2 = y^2 + 2 y + 1.
        means = (shares * centres).sum(axis=-1, keepdims=True) + before(shares)
        squares = (shares * centres**2 + _constant(sectors.second) / count).sum(-1, keepdims=True)
        variances = squares + before(shares * (2 * centres + 1)) - means**2
        best = xp.argmin(variances, axis=-1)
        # Every cut in an empty arc is as good, so the one opposite the mean is taken.
        border = xp.round(at(means, best) * SECTOR_COUNT).astype(np.int32) % SECTOR_COUNT
        mean = at(means, border)
        beside = at(sectors.count, border - 1) + at(sectors.count, border)
        density = xp.where(beside >= FEWEST_AT_CUT, beside / count[..., 0] * SECTOR_COUNT / 2, 0)

        # By chance, n uniform angles have a resultant of about 1/sqrt(n).
        chance = 1 / xp.sqrt(count)
        resultant = xp.abs((shares * xp.exp(2j * np.pi * centres)).sum(axis=-1, keepdims=True))
        is_flat = resultant < xp.minimum(0.15 + 2 * chance, 0.6)
        # Two opposite clumps have a mean on either side of them.
        is_elsewhere = xp.abs(wrap(means - mean[..., None], 1)) > 1 / 8
        is_as_good = variances < (1.03 + chance / 2) * at(variances, border)[..., None]
        vague = (is_flat | (is_elsewhere & is_as_good)).any(axis=-1) & (count[..., 0] > 1)
        miss = wrap(mean - border / SECTOR_COUNT, 1)
        return cls(border, xp.minimum(density, HIGHEST_DENSITY), miss, vague)

    def opened(self, sectors: Moments) -> Moments:
        """Return the moments of all trials, with a turn added to those before the cut."""
        gained = np.arange(SECTOR_COUNT) < self.border[..., None]
        return _pooled(sectors._replace(centre=sectors.centre + gained))

    def beside(self, sectors: Moments) -> Moments:
        """Return the moments of the trials in the two sectors that meet at the cut."""
        lag = (self.border[..., None] - np.arange(SECTOR_COUNT)) % SECTOR_COUNT
        near = Moments(*(part * (lag < 2) for part in sectors))
        return _pooled(near)

    def repeated(self, times: int) -> "Cut":
        """Return it for the rows of derivatives, which repeat for each parameter."""
        return Cut(*(np.tile(part, (1, times)) for part in self))

    @property
    def gain(self) -> Rows:
        """How much a change of the mean is amplified by the trials that then cross the cut.

        Moving the cut by e moves the mean by density * e, which moves the cut in turn.
        """
        return 1 / (1 - self.density)


class Estimate(NamedTuple):
    """A quantity's statistics. For a slope, the variance is its covariance with its value."""

    mean: Rows
    variance: Rows
    mean_se: Rows
    variance_se: Rows

    def unless(self, replaced: Bool[Values, "times rows"], other: "Estimate") -> "Estimate":
        """Return these statistics, with the other's where they are `replaced`."""
        xp = namespace(*self, *other)
        return Estimate(
            *(xp.where(replaced, new, old) for old, new in zip(self, other, strict=True))
        )

    def scaled(self, period: float) -> "Estimate":
        """Return them in the angle's own unit, if they are in turns."""
        return Estimate(
            *(part * period**power for part, power in zip(self, (1, 2, 1, 2), strict=True))
        )


class Cloud(NamedTuple):
    """All trials' readings of an angle, in turns."""

    cut: Cut
    statistics: Estimate
    straddles: Bool[Values, "times rows"]  # its readings lie on both sides of their seam
    circular: Bool[Values, "times rows"]  # its ordinary statistics are not the right ones

    @classmethod
    def of(cls, sectors: Moments, plain: Estimate, unwrapped: bool, from_zero: bool) -> Self:
        """Cut the circle, and take the statistics.

        Args:
            sectors: The moments of each sector.
            plain: The ordinary statistics of the readings.
            unwrapped: Whether the cut that is made at t = 0 holds for all records.
            from_zero: Whether a mean is to lie in [0, 1), and not in [-1/2, 1/2).
        """
        xp = namespace(sectors.centre)
        deciding = slice(1 if unwrapped else None)
        cut = Cut.of(Moments(*(part[deciding] for part in sectors)))
        opened = cut.opened(sectors)

        # The true cut lies between borders. Moving it by e changes the mean by density * e, and
        # the variance at the rate 2 density (cut - point opposite the mean).
        move = xp.clip(cut.miss * cut.gain, -1 / SECTOR_COUNT, 1 / SECTOR_COUNT)
        mean = opened.centre + cut.density * move
        variance = opened.variance - cut.density * cut.miss * move
        if xp is not np:
            # This term is 0, and carries the gradient that comes from trials crossing the cut.
            gap = (opened.centre - cut.beside(sectors).centre)[deciding]
            mean += cut.density * cut.gain * (gap - _constant(gap))
        error = _constant(opened.mean_se[deciding])
        extra = xp.where(cut.density > 0, (cut.gain**2 - 1) * error**2, 1)
        squared = xp.where(cut.density > 0, opened.mean_se, 0) ** 2 + extra
        mean_se = xp.where(cut.density > 0, xp.sqrt(squared), opened.mean_se)

        # The mean stays on the turn that holds most readings, if there clearly is one.
        start = _constant(mean[deciding])
        offset = xp.nan_to_num(_constant(plain.mean[deciding])) - start
        principal = -xp.floor(start + (0 if from_zero else 0.5))
        mean += xp.where(xp.abs(wrap(offset, 1)) < 1 / 8, xp.round(offset), principal)
        mean = xp.where(opened.count > 0, mean, np.nan)

        rounding = 1000 * np.finfo(mean.dtype).eps
        excess = (plain.variance - opened.variance)[deciding]
        straddles = excess > rounding * (opened.variance[deciding] + rounding)
        # An unwrapped angle has a meaning as it stands, unless a clear cloud starts in two parts.
        circular = straddles & ~cut.vague if unwrapped else straddles | (cut.density > 0)
        statistics = Estimate(mean, variance, mean_se, opened.variance_se)
        return cls(cut, statistics, straddles, xp.broadcast_to(circular, mean.shape))


def in_charts(values: Float[np.ndarray, "... rows"]) -> Float[np.ndarray, "... charts_of_rows"]:
    """Return the rows once for each of a few evenly spaced cuts of the circle."""
    middles = np.arange(CHART_COUNT) / CHART_COUNT
    with np.errstate(invalid="ignore"):  # an infinite value becomes NaN
        return np.concatenate([values - np.round(values - middle) for middle in middles], axis=-1)


def best_chart(charts: Estimate) -> Estimate:
    """Return the statistics in the chart of least variance, or NaN if its cut affects them."""
    parts = Estimate(*(part.reshape(len(part), CHART_COUNT, -1) for part in charts))
    index = np.nan_to_num(parts.variance, nan=np.inf).argmin(axis=1, keepdims=True)
    opposite = np.round(np.nan_to_num(np.take_along_axis(parts.mean, index, 1)) * CHART_COUNT)

    def chart(steps: int) -> Estimate:
        chosen = (opposite.astype(int) + steps) % CHART_COUNT
        return Estimate(*(np.take_along_axis(part, chosen, 1)[:, 0] for part in parts))

    best = chart(0)
    change = np.abs(wrap(chart(1).mean - chart(-1).mean, 1))
    is_rival = np.abs(wrap(parts.mean - best.mean[:, None], 1)) > 1 / 8
    is_rival &= parts.variance < 1.1 * best.variance[:, None]
    holds = (change <= best.mean_se + 1e-6) & ~is_rival.any(axis=1)
    return Estimate(*(np.where(holds, part, np.nan) for part in best))


def shows_seam(moments: Moments) -> Bool[np.ndarray, "times rows"]:
    """Return where ordinary moments, in turns, look as if their trials straddle the seam.

    Many trials beyond the seam make the spread wide, and a few make the fourth moment large.
    """
    count = np.maximum(moments.count, 1)
    variance = moments.second / count
    is_uniform = np.abs(12 * variance - 1) < 0.1  # then the seam changes nothing
    is_wide = (variance > 0.22**2) & ~is_uniform
    # Over a normal cloud's sum, of which this is four standard deviations.
    excess = moments.fourth - 3 * count * variance**2
    chance = 4 * np.sqrt(24 * count) * variance**2
    return is_wide | (excess > 0.5**4 / 2 + chance)
