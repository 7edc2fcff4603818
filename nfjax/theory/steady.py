"""Finding the steady or travelling pattern that a model settles into."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.fft import next_fast_len

from nfjax.compiling import setup_jit
from nfjax.model.equation import FieldEquation
from nfjax.model.network import Model
from nfjax.model.rates import Heaviside
from nfjax.theory.frame import Frame, concrete_equation, on_grid
from nfjax.theory.graph import Graph
from nfjax.theory.newton import OneModel, State, linearise
from nfjax.theory.pattern import NoTheory, Pattern
from nfjax.theory.profiles import (
    Grid,
    Profiles,
    count_crossings,
    has_pattern,
    kernel_spectra,
    rates_of,
    sampled,
)

STEPS_PER_TAU = 50
# Newton's method is tried after the field has relaxed this long, in its longest tau.
RELAXATION_STAGES = (15, 45, 140, 400)
MAX_STEPS_PER_STAGE = 100_000
MAX_UNKNOWNS = 2**17
# Grid cells across the steepest slope: of u under a step, and of any other rate.
CELLS_PER_EDGE = 64
CELLS_PER_RATE_SLOPE = 6
CELLS_PER_AMPLITUDE_SLOPE = 4
CELLS_PER_VARIABLE_SLOPE = 12
# A pattern is striped if its slope one way is below this share of that the other way.
STRIPED = 1e-4


def settling(model: Model, links: np.ndarray, start: Profiles, *, held: bool) -> Iterator[Pattern]:
    """What Newton's method finds as the field relaxes from `start`: at least one pattern."""
    grid, profile, elapsed, found = Grid(model.domain), start, 0, False
    equation = concrete_equation(model)
    taus = [float(row.tau) for row in model.rows]
    dt = np.asarray(min(taus) / max(STEPS_PER_TAU, _inhibition(model, start)))
    # Short legs, so that a front is centred again before it can leave its window.
    leg = max(taus[: len(model.layers)]) / max(taus) if grid.on_line else 5
    for stage in RELAXATION_STAGES:
        for _ in range(legs := round((stage - elapsed) / leg)):
            steps = min(round(leg * max(taus) / dt), max(MAX_STEPS_PER_STAGE // legs, 1))
            profile = np.asarray(_relax(equation, profile, dt, np.asarray(steps)))
            if not np.abs(profile).max() < 1e6 * max(np.abs(start).max(), 1):
                raise NoTheory("without noise the field grows without bound")
            graph = Graph(links, has_pattern(model, profile))
            if not graph.patterned.any():
                raise NoTheory("without noise the pattern dies out or spreads everywhere")
            if grid.on_line and not held:
                profile = _centred(grid, graph.rows(model.hosts), profile)
        elapsed = stage
        if pattern := polish(model, links, profile, held=held):
            found = True
            yield pattern
    if not found:
        raise NoTheory("the field does not settle into a steady or uniformly travelling pattern")


def _inhibition(model: Model, start: Profiles) -> float:
    """A bound on how much faster than 1/tau inhibition through smooth rates can act."""
    total, u = np.zeros(len(model.layers)), np.linspace(-1, 1, start.shape[1])
    u = u * 2 * (np.abs(start).max() or 1)
    spectra = kernel_spectra(model)
    for index, source, target in model.links:
        if not isinstance(rate := model.layers[source].rate, Heaviside):
            slope = np.nan_to_num(np.abs(np.gradient(sampled(rate, u), u))).max()
            total[target] += slope * max(-spectra[index].real.min(), 0)
    return float(total.max())


@setup_jit
def _relax(equation: FieldEquation, profile: Any, dt: Any, steps: Any) -> Array:
    def step(_: Array, fields: Array) -> Array:
        return fields + dt * jnp.stack(equation(tuple(fields), jnp.zeros(())))

    return jax.lax.fori_loop(0, steps, step, profile)


def _centred(grid: Grid, modules: list[np.ndarray], profile: Profiles) -> Profiles:
    steepness, centres = np.gradient(profile, axis=1) ** 2, np.zeros(len(profile))
    for module in modules:
        centres[module] = np.average(grid.x, weights=steepness[module].sum(axis=0))
    return grid.shifted(profile, -np.round(centres / grid.dx) * grid.dx)


def polish(model: Model, links: np.ndarray, profile: Profiles, *, held: bool) -> Pattern | None:
    """Newton's method from a profile on the model's grid. It finds unstable solutions as well."""
    grid, graph = Grid(model.domain), Graph(links, has_pattern(model, profile))
    fine, crossings = model, max(2, *count_crossings(model, profile))
    if not grid.on_torus:
        fine = on_grid(model, _points_needed(model, profile, graph.patterned))
        profile = grid.resampled(profile, fine.domain.points)
    family = OneModel(fine, Frame(concrete_equation(fine), crossings))
    speeds = np.zeros((len(model.axes), len(profile)))
    state = State(profile, speeds if grid.on_torus else speeds[0], np.zeros(()))
    guess = Pattern(family, state, graph, held)
    change, slopes = np.asarray(linearise(family, state)[0]), guess.grid.gradient(profile)
    for module in guess.newton.modules:
        shifts = slopes[:, module].reshape(len(slopes), -1).T
        fitted, _, rank, _ = np.linalg.lstsq(shifts, -change[module].ravel(), STRIPED)
        if rank < len(slopes):
            raise NoTheory("the pattern is striped, so it has no position along the stripes")
        speeds[:, module] = fitted[:, None]
    solved = guess.newton.solve(state) if graph.patterned.any() else None
    if solved is None or not same_kind(guess, replace(guess, state=solved)):
        return None
    return Pattern(family, solved, graph, held)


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
    for row, host in list(enumerate(model.hosts))[len(model.layers) :]:
        if patterned[host] and np.ptp(profile[row]):
            factor = max(factor, CELLS_PER_VARIABLE_SLOPE * steepest(profile[row]))
    points = model.domain.points
    wanted = min(math.ceil(factor) * points, MAX_UNKNOWNS // len(profile))
    return points if wanted <= points else int(next_fast_len(wanted, real=True))
