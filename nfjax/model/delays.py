"""Transmission delays: a kernel cut into bands by the age of the signal that each one carries."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nfjax.model.domains import LINE_REACH, Domain, Line, Transform
from nfjax.model.functions import evaluate
from nfjax.model.network import Connection
from nfjax.numerics import safe_sqrt

# The far tail of a kernel that holds this share of its weight takes the delay of the tail's start.
TAIL = 1e-5
TAPS_AT_ONCE = 4


class Delay(NamedTuple):
    """In steps: how many ages a connection uses at once, and how many must be kept for it."""

    taps: int
    depth: int


class Past(NamedTuple):
    """The transforms of each delayed source. Step n lies in slot n mod depth, after the trials."""

    transforms: dict[tuple[int, int], Transform]
    step: Int[Array, ""]


def delay_range(connection: Connection, domain: Domain) -> Float[Array, " 2"]:
    """The shortest delay, and how much longer the longest is."""
    shortest = jnp.asarray(0.0 if connection.delay is None else connection.delay)
    if connection.speed is None:
        return jnp.stack([shortest, 0 * shortest])
    copies = 2 * LINE_REACH if isinstance(domain, Line) else 2 * connection.images + 1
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
    return jnp.stack([shortest, reach / connection.speed])


def in_steps(ranges: Sequence[Any], steps: Sequence[float]) -> Delay | None:
    """Room for each of these ranges under its dt. None if there is no delay at all."""
    shortest, extra = (np.array(ranges) / np.array(steps)[:, None]).max(axis=0)
    if not shortest + extra:
        return None
    taps = math.ceil(extra) + 2
    return Delay(taps, math.floor(shortest + 1e-6) + taps)


class DelayLine(eqx.Module):
    """One connection's bands. A delay between two steps is shared between them linearly."""

    ages: Int[Array, " taps"]
    bands: Transform
    slopes: tuple[Transform, ...]  # for the velocity term, along each axis

    def __init__(
        self, connection: Connection, domain: Domain, delay: Delay, dt: Any, driven: bool
    ) -> None:
        shortest = (0.0 if connection.delay is None else connection.delay) / dt
        first = jnp.clip(jnp.floor(shortest), 0, delay.depth - delay.taps).astype(jnp.int32)
        self.ages = first + jnp.arange(delay.taps, dtype=jnp.int32)
        kernel = connection.on_cells(domain)

        def bands(**slope: Any) -> Transform:
            def band(age: Array) -> Transform:
                def part(*lag: Array) -> Array:
                    steps = shortest
                    if connection.speed is not None:
                        steps += safe_sqrt(sum(one**2 for one in lag)) / (connection.speed * dt)  # type: ignore[arg-type]
                    steps = jnp.where(steps < self.ages[-1], steps, self.ages[-1])
                    whole = jnp.floor(steps)
                    share = (age == whole) * (1 + whole - steps) + (age == whole + 1) * (
                        steps - whole
                    )
                    return evaluate(kernel, *lag) * share

                return domain.filter(part, connection.images, **slope)

            return jax.vmap(band)(self.ages)

        self.bands = bands()
        axes = range(len(domain.sides) * driven)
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
        return jax.lax.scan(add, blank, (slots, bands), unroll=TAPS_AT_ONCE)[0]
