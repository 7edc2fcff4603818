"""Judging the step's error from paired readings, and saying so."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from nfjax.engine.ensemble.batches import Arrays, Batch
from nfjax.observe.paired import Estimate, estimates_of, mean_of
from nfjax.observe.quantity import Quantity
from nfjax.studies.job import Point
from nfjax.studies.steps.rungs import compared_quantities, concatenated, order_of

NOTABLE = 0.05
# The chance that sampling alone gives one statistic a note.
FALSE_ALARM = 1e-3
# A statistic of fewer noisy trials than this has no usable error.
FEWEST_VALUES = 8
# A statistic that has fallen below this share of its peak is judged against that share.
NEGLIGIBLE = 1e-3
ROUNDINGS = 64
# A measure that is this well correlated between the steps may have a unit this far below that of u.
CORRELATED = 0.7
SMALLEST_UNIT = 1e-6


@dataclass(frozen=True)
class Finding:
    """One statistic's error from the step, at the record and row where it is most certain."""

    name: str
    time: float
    change: float  # that halving the step makes, as a share of the statistic's size
    error: float  # as such a share
    is_notable: bool
    is_open: bool  # more trials could make it notable
    order: float


def findings_of(
    point: Point,
    ensemble: Batch,
    blocks: Sequence[Sequence[Arrays]],
    times: np.ndarray,
    is_noisy: bool,
    of_longer: bool = True,
) -> list[Finding]:
    """Return a finding for each statistic, from blocks of readings at a step and at half of it.

    The error is that of the longer step if `of_longer`, and otherwise that of the shorter.
    """
    findings = []
    quantities = compared_quantities(point)
    for quantity in quantities:
        samples = concatenated(blocks, quantity.key)
        order = order_of(quantity, point)
        is_real = _move_together(*samples) & ("track" not in quantity.dims)
        rounding = _rounding(point, ensemble, quantity) * np.where(is_real, SMALLEST_UNIT, 1)
        for name, (longer, shorter) in estimates_of(quantity, samples).items():
            is_variance = name == quantity.variance
            gap = _variance_gap(longer, shorter) if is_variance else longer.minus(shorter)
            sampling = _sampling_error(longer, ensemble, quantity, is_variance)
            floor = np.fmax(sampling, rounding**2 if is_variance else rounding)
            change = _Change(name, gap, _size(longer, shorter), floor, order)
            findings.append(change.judged(times, is_noisy, of_longer))

    # A step that loses trials leaves few values, or none, to compare.
    lasting = next(quantity for quantity in quantities if not quantity.optional)
    longer, shorter = (mean_of(1.0 * np.isfinite(own)) for own in concatenated(blocks, lasting.key))
    floor = longer.error * np.sqrt(longer.count / ensemble.trials)
    losses = _Change(
        "the share of live trials", longer.minus(shorter), _size(longer, shorter), floor, 1
    )
    return [*findings, losses.judged(times, is_noisy, of_longer)]


@dataclass(frozen=True)
class _Change:
    """A statistic at the longer step less that at the shorter, over records and rows."""

    name: str
    gap: Estimate
    size: np.ndarray  # of the statistic
    floor: np.ndarray  # below which an error does not matter, whatever that size
    order: float

    def judged(self, times: np.ndarray, is_noisy: bool, of_longer: bool) -> Finding:
        gap = self.gap
        # If S(dt) = S + c dt^p, then S(dt) - S(dt/2) = c dt^p (1 - 2^-p).
        factor = 1 / (1 - 2**-self.order) if of_longer else 1 / (2**self.order - 1)
        threshold = np.fmax(NOTABLE * self.size, self.floor) / factor
        is_notable, is_open = _judged(gap, threshold, is_noisy)
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(gap.value / self.size)
            excess = np.nan_to_num((np.abs(gap.value) - gap.error) / threshold, nan=-np.inf)
        rank = np.where(is_notable | ~is_notable.any(), excess, -np.inf)
        place = np.unravel_index(rank.argmax(), rank.shape)
        return Finding(
            self.name,
            time=float(times[place[0]]),
            change=-float(shares[place]),
            error=factor * abs(float(shares[place])),
            is_notable=bool(is_notable.any()),
            is_open=bool(is_open.any()),
            order=self.order,
        )


def _move_together(longer: np.ndarray, shorter: np.ndarray) -> np.ndarray:
    """Return where the two steps' trials are correlated, as their rounding errors would not be."""
    first, second = (mean_of(samples).influence for samples in (longer, shorter))
    product = (first * second).sum(axis=-1)
    return product > CORRELATED * np.sqrt((first**2).sum(axis=-1) * (second**2).sum(axis=-1))  # type: ignore[no-any-return]


def _variance_gap(longer: Estimate, shorter: Estimate) -> Estimate:
    """Return their difference, with the error of their ratio, which few trials already fix."""
    with np.errstate(all="ignore"):
        ratio = np.nan_to_num(longer.value / shorter.value, posinf=0)
    # Where the longer step has much the larger variance, its own error is the smaller of the two.
    scaled = longer.plus(shorter, -ratio)
    influence = scaled.influence / np.maximum(ratio, 1)[..., None]
    return Estimate(longer.value - shorter.value, influence, scaled.count)


def _size(longer: Estimate, shorter: Estimate) -> np.ndarray:
    """Return what an error at each record is a share of: the largest value in any row from then on.

    So a statistic is not judged where it starts from 0, or passes through it.
    """
    values = np.fmax(np.abs(longer.value), np.abs(shorter.value))
    by_record = np.nan_to_num(values).max(axis=1, keepdims=True)
    from_then = np.maximum.accumulate(by_record[::-1])[::-1]
    if len(from_then) > 4:
        from_then = np.maximum(from_then, from_then[-2])
    return np.broadcast_to(np.maximum(from_then, NEGLIGIBLE * from_then[0]), values.shape)


def _sampling_error(
    estimate: Estimate, ensemble: Batch, quantity: Quantity, is_variance: bool
) -> np.ndarray:
    """Return the run's standard error, which an estimator may have brought below a plain one."""
    plain = estimate.error * np.sqrt(estimate.influence.shape[-1] / ensemble.trials)
    if not ensemble.sums:
        return plain
    statistics = ensemble.statistics(quantity.key)
    final = (statistics.variance_se if is_variance else statistics.mean_se)[-1]
    return np.fmin(plain, np.fmax.reduce(final))


def _rounding(point: Point, ensemble: Batch, quantity: Quantity) -> float:
    """Return the error that rounding may leave in a value which is 0 by symmetry."""
    model = point.experiment.model
    fields = np.abs(ensemble.example.get("field", point.survey.samples.cued))
    size = float(np.median(np.nan_to_num(fields, posinf=0).reshape(len(fields), -1).max(axis=1)))
    if "track" in quantity.dims:
        size = max(float(side.length) for side in model.domain.sides)
    elif not quantity.smooth and not quantity.optional and not quantity.variance:
        size = 1.0  # it is a share of the trials
    return ROUNDINGS * float(np.finfo(point.experiment.run.precision).eps) * size


def _judged(gap: Estimate, threshold: np.ndarray, is_noisy: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return where the gap is surely beyond the threshold, and where it still could be."""
    distance = np.abs(gap.value)
    if not is_noisy:
        return distance > threshold, np.zeros_like(distance, bool)
    certain = stdtrit(np.maximum(gap.count - 1, 1), 1 - FALSE_ALARM / (2 * gap.value.size))
    is_usable = gap.count >= FEWEST_VALUES
    is_notable = is_usable & (distance > certain * gap.error) & (distance - gap.error > threshold)
    could_be = (distance + 3 * gap.error > threshold) | (~is_usable & (gap.count > 0))
    return is_notable, could_be & ~is_notable


def step_note(findings: Sequence[Finding], point: Point) -> str | None:
    """Return the note on the statistics whose error is notable, if there are any."""
    notable = [finding for finding in findings if finding.is_notable]
    if not notable:
        return None
    run = point.experiment.run
    # Results list their means first, and a mean's error is the easier to judge.
    worst = notable[0]
    direction = "raises" if worst.change > 0 else "lowers"
    size = f"about {worst.error:.0%}" if worst.error < 1 else "as large as the value"
    note = (
        f"run.dt = {run.dt:g} is too long. Halving it {direction} {worst.name} by "
        f"{abs(worst.change):.0%} at t = {worst.time:g}, so the step's error there is {size}."
    )
    if others := [finding.name for finding in notable[1:]]:
        listed = ", ".join(others[:4]) + (f" and {len(others) - 4} more" if others[4:] else "")
        note += f" It is over {NOTABLE:.0%} in {listed} too."
    cures = ["Lower run.dt"]
    if any(finding.order < 1 for finding in notable):
        cures.append("set between_steps = true on the event")
    if any(finding.order == 1 for finding in notable) and run.method == "euler":
        cures += ['set run.method = "heun"'] if run.equation == "field" else []
    return f"{note} {', or '.join(cures)}. `nfjax converge` extrapolates to a step of 0."
