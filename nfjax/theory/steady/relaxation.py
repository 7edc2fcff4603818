"""Finding the steady or travelling pattern that a model settles into."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.fft import next_fast_len

from nfjax._core.compiling import setup_jit
from nfjax.analysis.samples import Samples
from nfjax.equations.field import FieldEquation
from nfjax.model.network import Model
from nfjax.model.rates import Heaviside
from nfjax.theory.steady.frame import Frame, concrete_equation, on_grid
from nfjax.theory.steady.graph import Graph
from nfjax.theory.steady.inputs import rate_arguments
from nfjax.theory.steady.integration import AdaptiveIntegrator, Unbounded
from nfjax.theory.steady.newton import OneModel, State, linearise
from nfjax.theory.steady.pattern import NoTheory, Pattern
from nfjax.theory.steady.profiles import (
    FLAT_RATE,
    Grid,
    Profiles,
    count_crossings,
    has_pattern,
    kernel_spectra,
    rates_of,
    row_sizes,
    sampled,
    without_remnants,
)

STEPS_PER_TAU = 50
# Newton's method is tried after the field has relaxed this long, in its longest tau.
RELAXATION_STAGES = (15, 45, 140, 400)
MAX_STEPS_PER_STAGE = 100_000
MAX_UNKNOWNS = 2**17
# Growth by this factor, beyond the size after the first leg, has no bound.
UNBOUNDED = 1e6
# The same within one leg. It is far larger, since a pattern may grow from a faint seed.
ESCAPED = 1e30
# Euler's method is given up if the field's slope changes by this share of itself in one step.
FAST_CHANGE = 0.2
# A step that changes the field by less than this share of itself shows only rounding.
AT_REST = 1e-10
# Grid cells across the steepest slope: of u under a step, and of any other rate.
CELLS_PER_EDGE = 64
CELLS_PER_RATE_SLOPE = 6
CELLS_PER_AMPLITUDE_SLOPE = 4
CELLS_PER_VARIABLE_SLOPE = 12
# A pattern is striped if its slope one way is below this share of that the other way.
STRIPED = 1e-4


def settling(model: Model, links: np.ndarray, samples: Samples, *, held: bool) -> Iterator[Pattern]:
    """What Newton's method finds as the field relaxes from its start: at least one pattern."""
    start = np.stack(samples.cued)
    try:
        yield from _settling(model, links, start, held)
    except _Flat:
        # That start ignores feedback, which a cue may need in order to reach the slower layers.
        if not any(one.start < 0 for one in model.stimuli):
            raise
        yield from _settling(model, links, _after_cues(model, samples), held)


class _Flat(NoTheory):
    """No layer is left with a pattern."""


def _step_for(model: Model, start: Profiles) -> np.ndarray:
    fastest = min(float(row.tau) for row in model.rows)
    return np.asarray(fastest / max(STEPS_PER_TAU, _inhibition(model, start)))


def _after_cues(model: Model, samples: Samples) -> Profiles:
    """The state when the last stimulus before t = 0 ends, with each at its typical place."""
    profile, cues = np.stack(samples.initials), model.stimuli
    relaxation = _Relaxation(model, np.stack(samples.cued))
    switches = np.unique([min(t, 0) for one in cues for t in (one.start, one.end)])
    for before, after in pairwise(switches):
        push = np.zeros_like(profile)
        for one in (one for one in cues if one.is_on((before + after) / 2)):
            shape = samples.others[f"stimulus.{one.name}.shape"]
            for row, layer in enumerate(model.layers):
                push[row] += shape * one.reaches(layer.name)
        steps = min(math.ceil((after - before) / relaxation.dt), MAX_STEPS_PER_STAGE)
        profile = relaxation.advance(profile, steps, push)
    return profile


class _Restless(NoTheory):
    """The field keeps changing its shape."""


class _Relaxation:
    """Follows a noise-free field by Euler's method while that is sound, and then adaptively.

    Euler's loop is compiled, and so is far the faster. But its step goes by the taus, and a local
    formula or a strong kernel can make the field much faster than those.
    """

    def __init__(self, model: Model, start: Profiles) -> None:
        self.model = model
        self.equation = concrete_equation(model)
        self.dt = _step_for(model, start)
        self.adaptive = False
        self._push = np.zeros_like(start)
        self._integrator = AdaptiveIntegrator(self._slope)

    def advance(self, profile: Profiles, steps: int, push: Profiles | None = None) -> Profiles:
        """Return the profile after the time of so many steps, with `push` added to the input."""
        self._push = push = np.zeros_like(profile) if push is None else push
        sizes = row_sizes(self.model, np.where(profile.any(axis=1, keepdims=True), profile, push))
        if not self.adaptive:
            stepped = self._euler(profile, steps)
            bounded = (np.abs(stepped) <= UNBOUNDED * sizes).all()
            if bounded and self._change_per_step(stepped) < FAST_CHANGE:
                return stepped
            self.adaptive = True
        return self._integrator.advance(profile, steps * float(self.dt), sizes, ESCAPED * sizes)

    def _change_per_step(self, profile: Profiles) -> float:
        """Return |lambda| dt of the mode that leads the field's motion, or 0 if it is at rest.

        Euler's method adds about |lambda|^2 dt / 2 to the growth rate of an oscillation.
        """
        sizes = row_sizes(self.model, profile)
        once = self._euler(profile, 1)
        twice = self._euler(once, 1)
        speed = np.linalg.norm((once - profile) / sizes)
        acceleration = np.linalg.norm((twice - 2 * once + profile) / sizes)
        if speed < AT_REST * np.linalg.norm(profile / sizes) or not speed:
            return 0.0
        return float(acceleration / speed)

    def _euler(self, profile: Profiles, steps: int) -> Profiles:
        return np.asarray(_relax(self.equation, profile, self.dt, np.asarray(steps), self._push))

    def _slope(self, profile: Profiles) -> Profiles:
        """Return du/dt, from one step of Euler's loop, which saves compiling it."""
        return (self._euler(profile, 1) - profile) / self.dt


def _settling(model: Model, links: np.ndarray, start: Profiles, held: bool) -> Iterator[Pattern]:
    relaxation = _Relaxation(model, start)
    try:
        yield from _in_stages(relaxation, links, start, held)
    except _Restless:
        if relaxation.adaptive:
            raise
        # Even a short step of Euler's method keeps a weakly damped oscillation going.
        relaxation.adaptive = True
        yield from _in_stages(relaxation, links, start, held, RELAXATION_STAGES[:-1])


def _in_stages(
    relaxation: _Relaxation,
    links: np.ndarray,
    start: Profiles,
    held: bool,
    stages: tuple[int, ...] = RELAXATION_STAGES,
) -> Iterator[Pattern]:
    model, dt = relaxation.model, relaxation.dt
    grid, profile, elapsed, found = Grid(model.domain), start, 0, False
    layers = len(model.layers)
    taus, peaks = [float(row.tau) for row in model.rows], np.abs(start).max(axis=1)
    # Short legs, so that a front is centred again before it can leave its window.
    leg, ceiling = max(taus[:layers]) / max(taus) if grid.domain.unbounded else 5, None
    for stage in stages:
        for _ in range(legs := round((stage - elapsed) / leg)):
            steps = min(round(leg * max(taus) / dt), max(MAX_STEPS_PER_STAGE // legs, 1))
            profile = relaxation.advance(profile, steps)
            peaks = np.maximum(peaks, np.abs(profile).max(axis=1))
            ceiling = ceiling or UNBOUNDED * peaks[:layers].max()
            if peaks[:layers].max() > ceiling:
                raise Unbounded
            profile = without_remnants(profile, peaks)
            graph = Graph(links, has_pattern(model, profile))
            if not graph.patterned.any():
                if not (found or np.ptp(start, axis=1).any()):
                    raise _Flat("the field starts uniform, and without noise no pattern forms")
                raise _Flat("without noise the pattern dies out or spreads everywhere")
            if grid.domain.unbounded and not held:
                profile = _centred(grid, graph.rows(model.row_layers), profile)
        elapsed = stage
        if pattern := polish(model, links, profile, held=held):
            found = True
            yield pattern
    if not found:
        raise _Restless("the field does not settle into a steady or uniformly travelling pattern")


def _inhibition(model: Model, start: Profiles) -> float:
    """A bound on how much faster than 1/tau inhibition through smooth rates can act."""
    total, u = np.zeros(len(model.layers)), np.linspace(-1, 1, start.shape[1])
    spectra, sizes = kernel_spectra(model), row_sizes(model, start)
    arguments = rate_arguments(model, start)

    def steepest(index: int) -> float:
        layer = model.layers[index]
        if isinstance(layer.rate, Heaviside):
            return 0.0
        size = np.abs(arguments[index]).max() if layer.in_rate_form else 0
        levels = 2 * u * (size or sizes[index])
        return float(np.nan_to_num(np.abs(np.gradient(sampled(layer.rate, levels), levels))).max())

    for index, source, target in model.links:
        slope = 1.0 if model.layers[source].in_rate_form else steepest(source)
        slope *= steepest(target) if model.layers[target].in_rate_form else 1
        # Between layers, the ratio of their units leaves a pure number.
        slope *= sizes[source, 0] / sizes[target, 0]
        total[target] += slope * max(-spectra[index].real.min(), 0)
    return float(total.max())


@setup_jit
def _relax(
    equation: FieldEquation, profile: Profiles, dt: np.ndarray, steps: np.ndarray, push: Profiles
) -> Array:
    def step(_: Array, fields: Array) -> Array:
        extra = dict(enumerate(push[: len(equation.dynamics)]))
        return fields + dt * jnp.stack(equation(tuple(fields), jnp.zeros(()), extra=extra))

    return jax.lax.fori_loop(0, steps, step, profile)


def slope_on_grid(model: Model, profile: Profiles) -> Profiles:
    """du/dt as the engine computes it. One step of the loop above saves compiling it again."""
    dt = np.asarray(min(float(row.tau) for row in model.rows))
    stepped = _relax(concrete_equation(model), profile, dt, np.asarray(1), 0 * profile)
    return (np.asarray(stepped) - profile) / dt


def _centred(grid: Grid, modules: list[np.ndarray], profile: Profiles) -> Profiles:
    sizes = np.abs(profile).max(axis=1, keepdims=True)
    steepness = np.gradient(profile / np.where(sizes, sizes, 1), axis=1) ** 2
    centres = np.zeros(len(profile))
    for module in modules:
        centres[module] = np.average(grid.x, weights=steepness[module].sum(axis=0))
    return grid.shifted(profile, -np.round(centres / grid.dx) * grid.dx)


def polish(
    model: Model, links: np.ndarray, profile: Profiles, *, held: bool, on_points: bool = False
) -> Pattern | None:
    """Newton's method from a profile on the model's grid. It finds unstable solutions as well."""
    grid, graph = Grid(model.domain), Graph(links, has_pattern(model, profile))
    fine, crossings = model, max(2, *count_crossings(model, profile))
    if not (grid.domain.dimensions > 1 or on_points):
        fine = on_grid(model, _points_needed(model, profile, graph.patterned))
        profile = grid.resampled(profile, fine.domain.points)
    family = OneModel(fine, Frame(concrete_equation(fine), crossings, on_points=on_points))
    speeds = np.zeros((len(model.axes), len(profile)))
    state = State(profile, speeds if grid.domain.dimensions > 1 else speeds[0], np.zeros(()))
    guess = Pattern(family, state, graph, held)
    change, slopes = np.asarray(linearise(family, state)[0]), guess.grid.gradient(profile)
    sizes = row_sizes(model, profile)
    change, slopes = change / sizes, slopes / sizes
    for module in guess.newton.modules:
        shifts = slopes[:, module].reshape(len(slopes), -1).T
        fitted, _, rank, _ = np.linalg.lstsq(shifts, -change[module].ravel(), STRIPED)
        if rank < len(slopes):
            raise NoTheory("the pattern is striped, so it has no position along the stripes")
        speeds[:, module] = fitted[:, None]
    solved = guess.newton.solve(state) if graph.patterned.any() else None
    if solved is None:
        return None
    solved = solved._replace(profile=without_remnants(solved.profile, np.abs(profile).max(axis=1)))
    found = replace(guess, state=solved)
    return found if same_kind(guess, found) else None


def same_kind(first: Pattern, second: Pattern) -> bool:
    """Whether they have patterns in the same layers, with as many crossings."""
    before, after = (count_crossings(one.model, one.state.profile) for one in (first, second))
    patterned = has_pattern(second.model, second.state.profile)
    return before == after and bool((patterned == first.graph.patterned).all())


def _points_needed(model: Model, profile: Profiles, patterned: np.ndarray) -> int:
    def steepest(values: np.ndarray) -> float:
        """The largest change across one cell, as a share of the range."""
        return float(np.abs(np.diff(values)).max() / np.ptp(values))

    rates, factor = rates_of(model, profile), 1.0
    for index in np.flatnonzero(patterned):
        rate, noise, u = model.layers[index].rate, model.noises[index], profile[index]
        if not isinstance(rate, Heaviside):
            factor = max(factor, CELLS_PER_RATE_SLOPE * steepest(rates[index]))
            continue
        factor = max(factor, CELLS_PER_EDGE * steepest(u))
        if noise and callable(noise.amplitude):
            # The adjoint samples the amplitude at the crossing, where it may change quickly.
            nudge = 1e-4 * np.abs(np.diff(u)).max()
            low, high = sampled(noise.amplitude, float(rate.threshold) + np.array([-nudge, nudge]))
            change = 1e4 * abs(high - low) / max(abs(high + low), 1e-300)
            factor = max(factor, 2 * CELLS_PER_AMPLITUDE_SLOPE * change)
    for row, host in list(enumerate(model.row_layers))[len(model.layers) :]:
        if patterned[host] and np.ptp(profile[row]) > FLAT_RATE * np.abs(profile[row]).max():
            factor = max(factor, CELLS_PER_VARIABLE_SLOPE * steepest(profile[row]))
    points = model.domain.points
    wanted = min(math.ceil(factor) * points, MAX_UNKNOWNS // len(profile))
    return points if wanted <= points else int(next_fast_len(wanted, real=True))
