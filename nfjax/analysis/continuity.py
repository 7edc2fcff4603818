"""Whether a traced program jumps at its switches, and which of its inputs move the jumps.

The program alone does not tell: where(u > 0, u, 0) and where(u > 0, 1, 0) have the same switch. So
walkers start at random inputs. Each takes a stride that crosses a switch, finds that by bisection,
and compares the two sides. It goes on from there, and so also enters narrow windows.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Bool, Float

from nfjax.analysis.piecewise import Dependence, Flow, hides_switches, uneven_sum, with_switches

STRIDES = 8
FEWEST_WALKERS = 32
MOST_WALKERS = 512
VALUES_AT_ONCE = 2**16
HALVINGS = 60
# Both sides are read this share of a stride from the switch, since on it a slope is a convention.
BESIDE = 2.0**-48
# Across a jump, the gap is no larger if they are read this far out.
WIDER = 2.0**-30
# A jump below this share of the program's usual values is ignored.
NEGLIGIBLE_JUMP = 1e-5
# Shares below this are taken for rounding.
ROUNDING = 1e-9
# A switch that depends on parameters alone counts if it is within this share of their values.
PARAMETER_REACH = 0.15
NUDGE = 0.01

Points = Float[np.ndarray, "walkers inputs"]


class Argument(NamedTuple):
    """An input of a program, other than its parameters."""

    draw: Callable[[np.random.Generator, tuple[int, ...]], np.ndarray]  # values of a given shape
    is_state: bool  # parameters can move it, unlike a place or a time


class Movers(NamedTuple):
    """The inputs that move a program's jumps."""

    parameters: Bool[np.ndarray, " parameters"]
    states: frozenset[int]  # by their numbers among the arguments

    def __bool__(self) -> bool:
        return bool(self.parameters.any() or self.states)


def movers_of_jumps(
    program: ClosedJaxpr,
    vector: Float[np.ndarray, " parameters"],
    arguments: Sequence[Argument],
    order: int = 1,
    periods: Sequence[float] = (),
) -> Movers:
    """Find what moves a jump of a program, or with `order` 2 a jump of its slope.

    The program takes the parameters, which are near `vector` or else NaN there, and then the
    arguments. A jump by one of the `periods` is an angle's, and does not count. It needs float64.
    """
    flow = Flow(program)
    reaching = flow.into_switches(with_corners=order == 2)
    states = frozenset(number for number in reaching.arguments if arguments[number].is_state)
    suspects = Movers(reaching.mask(len(vector)), states)
    if not suspects or hides_switches(program):
        return suspects
    try:
        walk = _Walk(program, vector, arguments, flow.into_results(), order, periods)
        moving = walk.moving_inputs(suspects)
    except (TypeError, ValueError, NotImplementedError):
        # Some operation has no derivative, so nothing clears the suspects.
        return suspects
    states = frozenset(number for number in states if moving[walk.columns[number]].any())
    return Movers(suspects.parameters & moving[: len(vector)], states)


def _sizes(vector: np.ndarray) -> np.ndarray:
    return np.where(vector == 0, 1, np.abs(vector))


def _nudges(vector: np.ndarray) -> np.ndarray:
    """Return how far each parameter may be moved, so that the knots of a table keep their order."""
    levels, ranks = np.unique(vector, return_inverse=True)
    gaps = np.diff(levels, prepend=-np.inf, append=np.inf)
    room = np.fmin(gaps[:-1], gaps[1:])[ranks] / 4
    return np.fmin(NUDGE * _sizes(vector), room)


class _Walk:
    """The search for one program's jumps. A point holds the parameters and the used arguments."""

    def __init__(
        self,
        program: ClosedJaxpr,
        vector: np.ndarray,
        arguments: Sequence[Argument],
        used: Dependence,
        order: int,
        periods: Sequence[float],
    ) -> None:
        self.program = program
        self.vector = vector
        self.arguments = arguments
        self.order = order
        self.periods = periods if order == 1 else ()
        self.random = np.random.default_rng(0)
        self.columns: dict[int, slice] = {}
        self.size = len(vector)
        for number in sorted(used.arguments):
            start = self.size
            self.size += program.in_avals[number + 1].size
            self.columns[number] = slice(start, self.size)
        self.walkers = int(np.clip(VALUES_AT_ONCE // self.size, FEWEST_WALKERS, MOST_WALKERS))
        self.has_state = any(arguments[number].is_state for number in self.columns)
        self.look = jax.jit(jax.vmap(self._look))
        self.normals = jax.jit(jax.vmap(jax.grad(self._crossed_margins)))

    def _evaluate(self, point: Array) -> tuple[Array, list[tuple[Array, Array]]]:
        """Return the results as one vector, and the side and margin of each switch."""
        inputs = [point[: len(self.vector)]]
        for number, aval in enumerate(self.program.in_avals[1:]):
            is_used = number in self.columns
            values = point[self.columns[number]] if is_used else jnp.zeros(aval.size)
            inputs.append(values.reshape(aval.shape))
        results, switches = with_switches(self.program, inputs)
        values = jnp.concatenate([jnp.ravel(jnp.asarray(result, float)) for result in results])
        counted = [switch for switch in switches if self.order == 2 or not switch.trusted]
        return values, [(switch.side, switch.margin) for switch in counted]

    def _look(self, point: Array, direction: Array) -> tuple[Array, Array]:
        """Return the results or their slopes, and for each switch a number that tells its side."""
        values, switches = self._evaluate(point)
        if self.order == 2:
            values = jax.jvp(lambda at: self._evaluate(at)[0], (point,), (direction,))[1]
        return values, jnp.array([0.0, *(uneven_sum(jnp.nan_to_num(side)) for side, _ in switches)])

    def _crossed_margins(self, before: Array, after: Array) -> Array:
        """Sum the margins of the switches between two points. Its gradient is normal to them."""
        pairs = zip(self._evaluate(before)[1], self._evaluate(after)[1], strict=True)
        total = jnp.zeros(())
        for (side, margin), (later_side, _) in pairs:
            crossed = jnp.abs(side - later_side) > 0
            total += uneven_sum(jnp.where(crossed, margin, 0))
        return total

    def _draw(self) -> Points:
        """Return a random point for each walker, with no parameter at a special value."""
        shape = (self.walkers, len(self.vector))
        nudged = self.vector + _nudges(self.vector) * self.random.uniform(0.5, 1, shape)
        anywhere = 10 ** self.random.uniform(-2, 1, shape)
        blocks = [np.where(np.isnan(self.vector), anywhere, nudged)]
        for number, columns in self.columns.items():
            shape = (self.walkers, columns.stop - columns.start)
            blocks.append(self.arguments[number].draw(self.random, shape))
        return np.concatenate(blocks, axis=1)

    def _strides(self, points: Points, suspects: Movers) -> tuple[Points, np.ndarray]:
        """Return where each walker heads, and whether it varies a parameter and no argument."""
        kinds = len(self.columns) + suspects.parameters.any()
        choices = self.random.integers(kinds, size=self.walkers)
        fresh = self._draw()
        goals = points.copy()
        for choice, columns in enumerate(self.columns.values()):
            goals[choices == choice, columns] = fresh[choices == choice, columns]
        by_parameter = choices == len(self.columns)
        if by_parameter.any():
            rows = np.flatnonzero(by_parameter)
            varied = self.random.choice(np.flatnonzero(suspects.parameters), len(rows))
            reach = PARAMETER_REACH * _sizes(points[rows, varied])
            goals[rows, varied] += reach * self.random.uniform(-1, 1, len(rows))
        return goals, by_parameter

    def _seen(self, points: Points, directions: Points) -> tuple[np.ndarray, np.ndarray]:
        values, sides = self.look(points, directions)
        return np.asarray(values), np.asarray(sides)

    def _cross(self, points: Points, goals: Points) -> tuple[Points, Points, np.ndarray]:
        """Return the points on either side of a switch, and whether the program jumps there."""
        directions = goals - points
        sides = self._seen(points, directions)[1]
        differs = sides != self._seen(goals, directions)[1]
        # Each walker picks one switch, or the many of a profile would hide a single one.
        chosen = (differs * self.random.uniform(1, 2, differs.shape)).argmax(axis=1)
        own = (np.arange(self.walkers), chosen)
        before = points
        after = goals
        for _ in range(HALVINGS):
            middle = (before + after) / 2
            is_before = (self._seen(middle, directions)[1][own] == sides[own])[:, None]
            before = np.where(is_before, middle, before)
            after = np.where(is_before, after, middle)

        def values_at(places: Points) -> np.ndarray:
            return self._seen(places, directions)[0]

        left = values_at(before - BESIDE * directions)
        right = values_at(after + BESIDE * directions)
        gap = np.abs(right - left)
        wider = WIDER * directions
        wider_gap = np.abs(values_at(after + wider) - values_at(before - wider))
        least = NEGLIGIBLE_JUMP * self._usual(values_at(self._draw())) + ROUNDING * np.abs(left)
        jumps = (gap > least) & ~(gap < wider_gap / 2)
        for period in self.periods:
            jumps &= ~np.isclose(gap, period, rtol=1e-6, atol=0)
        jumps |= np.isnan(left) != np.isnan(right)
        return before, after, jumps.any(axis=1) & differs.any(axis=1)

    def _usual(self, values: Float[np.ndarray, "walkers results"]) -> np.ndarray:
        """Return each result's size. States are drawn far beyond their range, so take a median."""
        sizes = np.ma.masked_array(np.abs(values), ~np.isfinite(values) | (values == 0))
        usual = np.ma.median(sizes, axis=0) if self.has_state else sizes.max(axis=0)
        return np.ma.filled(usual, 0)

    def moving_inputs(self, suspects: Movers) -> Bool[np.ndarray, " inputs"]:
        """Return whether each entry of a point moves a jump."""
        points = self._draw()
        scales = np.median(np.abs(points), axis=0)
        moving = np.zeros(self.size, bool)
        for _ in range(STRIDES):
            goals, by_parameter = self._strides(points, suspects)
            with np.errstate(all="ignore"):
                before, after, jumps = self._cross(points, goals)
                if jumps.any():
                    moves = self._moves(before, after, scales)
                    # A parameter's stride may disorder a table, which makes jumps in its argument.
                    jumps &= ~(by_parameter & moves[:, len(self.vector) :].any(axis=1))
                    moving |= moves[jumps].any(axis=0)
            points = np.where(by_parameter[:, None], self._draw(), after)
        return moving

    def _moves(self, before: Points, after: Points, scales: np.ndarray) -> np.ndarray:
        """Return whether each input moves the switch that each walker has found."""
        # A margin such as u - max(u) is flat on one side, so both are asked.
        normals = np.abs(self.normals(before, after)) + np.abs(self.normals(after, before))
        effects = np.asarray(normals) * scales
        largest = np.where(np.isfinite(effects), effects, 0).max(axis=1, keepdims=True)
        return ~(effects <= ROUNDING * largest)
