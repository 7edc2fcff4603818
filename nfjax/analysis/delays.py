"""Transmission delays: a kernel cut into bands by the age of the signal that each one carries."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nfjax._core import loops
from nfjax._core.numerics import safe_sqrt, tree_sum
from nfjax.model.connection import Connection
from nfjax.model.domains.base import Domain, Transform
from nfjax.model.functions import Scalar, evaluate

# The far tail of a kernel that holds this share of its weight takes the delay of the tail's start.
TAIL = 1e-5
TAPS_AT_ONCE = 4


class Delay(NamedTuple):
    """A connection uses `taps` ages at once, of the last `depth` steps.

    They are consecutive, or where that takes fewer, two for each distance in cells.
    """

    taps: int
    depth: int
    by_distance: bool = False

    def holds(self, shortest: Array, extra: Array, cells: Array) -> Array:
        """Whether it has room for that range, given in steps."""
        if self.by_distance:
            return (shortest >= 0) & (shortest + extra <= self.depth - 1) & (2 * cells < self.taps)
        return (
            (shortest >= 0) & (shortest <= self.depth - self.taps + 1) & (extra <= self.taps - 1.5)
        )


class Past(NamedTuple):
    """The transforms of each delayed source. Step n lies in slot n mod depth, after the trials."""

    transforms: dict[tuple[int, int], Transform]
    step: Int[Array, ""]


def delay_range(connection: Connection, domain: Domain) -> Float[Array, " 3"]:
    """The shortest delay, how much longer the longest is, and how many distances lie between."""
    shortest = jnp.asarray(0.0 if connection.delay is None else connection.delay)
    if connection.speed is None:
        return jnp.stack([shortest, 0 * shortest, 0 * shortest])
    copies = domain.kernel_copies(connection.images)
    lags = jnp.meshgrid(
        *(
            (jnp.arange(copies * side.points) - copies * side.points // 2) * side.dx
            for side in domain.sides
        )
    )
    distance = jnp.sqrt(sum(one**2 for one in lags)).ravel()
    order = jnp.argsort(-distance)
    tail = jnp.cumsum(jnp.abs(evaluate(connection.kernel, *lags)).ravel()[order])
    reach = jnp.where(tail > TAIL * tail[-1], distance[order], 0).max()
    cells = reach / domain.dx if len(lags) == 1 else jnp.inf
    return jnp.stack([shortest, reach / connection.speed, jnp.round(cells)])


def in_steps(ranges: Sequence[np.ndarray], steps: Sequence[float]) -> Delay | None:
    """Room for each of these ranges under its dt. None if there is no delay at all."""
    shortest, extra, cells = (np.array(ranges) / [[dt, dt, 1] for dt in steps]).max(axis=0)
    if not shortest + extra:
        return None
    taps = math.ceil(extra) + 2
    depth = math.floor(shortest + 1e-6) + taps
    return Delay(2 * int(cells) + 2, depth, True) if 2 * cells + 2 < taps else Delay(taps, depth)


class DelayLine(eqx.Module):
    """One connection's bands. A delay between two steps is shared between them linearly."""

    ages: Int[Array, " taps"]
    bands: Transform
    slopes: tuple[Transform, ...]  # for the velocity term, along each axis

    def __init__(
        self, connection: Connection, domain: Domain, delay: Delay, dt: Scalar, driven: bool
    ) -> None:
        shortest = (0.0 if connection.delay is None else connection.delay) / dt
        kernel, taps = connection.on_cells(domain), jnp.arange(delay.taps, dtype=jnp.int32)
        slowness = 0.0 if connection.speed is None else 1 / (connection.speed * dt)
        by_cell = shortest + taps[::2] // 2 * (domain.dx * slowness)
        if delay.by_distance:
            self.ages = jnp.repeat(jnp.floor(by_cell), 2).astype(jnp.int32) + taps % 2
        else:
            first = jnp.clip(jnp.floor(shortest), 0, delay.depth - delay.taps)
            self.ages = first.astype(jnp.int32) + taps

        def share(tap: Array, distance: Array) -> Array:
            if delay.by_distance:
                own, steps = tap // 2, by_cell[tap // 2]
                here = jnp.minimum(jnp.round(distance / domain.dx), len(by_cell) - 1) == own
            else:
                here, steps = jnp.asarray(True), shortest + distance * slowness
                steps = jnp.where(steps < self.ages[-1], steps, self.ages[-1])
            whole, age = jnp.floor(steps), self.ages[tap]
            return here * (
                (age == whole) * (1 + whole - steps) + (age == whole + 1) * (steps - whole)
            )

        def bands(slope: bool = False, axis: int = 0) -> Transform:
            def band(tap: Array) -> Transform:
                def part(*lag: Array) -> Array:
                    distance = safe_sqrt(tree_sum(one**2 for one in lag))
                    return evaluate(kernel, *lag) * share(tap, distance)

                return domain.filter(part, connection.images, slope=slope, axis=axis)

            return jax.vmap(band)(taps)

        self.bands = bands()
        axes = range(domain.dimensions * driven)
        self.slopes = tuple(bands(slope=True, axis=axis) for axis in axes)

    def product(self, bands: Transform, kept: Transform, step: Int[Array, ""]) -> Transform:
        """The bands times the transforms of their ages, summed."""

        def add(total: Transform, tap: tuple[Array, Transform]) -> tuple[Transform, None]:
            slot, band = tap
            then = (jax.lax.dynamic_index_in_dim(one, slot, 1, keepdims=False) for one in kept)
            return tuple(a + b * c for a, b, c in zip(total, band, then, strict=True)), None

        # A loop, since XLA's CPU backend sums over a middle axis several times more slowly.
        blank = tuple(jnp.zeros((len(kept[0]), one.shape[1]), one.dtype) for one in bands)
        slots = (step - self.ages) % kept[0].shape[1]
        return loops.scan(add, blank, (slots, bands), unroll=TAPS_AT_ONCE)[0]
