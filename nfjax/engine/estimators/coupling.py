"""Running a companion under the noise of a finer level.

Its deviates are sums and rotations of that level's, chosen before they are drawn and of unit
length. So they are exactly standard normals, and the companion has the same law as on its own.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from nfjax._core.devices import branch
from nfjax._core.numerics import Values, contract, tree_sum
from nfjax._core.streams import INDEX_BITS, MANY, Purpose, Stream
from nfjax.engine.estimators.frames import NoiseFrame, halves
from nfjax.engine.methods.phases import PhaseProcess, PhaseState
from nfjax.engine.noise.sources import Pair
from nfjax.engine.noise.spatial import combine
from nfjax.engine.process import Observation, Process
from nfjax.engine.settings import Run

Sides = tuple[int, ...]


class Gathering(eqx.Module):
    """How a companion's deviates gather those of the finer level."""

    steps: int | Int[Values, ""] | None = None  # of the finer level in each of its own
    grids: tuple[Sides, Sides] | None = eqx.field(static=True, default=None)  # finer, and its own
    white: tuple[int, ...] = eqx.field(static=True, default=())  # the sources with a deviate a cell


@dataclass(frozen=True)
class GatheredStream(Stream):
    gathering: Gathering
    frames: Mapping[int, NoiseFrame]
    origin: Float[Array, " trials"] | None

    def of(self, purpose: Purpose) -> Stream:
        plain = Stream(self.key, self.trials, self.step).of(purpose)
        everywhere = replace(self.gathering, white=tuple(range(2 ** (32 - INDEX_BITS))))
        gathering = {
            Purpose.SPIKES: everywhere,
            Purpose.JITTER: replace(everywhere, steps=None),
            Purpose.COLOUR: replace(self.gathering, steps=None),
        }.get(purpose, Gathering())
        return GatheredStream(plain.key, self.trials, self.step, gathering, {}, None)

    def pair(self, source: int, index: ArrayLike) -> Pair:
        grids, frame = self.gathering.grids, self.frames.get(source)
        if (
            grids
            and source in self.gathering.white
            and np.size(index) == -(-math.prod(grids[1]) // 2)
        ):
            found = self._over_cells(source, *grids)
        else:
            found = self._over_steps(source, index)
        if frame and self.origin is not None and np.size(index) == len(frame.indices):
            return frame.for_path(frame.moved(found, self.origin))
        return found

    def _over_steps(self, source: int, index: ArrayLike) -> Pair:
        own = Stream(self.key, self.trials, self.step)
        if (steps := self.gathering.steps) is None:
            return own.pair(source, index)

        def add(number: Array, total: PyTree) -> PyTree:
            step = self.step * steps + jnp.int32(number)
            return total + jax.lax.complex(*Stream(self.key, self.trials, step).pair(source, index))

        def summed() -> Pair:
            blank = jnp.zeros((len(self.trials), *np.shape(index)), complex)
            scale = jax.lax.rsqrt(jnp.asarray(steps, float))
            total = jax.lax.fori_loop(0, steps, add, blank) * scale
            return total.real, total.imag

        if np.size(index) < MANY:
            return summed()
        # With many deviates, a sum of one term would slow the step by a fifth.
        return branch(jnp.asarray(steps > 1), summed, lambda: own.pair(source, index))

    def _over_cells(self, source: int, fine: Sides, coarse: Sides) -> Pair:
        points = math.prod(fine)
        pair = self._over_steps(source, np.arange(-(-points // 2)))
        field = jnp.concatenate(pair, axis=1)[:, :points].reshape(-1, *fine)
        for axis, (many, few) in enumerate(zip(fine, coarse, strict=True), 1):
            field = jnp.roll(field, (many // few - 1) // 2, axis)  # centres each group on its point
            field = field.reshape(*field.shape[:axis], few, -1, *field.shape[axis + 1 :]).sum(
                axis + 1
            )
        return halves(field.reshape(len(field), -1) * (math.prod(coarse) / points) ** 0.5)


class Coupled(Process):
    """With `frames`, its noise is fixed in space and not in its window, so two can share it."""

    process: Process
    gathering: Gathering
    frames: dict[int, NoiseFrame]

    @property
    def unrolled(self) -> int:
        return self.process.unrolled

    def lead(self, run: Run) -> int:
        return self.process.lead(run)

    def _gathered(self, stream: Stream, origin: Array | None) -> Stream:
        return GatheredStream(
            stream.key, stream.trials, stream.step, self.gathering, self.frames, origin
        )

    def start(self, stream: Stream) -> PyTree:
        return self.process.start(self._gathered(stream, None))

    def begin(self, state: PyTree) -> PyTree:
        return self.process.begin(state)

    def step(self, state: PyTree, stream: Stream) -> PyTree:
        return self.process.step(state, self._gathered(stream, self.process.origin(state)))

    def observe(self, state: PyTree, snapshots: int) -> Observation:
        return self.process.observe(state, snapshots)


class Projected(Process):
    """Phases that feel a field's noise through their adjoints, each at its own present place."""

    phases: PhaseProcess
    frames: dict[int, NoiseFrame]
    # From each source's deviates to the phases'. Together their columns are orthonormal.
    weights: dict[int, Float[Values, "deviates phases"]]
    spare: Float[Values, "deviates phases"] | None  # for further ones, where those are too few
    owners: tuple[int, ...] = eqx.field(static=True)  # each layer's phase

    def start(self, stream: Stream) -> PhaseState:
        return self.phases.start(stream)

    def step(self, state: PhaseState, stream: Stream) -> PhaseState:
        places, normals = self.phases.places(state[0], state[1] + 0.5), []
        for source, frame in self.frames.items():
            pair = frame.moved(
                stream.pair(source, np.array(frame.indices)), places[self.owners[source]]
            )
            normals.append(
                combine(jnp.concatenate(pair, axis=1), jnp.asarray(self.weights[source]))
            )
        if self.spare is not None:
            normals.append(
                contract(stream.field(len(self.owners), len(self.spare)), jnp.asarray(self.spare))
            )
        return self.phases.kicked(state, list(jax.lax.optimization_barrier(tree_sum(normals)).T))

    def observe(self, state: PhaseState, snapshots: int) -> Observation:
        return self.phases.observe(state, snapshots)
