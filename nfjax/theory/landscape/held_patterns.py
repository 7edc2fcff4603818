"""The drift and the noise of a pattern at each place, to all orders in what makes places differ.

The whole model is solved with every layer's pattern kept at a place z. The speeds that keep them
there give the drift, and the adjoints there give the noise.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import LinearOperator, gmres

from nfjax._core.numerics import wrap
from nfjax.equations.phase_equation import Force, PhaseEquation
from nfjax.model.network import Model
from nfjax.observe.trackers.tracker import Tracker
from nfjax.theory.motion.free import FreeMotion
from nfjax.theory.motion.reduction import MIN_TABLE_CELLS
from nfjax.theory.motion.warp import Warp
from nfjax.theory.spectrum.linear import Rows, transposed
from nfjax.theory.spectrum.noise_covariance import noise_covariance
from nfjax.theory.spectrum.response import sense
from nfjax.theory.steady.frame import Frame, concrete_equation
from nfjax.theory.steady.newton import DAMPING, Newton, OneModel, linearise, local_symbol
from nfjax.theory.steady.pattern import NoTheory, Pattern
from nfjax.theory.steady.profiles import Grid, row_sizes

# The shape must follow the place: a shift may not turn into less than this share of itself.
LEAST_FOLLOWING = 0.3


class _Place(NamedTuple):
    shape: Float[np.ndarray, "rows points"]  # shifted back to z = 0
    speeds: Float[np.ndarray, " phases"]
    adjoints: Rows
    noise: Float[np.ndarray, "phases phases"]
    offsets: Float[np.ndarray, " phases"]  # of the tracked positions, from where a shift puts them


@dataclass(frozen=True)
class Landscape:
    """At equal steps over one `period`, starting at z = -period/2."""

    period: float
    drift: Float[np.ndarray, "places phases"]
    noise: Float[np.ndarray, "places phases phases"]
    offsets: Float[np.ndarray, "places phases"]


def find_landscape(
    motion: FreeMotion, model: Model, track: Tracker, period: float, count: int, *, on_points: bool
) -> Landscape:
    """Of `model`, near the free pattern. With `on_points`, its grid is the network."""
    free, grid = motion.response.pattern, Grid(model.domain)
    assert isinstance(free.family, OneModel)
    frame = Frame(concrete_equation(model), free.family.fixed_frame.crossings, on_points=on_points)
    pattern = replace(free, family=OneModel(model, frame))
    owners, leaders = (
        free.graph.owners[list(model.row_layers)],
        np.flatnonzero(free.graph.patterned),
    )
    members = owners == np.arange(len(leaders))[:, None]
    newton = Newton(pattern.family, model, [np.flatnonzero(one) for one in members])
    places = []
    # One more place at each end, since after a period the bumps may have swapped their shapes.
    for z in (np.arange(-1, count + 1) / count - 0.5) * period:
        shifts = np.full(len(owners), z)
        guess = free.grid.resampled(free.grid.shifted(free.state.profile, shifts), grid.points)
        if (state := newton.solve(free.state._replace(profile=guess))) is None:
            raise NoTheory("the pattern cannot be kept at every place")
        positions, *_, moves, sensors = sense(replace(pattern, state=state), track)
        adjoints = _adjoints(replace(pattern, state=state), moves, sensors)
        offsets = (positions - motion.response.positions - z)[leaders]
        places.append(
            _Place(
                grid.shifted(state.profile, -shifts),
                state.speeds[leaders],
                np.stack([grid.shifted(one, -shifts) for one in adjoints]),
                noise_covariance(model, state.profile, adjoints, on_points=on_points),
                wrap(np.nan_to_num(offsets), grid.length / track.harmonic),
            )
        )
    _, speeds, adjoints, noise, offsets = map(np.stack, zip(*places[1:-1], strict=True))
    shapes = np.stack([one.shape for one in places])
    # A step in z also changes the shape, which takes up part of any force.
    change = (shapes[2:] - shapes[:-2]) * count / (2 * period)
    following = np.eye(len(leaders)) + np.einsum("kirx,krx,jr->kij", adjoints, change, members)
    if np.linalg.eigvals(following).real.min() < LEAST_FOLLOWING:
        raise NoTheory("the pattern's shape jumps from place to place")
    inverse = np.linalg.inv(following)
    drift = (inverse @ speeds[..., None])[..., 0]
    return Landscape(period, drift, inverse @ noise @ inverse.transpose(0, 2, 1), offsets)


def _adjoints(pattern: Pattern, moves: Rows, sensors: Rows) -> Rows:
    """Those of Response.adjoints, by GMRES, which needs no basis."""
    state, grid, count = pattern.state, pattern.grid, len(moves)
    sizes, shape, size = row_sizes(pattern.model, state.profile), moves.shape[1:], moves[0].size
    derivative = linearise(pattern.family, state)[1]
    symbol = local_symbol(pattern.model, state.speeds).conj()
    rates = -symbol[:, :1].real
    moves, sensors = (one.reshape(count, size) for one in (moves / sizes, sensors * sizes))
    lengths = np.linalg.norm(moves, axis=1)
    sensors = sensors * rates.min() / np.linalg.norm(sensors, axis=1, keepdims=True)

    def multiply(vector: np.ndarray) -> np.ndarray:
        adjoint = vector[:size].reshape(shape)
        image = np.asarray(transposed(derivative, state, (adjoint / sizes)[None]))[0] * sizes
        image += (vector[size:] @ sensors).reshape(shape) - DAMPING * rates * adjoint
        smooth = grid.inverse(grid.transform(image) / symbol)
        return np.append(smooth, moves @ vector[:size] / lengths)

    operator, found = LinearOperator((size + count,) * 2, multiply, dtype=float), []
    for phase in range(count):
        wanted = (np.arange(size + count) == size + phase) * 1.0
        solution, failed = gmres(operator, wanted, rtol=1e-6, restart=120, maxiter=2)
        if failed:
            raise NoTheory("the adjoint equation does not converge")
        found.append(solution[:size].reshape(shape) / sizes / lengths[phase])
    return np.stack(found)


def in_landscape(motion: FreeMotion, landscape: Landscape) -> FreeMotion:
    """The motion, with phases that are stretched so that the noise is the same at every place."""
    layers, period, count = motion.layers, landscape.period, len(landscape.drift)
    lasting, pattern = motion.modes[1] @ motion.modes[0], motion.response.pattern
    z = np.linspace(-0.5, 0.5, MIN_TABLE_CELLS + 1) * period

    def smooth(values: np.ndarray) -> np.ndarray:
        nodes, closed = np.linspace(z[0], z[-1], count + 1), np.concatenate([values, values[:1]])
        return np.asarray(CubicSpline(nodes, closed, bc_type="periodic")(z))

    power = np.einsum("ij,kjl,il->ki", lasting, landscape.noise, lasting)
    stretch = np.exp(smooth(-np.log(np.where((power > 0).all(axis=0), power, 1)) / 2))
    stretch /= stretch[:-1].mean(axis=0)
    steps = (stretch[1:] + stretch[:-1]) / 2 * (z[1] - z[0])
    stretched = z[0] + np.cumsum(np.pad(steps, ((1, 0), (0, 0))), axis=0)
    # The equation already has the pattern's own speed, and pinning to first order.
    known = pattern.state.speeds[np.flatnonzero(pattern.graph.patterned), None] + 0 * z
    for force in layers.pinnings:
        table = np.asarray(force.table)
        nodes = np.linspace(-0.5, 0.5, table.shape[1]) * force.span
        known += [np.interp(z, nodes, row) for row in table]
    drift, tracked = smooth(landscape.drift) * stretch, z[:, None] + smooth(landscape.offsets)
    corrections, warps = [], []
    for phase, unit in enumerate(np.eye(len(known))):
        rest = np.interp(z, stretched[:, phase], drift[:, phase]) - known[phase]
        warp = np.interp(z, stretched[:, phase], tracked[:, phase]) - z
        corrections.append(Force(unit, np.outer(unit, rest), period, True))
        warps.append(warp)
    noise = (smooth(landscape.noise) * stretch[:, None] * stretch[..., None])[:-1].mean(axis=0)
    equation: PhaseEquation = replace(
        layers, covariance=noise, pinnings=(*layers.pinnings, *corrections)
    )
    return replace(motion, layers=equation, warp=Warp(np.array(warps), period))
