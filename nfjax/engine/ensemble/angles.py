"""The statistics of quantities that are angles, from a block's readings to a run's estimates."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from nfjax._core.errors import InputError
from nfjax._core.numerics import Same, Values, namespace
from nfjax.engine.autodiff.tangent import paired_keys, with_products
from nfjax.engine.ensemble.batches import Batch
from nfjax.observe.circular import (
    CHART_COUNT,
    CHARTS,
    SECTORS,
    Cloud,
    Estimate,
    Turns,
    as_sectors,
    best_chart,
    sector_moments,
)
from nfjax.observe.estimates import LevelEstimate
from nfjax.observe.moments import Moments, covariance
from nfjax.observe.pairs import PAIRS
from nfjax.observe.quantity import SEAM, SLOPE, START_SEAM, Quantity, is_seam

# A multilevel estimate is used if its seam is this many standard deviations from the mean.
CLEARANCE = 4.5
# Before an angle's key, this names the records at which a pure ensemble doubts it.
DOUBTS = "doubts of "


def angles_among(quantities: Sequence[Quantity], keys: Collection[str] = ()) -> list[Quantity]:
    """Return the quantities that are angles, and one for each watched seam among the `keys`."""
    angles = [quantity for quantity in quantities if quantity.period]
    for key in keys:
        if key.startswith((SEAM, START_SEAM)):
            angles.append(Quantity(key, period=1.0, unwrapped=key.startswith(START_SEAM)))
    return angles


def starts_of(readings: Mapping[str, Values], quantities: Sequence[Quantity]) -> dict[str, Values]:
    """Return the unwrapped angles at the first record of these readings."""
    angles = angles_among(quantities, readings)
    return {angle.key: readings[angle.key][0] for angle in angles if angle.unwrapped}


def moments_by_sector(
    readings: Mapping[str, Values],
    starts: Mapping[str, Values],
    quantities: Sequence[Quantity],
    real: Values,
) -> dict[str, Moments]:
    """Return the sectors' moments of each angle, of its slopes, and of their sum and difference."""
    moments = {}
    for angle in angles_among(quantities, readings):
        assert angle.period
        key = angle.key
        values = readings[key] / angle.period
        turns = Turns.of(values, starts[key] / angle.period if angle.unwrapped else values)
        in_turns = {key: turns.values}
        if angle.smooth and SLOPE + key in readings:
            in_turns[SLOPE + key] = readings[SLOPE + key] / angle.period
        for name, series in with_products(in_turns, [angle]).items():
            repeats = series.shape[1] // values.shape[1]
            sectors = namespace(series).tile(turns.sectors, (1, repeats, 1))
            moments[SECTORS + name] = sector_moments(series, sectors, real)
    return moments


def direction_of(readings: np.ndarray, angle: Quantity) -> np.ndarray:
    """Return the direction of the readings' resultant, on the turn that holds most of them."""
    assert angle.period
    valid = np.isfinite(readings)
    turns = np.where(valid, readings, 0) / angle.period
    direction = np.angle((valid * np.exp(2j * np.pi * turns)).sum(axis=-1)) / (2 * np.pi)
    mean = Moments.of(turns, valid).centre
    return (direction + np.round(mean - direction)) * angle.period  # type: ignore[no-any-return]


def unseamed(
    readings: Mapping[str, Same], angles: Sequence[Quantity], centres: Mapping[str, Values]
) -> dict[str, Same]:
    """Return the readings with each angle moved by whole periods toward its centres."""
    moved = dict(readings)
    for angle in angles:
        if angle.key in readings:
            values = readings[angle.key]
            xp = namespace(values)
            lags = (values - centres[angle.key][..., None])[_deciding(angle)]
            turns = xp.round(xp.where(xp.isfinite(lags), lags, 0) / angle.period)
            moved[angle.key] = values - angle.period * turns
    return moved


def _deciding(angle: Quantity) -> slice:
    """Return the records at which the turn of a reading is chosen."""
    return slice(1 if angle.unwrapped else None)


def with_sectors(batch: Batch, quantities: Sequence[Quantity]) -> Batch:
    """Return a stored batch with sectors, which releases before 0.2 did not keep.

    Its trials are taken not to straddle a seam. If they do, studies/corrections.py keeps them
    from being mixed with others.
    """
    moments = dict(batch.moments)
    for angle in angles_among(quantities):
        if SECTORS + angle.key in moments:
            continue
        assert angle.period
        centres = moments[angle.key].centre / angle.period
        anchors = np.broadcast_to(centres[:1], centres.shape) if angle.unwrapped else centres
        slope = SLOPE + angle.key
        with_slopes = angle.smooth and slope in moments
        for name in [angle.key, slope, *paired_keys(angle.key)] if with_slopes else [angle.key]:
            own = moments[name].scaled(np.asarray(1 / angle.period))
            tiled = np.tile(anchors, (1, own.count.shape[1] // anchors.shape[1]))
            moments[SECTORS + name] = as_sectors(own, tiled, moved=name != slope)
    return replace(batch, moments=moments)


def check_mergeable(first: Batch, second: Batch, quantities: Sequence[Quantity]) -> None:
    """Refuse to join a batch whose angles lie across a seam, without sectors, to one with them."""
    for angle in angles_among(quantities):
        if (SECTORS + angle.key in first.moments) != (SECTORS + angle.key in second.moments):
            raise InputError(
                "--out",
                f"some of the trials are from a release that averaged '{angle.key}' across its "
                "seam, so they cannot be mixed with the others",
                "Run those parts again, with --overwrite",
            )


def _estimate(statistics: Moments | LevelEstimate | Estimate) -> Estimate:
    return Estimate(*(getattr(statistics, name) for name in Estimate._fields))


def cloud_of(batch: Batch, angle: Quantity) -> Cloud:
    """Return the cloud of the model's own trials, without any estimator's weights."""
    assert angle.period
    plain = _estimate(batch.moments[angle.key]).scaled(1 / angle.period)
    return Cloud.of(batch.moments[SECTORS + angle.key], plain, angle.unwrapped, angle.from_zero)


def pooled_cloud(blocks: Mapping[str, Moments], plain: Estimate, angle: Quantity) -> Cloud:
    """Return the same from the sectors of a pure ensemble, whose first axis runs over blocks."""
    assert angle.period
    sectors = blocks[SECTORS + angle.key].pooled()
    return Cloud.of(sectors, plain.scaled(1 / angle.period), angle.unwrapped, angle.from_zero)


def doubts_of(cloud: Cloud, angle: Quantity) -> Values:
    """Return for each record whether a watched seam is straddled, or a measure's mean is vague."""
    doubts = cloud.straddles if is_seam(angle.key) else cloud.cut.vague
    return doubts.sum(axis=1) > 0


def with_circular_statistics(
    batch: Batch, quantities: Sequence[Quantity], rescaled: Collection[str] = ()
) -> Batch:
    """Return a whole run's batch with the right estimates for its angles.

    Where an ordinary statistic is right, it is kept as it is. Where none can be given, it is NaN.

    Args:
        batch: All trials of the run.
        quantities: What they measured.
        rescaled: The keys of the angles whose periods change with a varied parameter.
    """
    estimates = {}
    moments = dict(batch.moments)
    for angle in angles_among(quantities):
        assert angle.period
        key = angle.key
        cloud = cloud_of(batch, angle)
        own = _estimate(moments[key]).unless(cloud.circular, cloud.statistics.scaled(angle.period))
        by_estimator = _estimator_holds(batch, angle, cloud)
        if "aim" in batch.design:
            own = _weighted(batch, angle, cloud)  # the copies of splitting are no fair sample
        best = _estimate(batch.statistics(key))
        if "companions" in batch.design:
            turns = np.round((own.mean - best.mean) / angle.period)[_deciding(angle)]
            best = best._replace(mean=best.mean + angle.period * turns)
        estimates[key] = own.unless(by_estimator, best)

        if angle.smooth and SLOPE + key in moments:
            repeats = moments[SLOPE + key].count.shape[1] // cloud.circular.shape[1]
            circular = np.tile(cloud.circular, (1, repeats))
            slope = _slope(moments, angle, cloud, circular)
            if "companions" in batch.design:
                best = _estimate(batch.statistics(SLOPE + key))
                slope = slope.unless(np.tile(by_estimator, (1, repeats)), best)
            estimates[SLOPE + key] = slope.unless(circular & (key in rescaled), _unknown(slope))
        if angle.covariance:
            pairs = moments[PAIRS + key]
            spoilt = cloud.circular[:, :, None] | cloud.circular[:, None, :]
            moments[PAIRS + key] = pairs._replace(count=np.where(spoilt, 0, pairs.count))
    return replace(batch, moments=moments, estimates=estimates)


def _unknown(like: Estimate) -> Estimate:
    return Estimate(*(np.full(part.shape, np.nan) for part in like))


def _weighted(batch: Batch, angle: Quantity, cloud: Cloud) -> Estimate:
    """Return the statistics of an angle under splitting, or NaN where it has none."""
    assert angle.period
    key = CHARTS + angle.key
    if f"0/{key}" not in batch.sums:
        return _unknown(cloud.statistics)
    count = np.tile(batch.moments[angle.key].count, (1, CHART_COUNT))
    design = {**batch.design, f"0/{key}": np.multiply.outer([0.0, 1, 1], np.ones(count.shape))}
    best = best_chart(_estimate(LevelEstimate.of(batch.sums, design, key, count)))
    mean = best.mean - np.floor(best.mean + (0 if angle.from_zero else 0.5))
    if angle.unwrapped:
        # Copies forget where they started, so the turns are counted by the mean's own path.
        steps = np.nan_to_num(np.diff(mean, axis=0, prepend=mean[:1]))
        mean -= np.cumsum(np.round(steps), axis=0)
    return best._replace(mean=mean).scaled(angle.period)


def _estimator_holds(batch: Batch, angle: Quantity, cloud: Cloud) -> np.ndarray:
    """Return where an estimator's sums, which treat the angle as a number, are right."""
    if "aim" in batch.design:
        return ~np.asarray(cloud.circular)
    if "companions" not in batch.design:
        return np.zeros(cloud.circular.shape, bool)
    # The levels have cut the circle opposite the pilot's mean.
    assert angle.period
    offset = (batch.design[f"0/{angle.key}"][0] / angle.period - cloud.statistics.mean + 0.5) % 1
    reach = np.abs(offset - 0.5) + CLEARANCE * np.sqrt(np.abs(cloud.statistics.variance))
    return np.broadcast_to((reach < 0.5)[_deciding(angle)], reach.shape)


def _slope(
    moments: Mapping[str, Moments], angle: Quantity, cloud: Cloud, circular: np.ndarray
) -> Estimate:
    """Return the derivative of an angle's mean, and its slope's covariance with it."""
    assert angle.period
    names = [SLOPE + angle.key, *paired_keys(angle.key)]
    rows = cloud.circular.shape[1]
    repeats = circular.shape[1] // rows
    tiled = np.tile(np.arange(rows), repeats)

    def estimate(value: Moments, slope: Moments, plus: Moments, minus: Moments) -> Estimate:
        mixed, mixed_se = covariance(value.rows(tiled), slope, plus, minus)
        return Estimate(slope.mean, mixed, slope.mean_se, mixed_se)

    plain = estimate(moments[angle.key], *(moments[name] for name in names))
    cut = cloud.cut.repeated(repeats)
    slopes, *sums = (moments[SECTORS + name] for name in names)
    slope = moments[names[0]].scaled(np.asarray(1 / angle.period))
    value = cloud.cut.opened(moments[SECTORS + angle.key])
    opened = estimate(value, slope, *map(cut.opened, sums))

    # Trials cross the cut at the speed by which they lag the mean, and each then jumps a turn:
    # m' = <s> + density (m' - <s at the cut>).
    deciding = _deciding(angle)
    beside = Moments(*(part[deciding] for part in cut.beside(slopes)))
    feedback = cut.density * cut.gain
    lag = slope.centre[deciding] - beside.centre
    variance = (
        slope.mean_se**2
        + (cut.gain**2 - 1) * slope.mean_se[deciding] ** 2
        + feedback**2 * np.nan_to_num(beside.mean_se) ** 2
        + (feedback * cut.gain * lag) ** 2 / np.maximum(beside.count, 1)
    )
    opened = opened._replace(mean=opened.mean + feedback * lag, mean_se=np.sqrt(variance))
    return plain.unless(circular, opened.scaled(angle.period))
