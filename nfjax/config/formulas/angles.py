"""Which formulas are angles, as their structure shows.

An angle comes from a source, such as a phase, whose value is only defined up to whole periods. A
sum of multiples of sources is an angle too, and a periodic function of one is an ordinary number.
Any other use of an angle depends on where its seam lies, and is listed so that a run can watch it.
"""

import ast
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from nfjax.config.formulas.formula import CONSTANTS, FUNCTIONS, OPERATORS, Node, Operation
from nfjax.config.formulas.frames import Frame
from nfjax.config.formulas.spatial_formula import Address, SpatialFormula, parsed
from nfjax.config.formulas.spatial_functions import spatial_name
from nfjax.model.domains.base import Domain
from nfjax.observe.trackers.tracker import Tracker

# One period counts as a multiple of another within this, so that 6.283 may stand for 2 pi.
SAME_PERIOD = 1e-3
_PERIODIC = {
    FUNCTIONS["sin"]: 2 * math.pi,
    FUNCTIONS["cos"]: 2 * math.pi,
    FUNCTIONS["tan"]: math.pi,
}


class Source(NamedTuple):
    """A part of a formula whose value is defined only up to whole periods."""

    address: Address
    period: float
    unwrapped: bool  # it is continuous in time, so only its turn at t = 0 is arbitrary
    is_profile: bool


@dataclass(frozen=True)
class Angle:
    """A sum of multiples of sources, plus anything that is no angle."""

    terms: dict[Source, float]
    middle: float | None = None  # of its values, if they are known to span just one period

    @property
    def jumps(self) -> list[float]:
        """How much it changes when each of its sources gains a turn."""
        return [factor * source.period for source, factor in self.terms.items()]

    @property
    def unwrapped(self) -> bool:
        return all(source.unwrapped for source in self.terms)

    @property
    def period(self) -> float | None:
        """The period up to which it is defined, or None if that would lose its meaning.

        The midpoint of two places is defined up to half a turn, but is meant up to a whole one.
        """
        shortest = min(map(abs, self.jumps))
        turns_as_one = abs(sum(self.jumps)) <= shortest * (1 + SAME_PERIOD)
        return shortest if turns_as_one and self.repeats_every(shortest) else None

    @property
    def from_zero(self) -> bool:
        """Whether its values lie between 0 and its period."""
        period = self.period or math.nan
        return self.middle is not None and math.isclose(
            2 * self.middle, period, rel_tol=SAME_PERIOD
        )

    def repeats_every(self, period: float) -> bool:
        """Return whether a function with this period is blind to all its jumps."""
        return all(_is_multiple(jump, period) for jump in self.jumps)

    def times(self, factor: float) -> "Angle":
        terms = {source: own * factor for source, own in self.terms.items()}
        return Angle(terms, None if self.middle is None else self.middle * factor)


class Seam(NamedTuple):
    """An angle on whose seam a formula depends. In turns it is the sum of weight times source."""

    terms: tuple[tuple[Address, float], ...]
    unwrapped: bool


# A float is a constant, and None is any other value that is no angle.
Meaning = Angle | float | None


def _is_multiple(length: float, period: float) -> bool:
    count = abs(length / period)
    return round(count) >= 1 and math.isclose(count, round(count), rel_tol=SAME_PERIOD)


def _scaled(value: Meaning, factor: float) -> Meaning:
    if isinstance(value, Angle):
        return value.times(factor) if factor else None
    return None if value is None else value * factor


def _added(first: Meaning, second: Meaning) -> Meaning:
    """Return the sum of two values, of which at least one is an angle."""
    angle, other = (first, second) if isinstance(first, Angle) else (second, first)
    assert isinstance(angle, Angle)
    if not isinstance(other, Angle):
        middle = None if other is None or angle.middle is None else angle.middle + other
        return replace(angle, middle=middle)
    terms = {
        source: factor
        for source in angle.terms | other.terms
        if (factor := angle.terms.get(source, 0.0) + other.terms.get(source, 0.0))
    }
    return Angle(terms) if terms else None


def _linear(operation: Operation, values: list[Meaning]) -> tuple[bool, Meaning]:
    """Return whether an operation is linear in its angles, and if so its value."""
    first = values[0]
    last = values[-1]
    if operation is OPERATORS[ast.UAdd]:
        return True, first
    if operation is OPERATORS[ast.USub]:
        return True, _scaled(first, -1.0)
    if operation is OPERATORS[ast.Add]:
        return True, _added(first, last)
    if operation is OPERATORS[ast.Sub]:
        return True, _added(first, _scaled(last, -1.0))
    if operation is OPERATORS[ast.Mult] and isinstance(first, float):
        return True, _scaled(last, first)
    if operation is OPERATORS[ast.Mult] and isinstance(last, float):
        return True, _scaled(first, last)
    if operation is OPERATORS[ast.Div] and isinstance(last, float) and last:
        return True, _scaled(first, 1 / last)
    return False, None


def _constant(operation: Operation, values: Iterable[Meaning]) -> float | None:
    with np.errstate(all="ignore"):
        value = float(operation.apply(np, *values))
    return value if math.isfinite(value) else None


def _ignores_seam(operation: Operation, values: list[Meaning]) -> bool:
    """Return whether a function of one angle is the same on both sides of its seam."""
    angle, *others = (value for value in values if not isinstance(value, float))
    if others or not isinstance(angle, Angle):
        return False
    if operation in _PERIODIC:
        return angle.repeats_every(_PERIODIC[operation])
    if angle.middle is None or angle.period is None:
        return False
    low, high = (
        _constant(operation, [end if value is angle else value for value in values])
        for end in (angle.middle - angle.period / 2, angle.middle + angle.period / 2)
    )
    return low is not None and high is not None and math.isclose(low, high, rel_tol=SAME_PERIOD)


class AngleFinder:
    """Follows the angles through a formula and the earlier measures that it rests on.

    Args:
        formula: A formula that has been bound to its model.
        domain: The model's domain.
        tracker: What gives the position, whose pattern may repeat round a ring.

    Attributes:
        angle: The formula's value, if that is an angle with a period.
        seams: The angles that it uses in some way that depends on their seams.
    """

    def __init__(self, formula: SpatialFormula, domain: Domain, tracker: Tracker) -> None:
        self._ring = float(domain.length) if domain.closed else None
        self._pattern_period = tracker.period(domain) if domain.closed else math.inf
        self._positions: dict[str, Source] = {}
        self._measures: dict[str, Meaning] = {}
        self._seams: dict[Seam, None] = {}
        for index, link in enumerate(formula.chain):
            self._link = index
            self._formula = link
            self._frames = formula.frame_finder(link)
            self._measures[link.name] = self._meaning(parsed(link.text), ())
        value = self._measures[formula.name]
        self.angle = value if isinstance(value, Angle) and value.period else None
        if self.angle is None:
            self._watch([value])
        self.seams = tuple(self._seams)

    def _meaning(self, node: Node, path: tuple[int, ...]) -> Meaning:
        if isinstance(node, str):
            return self._named(node, path)
        if not isinstance(node, tuple):
            return float(node)
        operation = node[0]
        values = [self._meaning(node[k], (*path, k)) for k in range(1, len(node))]
        if spatial_name(operation):
            return self._over_space(node, path, values)
        if all(isinstance(value, float) for value in values):
            return _constant(operation, values)
        if operation is FUNCTIONS["arctan2"]:
            self._watch(values)
            return self._new_angle(node, path, 2 * math.pi, middle=0.0)
        if not any(isinstance(value, Angle) for value in values):
            return None
        is_linear, value = _linear(operation, values)
        if is_linear:
            return value
        if operation is FUNCTIONS["mod"] and isinstance(values[1], float) and values[1]:
            return self._remainder(node, path, values[0], values[1])
        if operation is FUNCTIONS["where"] and (period := _common_period(values[1:])):
            self._watch(values[:1])
            return self._new_angle(node, path, period, middle=None)
        if not _ignores_seam(operation, values):
            self._watch(values)
        return None

    def _named(self, name: str, path: tuple[int, ...]) -> Meaning:
        formula = self._formula
        if name in formula.uses:
            return self._measures[name]
        if name in formula.parameters:
            parameter = formula.parameters[name]
            return None if callable(parameter) else float(parameter)
        if name == "position" and self._ring:
            source = Source(Address(self._link, path), self._pattern_period, True, False)
            return Angle({self._positions.setdefault(formula.layer, source): 1.0})
        return None if name in formula.variables else CONSTANTS.get(name)

    def _over_space(
        self, node: tuple[Any, ...], path: tuple[int, ...], values: list[Meaning]
    ) -> Meaning:
        function = spatial_name(node[0])
        on_ring = self._ring and self._frames.frame_of(node[1]) is not Frame.SPECTRUM
        place = values[-1]
        if function == "at" and on_ring and isinstance(place, Angle):
            # A field repeats with the ring, and with the pattern if that has several bumps.
            values = values[:1] if place.repeats_every(self._pattern_period) else values
        self._watch(values)
        if function == "phase":
            return self._new_angle(node, path, 2 * math.pi, middle=0.0)
        if function == "argmax" and on_ring and self._ring:
            return self._new_angle(node, path, self._ring, middle=0.0)
        return None

    def _remainder(
        self, node: Node, path: tuple[int, ...], angle: Meaning, divisor: float
    ) -> Meaning:
        assert isinstance(angle, Angle)
        if not angle.repeats_every(divisor):
            if angle.period and _is_multiple(divisor, angle.period):
                return self._new_angle(node, path, angle.period, middle=None)
            self._watch([angle])
        return self._new_angle(node, path, abs(divisor), middle=divisor / 2)

    def _new_angle(
        self, node: Node, path: tuple[int, ...], period: float, middle: float | None
    ) -> Angle:
        is_profile = self._frames.frame_of(node) is not Frame.NUMBER
        source = Source(Address(self._link, path), period, False, is_profile)
        return Angle({source: 1.0}, middle)

    def _watch(self, values: Iterable[Meaning]) -> None:
        """List the seams of those values that are angles.

        A profile of angles is left out, since it usually has a seam somewhere by design.
        """
        for value in values:
            if not isinstance(value, Angle) or any(source.is_profile for source in value.terms):
                continue
            parts = [value] if value.period else [Angle({source: 1.0}) for source in value.terms]
            for part in parts:
                assert part.period
                # Rounded, so that a sweep of a factor shares its compiled code.
                terms = tuple(
                    (source.address, float(f"{factor / part.period:.12g}"))
                    for source, factor in part.terms.items()
                )
                self._seams[Seam(terms, part.unwrapped)] = None


def _common_period(values: list[Meaning]) -> float | None:
    """Return the period of these values, if all are wrapped angles with the same one."""
    periods = [
        value.period if isinstance(value, Angle) and not value.unwrapped else None
        for value in values
    ]
    return periods[0] if len(set(periods)) == 1 else None
