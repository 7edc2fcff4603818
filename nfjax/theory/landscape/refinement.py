"""When the continuum's first-order phase equation is not enough, and what then stands in for it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nfjax.model.network import Model
from nfjax.model.rates import Heaviside
from nfjax.observe.trackers.tracker import Tracker
from nfjax.theory.landscape.accounts import MATTERS, corrugations, difference, limits_differ
from nfjax.theory.landscape.held_patterns import find_landscape, in_landscape
from nfjax.theory.motion.free import FreeMotion
from nfjax.theory.steady.frame import on_grid
from nfjax.theory.steady.pattern import NoTheory, Pattern
from nfjax.theory.steady.profiles import Grid
from nfjax.theory.steady.relaxation import slope_on_grid
from nfjax.theory.validity import is_rough

FEWEST_PLACES, MOST_PLACES, PLACES_PER_WAVE = 16, 64, 8
# Harmonics of the pinning below this share of its largest need not be resolved.
FAINT = 0.02
PROBES_PER_RIPPLE = 8
# The most that the grid may deform the pattern, as a share, without a closer look.
DEFORMED = 0.005
# Heterogeneity, as a share of the pattern's amplitude: above the first it is taken to all orders,
# and above the second it earns a note if that cannot be done.
SLIGHT_FORCING, FIRST_ORDER_FORCING = 0.004, 0.03
# The shape follows the place if pinning changes more slowly than this share of its decay rate.
SLOW = 0.35

ON_THE_GRID = (
    "The grid changes the pattern's motion, so this is the theory of the network that its points "
    "make. Raise domain.points if you mean the continuum."
)
GRID_LEFT_OUT = (
    "The grid changes the simulated pattern's motion, and may pin it. The theory is for the "
    "continuum; raise domain.points."
)
HIGHER_ORDERS = "Gains or inputs are taken to first order, and higher orders change the result."


class Choice(NamedTuple):
    motion: FreeMotion
    notes: tuple[str, ...]
    grid_matters: bool


@dataclass(frozen=True)
class Refinements:
    """Better versions of a first-order `motion`, where they differ from it."""

    model: Model  # with its gains and inputs, on the simulated grid
    motion: FreeMotion
    notes: tuple[str, ...] = ()
    whole: FreeMotion | None = None  # with gains and inputs to all orders
    network: FreeMotion | None = None  # on the grid's points, without gains and inputs that vary
    grid_unknown: bool = False  # the grid may matter, and the network could not be solved
    # Noise moves the bumps against each other, where the network holds them at their best places.
    loose: bool = False

    def choose(self, time: float = np.inf) -> Choice:
        """For moments up to this time, and for the long-time limits."""
        flat, network = _without_pinning(self.motion), self.network
        matters = self.grid_unknown
        if network:
            gaps = (difference(flat, network, one) for one in {time / 2, time})
            matters = max(gaps) > MATTERS or limits_differ(flat, network)
        if matters and network and not (self.motion.layers.pinnings or self.loose):
            return Choice(network, (*self.notes, ON_THE_GRID), True)
        return Choice(self.whole or self.motion, self.notes + (GRID_LEFT_OUT,) * matters, matters)

    def left_out(self, time: float = np.inf) -> tuple[str, ...]:
        """The notes for a prediction that keeps to the first-order motion."""
        notes = self.notes + (GRID_LEFT_OUT,) * self.choose(time).grid_matters
        return notes + (HIGHER_ORDERS,) * (self.whole is not None and not self.notes)


def refine(
    motion: FreeMotion, model: Model, track: Tracker, forcing: float, *, regular: bool
) -> Refinements:
    """For gains and inputs that vary, and add a share `forcing` of the amplitude.

    A model is `regular` if it has no irregular weights, which stay a first-order perturbation.
    """
    found, whole = Refinements(model, motion), None
    if motion.layers.pinnings and forcing > SLIGHT_FORCING:
        with suppress(NoTheory):
            whole = _with_whole_heterogeneity(motion, model, track) if regular else None
        if forcing > FIRST_ORDER_FORCING and not (whole and _is_slow(whole)):
            size = f"gains or inputs that vary in space add up to {forcing:.0%} of"
            note = f"Expect errors of 10% or more: {size} the pattern's amplitude."
            found = replace(found, notes=(note,))
        times = np.geomspace(1, 1e4, 9) / motion.response.linear.rate
        if whole and (
            limits_differ(motion, whole)
            or max(difference(motion, whole, t) for t in times) > MATTERS
        ):
            found = replace(found, whole=whole)
    return found


def with_network(found: Refinements, uniform: Model, track: Tracker) -> Refinements:
    """`uniform` lacks the gains and inputs that vary."""
    flat = _without_pinning(found.motion)
    if _is_jagged(uniform) or not _grid_may_matter(flat, uniform):
        return found
    loose = _stirring(flat, Grid(uniform.domain)) > flat.shape_rate
    try:
        return replace(found, network=_on_the_grid(flat, uniform, track), loose=loose)
    except NoTheory:
        return replace(found, grid_unknown=True)


def _is_jagged(model: Model) -> bool:
    """Whether a step's noise or rate changes within a cell, so that no linearisation follows it."""
    return bool(is_rough(model)) or any(
        layer.rate.pointwise or (noise is not None and callable(noise.amplitude))
        for layer, noise in zip(model.layers, model.noises, strict=True)
        if isinstance(layer.rate, Heaviside)
    )


def _without_pinning(motion: FreeMotion) -> FreeMotion:
    return replace(motion, layers=replace(motion.layers, pinnings=()))


def _is_slow(motion: FreeMotion) -> bool:
    """Whether the pattern's shape keeps up as it slides or is driven through the landscape."""
    for board in map(motion.washboard, range(len(motion.modes[0]))):
        slope = np.abs(np.diff(board.samples)).max() * len(board.samples) / board.period
        wavenumber = slope / (np.ptp(board.samples) / 2 or 1)
        if max(slope, wavenumber * abs(board.velocity)) > SLOW * motion.shape_rate:
            return False
    return True


def _with_whole_heterogeneity(motion: FreeMotion, model: Model, track: Tracker) -> FreeMotion:
    """The motion under `model`'s gains and inputs, to all orders. Raises NoTheory if it fails."""
    pattern, forces = motion.response.pattern, motion.layers.pinnings
    sizes = np.abs([np.fft.rfft(np.asarray(one.table)[:, :-1]) for one in forces]).max(axis=(0, 1))
    highest = int(np.flatnonzero(sizes >= FAINT * sizes.max())[-1])
    if pattern.grid.domain.unbounded or 4 * highest > MOST_PLACES:
        raise NoTheory("the gains or inputs are on a line, or too fine")
    count = int(np.clip(PLACES_PER_WAVE * highest, FEWEST_PLACES, MOST_PLACES))
    model, period = on_grid(model, pattern.grid.points), float(forces[0].span)
    return in_landscape(
        motion, find_landscape(motion, model, track, period, count, on_points=False)
    )


def _ripple(pattern: Pattern, grid: Grid) -> tuple[float, int]:
    """The period of the grid's push on a pattern, and the most that any layer's repeats in that.

    M equal bumps meet the points in the same way after a shift by a cell, or by their distance.
    So unless M divides the number of points, the push repeats several times in a cell.
    """
    bumps = pattern.repeats
    repeats = bumps // np.gcd(bumps, grid.points)
    common = int(np.gcd.reduce(repeats))
    return grid.dx / common, int(repeats.max()) // common


def _stirring(motion: FreeMotion, grid: Grid) -> float:
    """The rate at which noise moves a layer's bumps against each other by a radian of a cell.

    Each way to move them gets about as much noise as their common shift does.
    """
    several = motion.response.pattern.repeats.max() > 1
    return float(several * np.diag(motion.single.covariance).max() / 2 * (2 * np.pi / grid.dx) ** 2)


def _grid_may_matter(motion: FreeMotion, uniform: Model) -> bool:
    """A quick look, from what the simulated equation does to the continuum's pattern in a cell."""
    response, grid = motion.response, Grid(uniform.domain)
    pattern, profile = response.pattern, response.pattern.state.profile
    errors, (period, finest) = [], _ripple(pattern, grid)
    for z in np.linspace(0, period, PROBES_PER_RIPPLE * finest, endpoint=False):
        shifted = pattern.grid.shifted(profile, np.full(len(profile), z))
        u = pattern.grid.resampled(shifted, grid.points)
        error = slope_on_grid(uniform, u) + pattern.state.speeds[:, None] * grid.derivative(u)
        error = grid.resampled(error, pattern.grid.points)
        errors.append(pattern.grid.shifted(error, np.full(len(profile), -z)))
    drifts = np.tensordot(response.on_grid(response.adjoints), errors, ((1, 2), (1, 2)))
    ripples = corrugations(motion, drifts, period)
    means = motion.modes[0] @ drifts.mean(axis=1)
    patterned = np.flatnonzero(pattern.graph.patterned)
    push = np.abs(errors).max(axis=(0, 2))[patterned] / np.ptp(profile[patterned], axis=1)
    return bool(
        push.max() > DEFORMED * max(motion.shape_rate, _stirring(motion, grid))
        or any(one.depth > MATTERS for one in ripples)
        or any(
            0 < MATTERS * abs(a.velocity) < 2 * abs(b) for a, b in zip(ripples, means, strict=True)
        )
    )


def _on_the_grid(flat: FreeMotion, uniform: Model, track: Tracker) -> FreeMotion:
    """The motion in the network that `uniform`'s points make. Raises NoTheory if it fails."""
    period, finest = _ripple(flat.response.pattern, Grid(uniform.domain))
    count = max(2 * FEWEST_PLACES, PLACES_PER_WAVE * finest)
    if count > MOST_PLACES:
        raise NoTheory("the layers' patterns feel the grid at very different scales")
    return in_landscape(flat, find_landscape(flat, uniform, track, period, count, on_points=True))
