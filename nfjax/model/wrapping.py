"""Recorded angles that wrap: unwrapping them, and recognising them when no period is given."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from nfjax._core.errors import InputError

Series = Float[np.ndarray, " samples"]
# As shares of a series' range: a jump is longer than the first, and a usual step is shorter than
# the second.
JUMP = 2 / 3
STEP = 1 / 3
# So many steps on each side of a jump show how the series moves there.
NEIGHBOURS = 3
# An angle does not notice its seam, so its speeds on the two sides differ by less than this factor.
MOST_SPEED_RATIO = 6
# A step of this share of the period could have gone either way round.
AMBIGUOUS = 0.45


class Wraps(NamedTuple):
    before: Int[np.ndarray, " jumps"]  # the index of the sample before each jump
    period: float  # an estimate


def unwrapped(
    times: Series, values: Float[np.ndarray, "samples ..."], period: np.ndarray, key: str
) -> tuple[np.ndarray, list[str]]:
    """Return the values with each step taken the shorter way round, and notes.

    The sample at t = 0 keeps its value, so that turns made long before cost no precision.
    """
    if not (period > 0).all():
        raise InputError(key, f"it is {period}", "Give a number above 0")
    columns = values.reshape(len(values), -1).T
    for column, own_period in zip(columns, np.broadcast_to(period, len(columns)), strict=True):
        wraps = find_wraps(column)
        # Orientations may be stored as directions, so the series may wrap at twice the period.
        ratio = wraps.period / own_period if wraps else 1
        if wraps and ratio > 1 and not np.isclose(ratio, [1, 2], rtol=0.2).any():
            cause = f"it is {own_period:g}, and the series wraps at about {wraps.period:.3g}"
            raise InputError(key, cause, "Give the period in the units of the series")
    steps = np.nan_to_num(np.diff(values, axis=0, prepend=values[:1])) / period
    turns = np.cumsum(np.round(steps), axis=0)
    at_zero = max(int(np.searchsorted(times, 0, side="right")) - 1, 0)
    result = values - period * (turns - turns[at_zero])
    lengths = np.abs(steps - np.round(steps)).reshape(len(values), -1).max(axis=1)
    if not (doubtful := times[lengths > AMBIGUOUS]).size:
        return result, []
    return result, [
        f"A recorded angle moves by about half its period in {doubtful.size:,} of its steps, first "
        f"at t = {doubtful[0]:.6g}. Each is taken the shorter way round, which may be wrong."
    ]


def find_wraps(values: Series) -> Wraps | None:
    """Return where the series wraps, or None if it does not look like an angle that does.

    An angle leaves at one end of its range and comes back at the other, moving as it did before.
    Pulses jump too, but they rest at their levels or change their speed.
    """
    # Repeated values are dropped, since a slow angle may be recorded in whole degrees.
    samples = np.flatnonzero(np.isfinite(values))
    samples = samples[np.diff(values[samples], prepend=np.nan) != 0]
    if len(samples) <= 2 * NEIGHBOURS:
        return None
    levels = values[samples]
    span = float(np.ptp(levels))
    sizes = np.abs(np.diff(levels))
    jumps = np.flatnonzero(sizes > JUMP * span)
    small = sizes[sizes < STEP * span]
    if not jumps.size or len(small) <= len(sizes) / 2:
        return None
    before = samples[jumps + 1] - 1
    if period := _customary_period(levels, jumps):
        return Wraps(before, period)
    # Noise has more steps of middling length than jumps.
    if len(sizes) - len(small) - len(jumps) >= len(jumps):
        return None
    # Pulses leave the middle of their range empty. So does an angle that stays near its seam.
    fills_range = np.diff(np.sort(levels)).max() < STEP * span
    tested = jumps[:: 1 + len(jumps) // 100]
    seams = sum(_is_seam(levels, samples, jump, span, fills_range) for jump in tested)
    if 2 * seams <= len(tested):
        return None
    return Wraps(before, max(span, float(np.median(sizes[jumps]) + np.median(small))))


def _customary_period(levels: Series, jumps: np.ndarray) -> float | None:
    """Return the period, if the series stays within a usual range of angles and jumps across it."""
    # Pulses between a few levels could have such a height by design.
    if len(np.unique(levels)) < 4 * NEIGHBOURS:
        return None
    # Pulses that decay jump only one way. So may an angle, but its motion then gives it away.
    steps = np.diff(levels)[jumps]
    if not steps.min() < 0 < steps.max():
        return None
    longest = np.abs(steps).max()
    for period in (2 * np.pi, 360.0, np.pi, 180.0):
        rounding = 1e-3 * period
        for low in (0, -period / 2):
            inside = low - rounding <= levels.min() and levels.max() <= low + period + rounding
            if inside and longest > 0.98 * period:
                return period
    return None


def _is_seam(levels: Series, samples: np.ndarray, jump: int, span: float, fills: bool) -> bool:
    """Return whether the series passes this jump as an angle passes its seam."""
    direction = np.sign(levels[jump + 1] - levels[jump])
    sides = [slice(max(jump - NEIGHBOURS, 0), jump + 1), slice(jump + 1, jump + NEIGHBOURS + 2)]
    speeds = []
    nearby = []
    for side in sides:
        steps = np.diff(levels[side])
        usual = np.abs(steps) < STEP * span
        if usual.any():
            speeds.append(np.abs(steps[usual]).sum() / np.diff(samples[side])[usual].sum())
            nearby += steps[usual].tolist()
    if not speeds or max(speeds) > MOST_SPEED_RATIO * min(speeds):
        return False
    # A rest on either side of the jump is a change of speed too.
    rest = samples[jump + 1] - samples[jump]
    if rest * min(speeds) > MOST_SPEED_RATIO * np.abs(nearby).max():
        return False
    reaches_ends = span - abs(levels[jump + 1] - levels[jump]) <= 2 * np.abs(nearby).max()
    keeps_going = len(nearby) == 2 * NEIGHBOURS and (np.sign(nearby) == -direction).all()
    return bool(reaches_ends and (fills or keeps_going))
