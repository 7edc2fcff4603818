"""Items as a process that moves only the edges of their bumps.

An edge stays where u is at threshold, so it moves by the change in u over the slope of u. The
equations differ in that slope, and in whether a bump's two edges move as one.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from nfjax._core import loops
from nfjax._core.numerics import add_with_residue, contract
from nfjax._core.streams import Stream
from nfjax.analysis.kernel_tables import CELLS
from nfjax.analysis.placement import Placement
from nfjax.engine.methods.encounters import NO_HOST, Bumps, Encounters
from nfjax.engine.noise.points import PointNoise
from nfjax.engine.process import ALIVE, DEAD, DIVERGED, Observation, Process
from nfjax.engine.settings import Run
from nfjax.engine.starts import draw_targets
from nfjax.equations.bump_edges import Interfaces
from nfjax.observe.recall_errors import Recall
from nfjax.observe.trackers.intervals import nearest_bumps

# An exact slope vanishes as two edges meet. These bound it, and a step, against a lone bump's.
LEAST_SLOPE, LONGEST_STEP = 1e-3, 0.25
# Starting edges are sought at this many points, which span each item's reach on both sides.
START_POINTS = 193


class History(NamedTuple):
    """The latest edges first, with 1 for a left edge, -1 for a right one and 0 if unused."""

    places: Float[Array, "past edges trials"]
    signs: Float[Array, "past edges trials"]
    elapsed: Float[Array, ""]


class InterfaceState(NamedTuple):
    bumps: Bumps
    history: History | None
    residues: tuple[Array, Array] | None  # what rounding has dropped from edges without noise


class InterfaceProcess(Process):
    """Arrays over edges list all left edges, and then all right ones."""

    equation: Interfaces
    placement: Placement
    levels: Float[Array, " layers"]
    reach: Float[Array, " items"]  # how far from an item its starting edges may lie
    noise: PointNoise
    dt: Float[Array, ""]
    rigid: bool = eqx.field(static=True)  # a bump's two edges move as one
    linear: bool = eqx.field(static=True)  # bumps attract in proportion to their distance
    past: int = eqx.field(static=True)
    undithered: bool = eqx.field(static=True)

    def lead(self, run: Run) -> int:
        return run.settle_steps

    @property
    def _item_layers(self) -> np.ndarray:
        return np.array(self.placement.item_layers)

    @property
    def _encounters(self) -> Encounters:
        reach = jnp.diag(self.equation.critical_distance)[self._item_layers, None, None]
        # Where a near edge never stops advancing or never starts to, bumps merge on touch.
        reach = jnp.where(
            jnp.isnan(reach), 2 * self._each(self.equation.half_width)[:, None], reach
        )
        return Encounters(
            self.placement.item_layers, self.placement.length, reach if self.rigid else None
        )

    def _each(self, by_layer: ArrayLike, edges: int = 1) -> Float[Array, "rows 1"]:
        return jnp.asarray(by_layer)[np.tile(self._item_layers, edges), None]

    def start(self, stream: Stream) -> InterfaceState:
        targets = draw_targets(self.placement, stream)
        target, encounters = targets.T, self._encounters
        slots = jnp.broadcast_to(jnp.arange(len(target), dtype=jnp.int32)[:, None], target.shape)
        half_width = self._each(self.equation.half_width) + 0 * target
        bumps = Bumps(target, -half_width, half_width, slots, 0 * target, slots < 0)
        if not self.rigid:
            bumps = encounters.annihilate(self._as_in_field(bumps))
        bumps = loops.fori_loop(0, len(target) - 1, lambda _, now: encounters.merge(now), bumps)
        blank = jnp.zeros((self.past, 2 * len(target), len(targets)))
        history = History(blank, blank, jnp.zeros(())) if self.past else None
        return InterfaceState(bumps, history, (0 * target,) * 2 if self.undithered else None)

    def _as_in_field(self, bumps: Bumps) -> Bumps:
        """Each item's part of the initial active set. Parts that overlap are yet to merge."""
        middle, targets = START_POINTS // 2, bumps.target.T
        cell = jnp.full((len(targets), 1), middle, jnp.int32)

        def look(item: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            target, reach, home = item
            x = target[:, None] + reach * np.linspace(-1, 1, START_POINTS)
            choices = [partial(self.placement.field, k, targets) for k in range(len(self.levels))]
            excess = jax.lax.switch(home, choices, x) - jnp.asarray(self.levels)[home]
            found = nearest_bumps(excess.at[:, [0, -1]].min(0), cell)
            half_width = jnp.where(found.exists, found.half_width, 0)
            centre = jnp.where(found.exists, found.centre, 0)
            scale = reach / middle
            return centre[:, 0] * scale, half_width[:, 0] * scale, found.jumped[:, 0]

        centre, half_width, jumped = jax.lax.map(
            look, (bumps.target, self.reach, self._item_layers)
        )
        return bumps._replace(
            left=centre - half_width, right=centre + half_width, annihilated=jumped
        )

    def step(self, state: InterfaceState, stream: Stream) -> InterfaceState:
        bumps, history, equation = state.bumps, state.history, self.equation
        places = jnp.concatenate([bumps.target + bumps.left, bumps.target + bumps.right])
        used = bumps.in_use.astype(places.dtype)
        signs, count = jnp.concatenate([used, -used]), len(used)
        noise = self.noise(stream, places, np.tile(self._item_layers, 2)) * (stream.step >= 0)
        change = noise * self._each(equation.amplitude, 2)
        if not self.linear:
            excess = self._input(places, signs, bumps.half_width * used)
            excess += self._each(equation.induced - equation.threshold, 2)
            change += excess * (self.dt / self._each(equation.tau, 2))
        lone_slope = self._each(equation.slope, 2)
        if history is None:
            outward = change * (1 / lone_slope)
        else:
            steepness = self._slope(places, bumps.target, history) * np.repeat(
                [[1], [-1]], count, 0
            )
            longest = LONGEST_STEP * self._each(equation.half_width, 2)
            outward = change / jnp.maximum(steepness, LEAST_SLOPE * lone_slope)
            outward = jnp.clip(outward, -longest, longest)
            history = History(
                jnp.concatenate([places[None], history.places[:-1]]),
                jnp.concatenate([signs[None], history.signs[:-1]]),
                history.elapsed + self.dt,
            )
        left, right = -outward[:count] * used, outward[count:] * used
        if self.rigid:
            left = right = (left + right) / 2 + self._linear_pull(bumps)
        edges, residues = (bumps.left + left, bumps.right + right), state.residues
        if residues:
            edges, residues = add_with_residue((bumps.left, bumps.right), (left, right), residues)
        bumps = bumps._replace(left=edges[0], right=edges[1])
        return InterfaceState(self._encounters.resolve(bumps), history, residues)

    def _rows(self) -> np.ndarray:
        """For each pair of edges, the row of their layers' kernel."""
        item_layers = np.tile(self._item_layers, 2)
        return item_layers[:, None] * len(self.placement.initials) + item_layers

    def _input(self, places: Array, signs: Array, half_widths: Array) -> Array:
        """The connections' input at each edge that is in use."""
        kernels, rows = self.equation.kernels, self._rows()
        # Within a layer, one look at the odd antiderivative serves both edges of a pair.
        within = rows == rows.T
        at, of = np.nonzero(~within | np.tri(len(rows), k=-1, dtype=bool))
        lags, both = jax.lax.optimization_barrier((places[at] - places[of], signs[at] * signs[of]))
        felt = kernels.ripple(lags, rows[at, of, None]) * both
        unit = np.eye(len(rows))
        shares = jnp.asarray((unit[at] - unit[of] * within[at, of, None]).T, places.dtype)
        means = 2 * jnp.asarray(kernels.mean)[rows[:, : len(half_widths)]]
        return contract(shares, felt) * signs + contract(means, half_widths)

    def _slope(self, places: Array, target: Array, history: History) -> Array:
        """du/dx at each edge: what is left of the initial slope, plus what past edges gave."""
        decay = self.dt / self._each(self.equation.tau, 2)
        weights = jnp.exp(-decay * jnp.arange(self.past)) * -jnp.expm1(-decay)
        lags = places[:, None, None] - history.places
        felt = self.equation.kernels.kernel(lags, self._rows()[:, None, :, None]) * history.signs
        nudge, item_layers = self.placement.length / CELLS, np.tile(self._item_layers, 2)[:, None]
        initial = jnp.zeros_like(places)
        for layer in range(len(self.placement.initials)):
            high, low = (
                self.placement.field(layer, target.T, places.T + s) for s in (nudge, -nudge)
            )
            initial = jnp.where(item_layers == layer, (high - low).T / (2 * nudge), initial)
        remaining = jnp.exp(-history.elapsed / self._each(self.equation.tau, 2))
        return initial * remaining + (felt.sum(axis=2) * weights[..., None]).sum(axis=1)

    def _linear_pull(self, bumps: Bumps) -> Array | int:
        if not self.linear:
            return 0
        rates = jnp.asarray(self.equation.attraction)[np.ix_(self._item_layers, self._item_layers)]
        return (rates[..., None] * bumps.lags(self.placement.length)).sum(axis=1) * self.dt

    def observe(self, state: InterfaceState, snapshots: int) -> Observation:
        bumps, length = state.bumps, self.placement.length
        half_width, layers = bumps.of_host(bumps.half_width), range(len(self.placement.initials))
        alive = (bumps.host != NO_HOST) & (2 * half_width < length)
        used = bumps.in_use.astype(half_width.dtype)
        position, _, measures = Recall(
            bumps.target,
            bumps.lap + bumps.of_host(bumps.centre),
            half_width,
            bumps.host,
            bumps.annihilated,
            alive,
            jnp.stack([used[self._item_layers == layer].sum(axis=0) for layer in layers]),
        ).reading(length)
        finite = jnp.isfinite(bumps.left + bumps.right).all(axis=0)
        status = jnp.where(finite, jnp.where(alive, ALIVE, DEAD), DIVERGED)
        measures = {name: jnp.where(finite, one, jnp.nan) for name, one in measures.items()}
        return Observation(position, status.astype(jnp.int8), {}, measures)
