"""A block of trials as one pure function, for use under jit, vmap and grad."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from nfjax.engine.process import ALIVE, Process
from nfjax.engine.settings import Run
from nfjax.streams import Stream

Measures = dict[str, Float[Array, "times rows trials"]]


def repeat(advance: Callable[[Any, Array], Any], state: Any, first: Any, count: int) -> Any:
    """`count` steps from step `first`. Reverse mode stores about 2 sqrt(count) states."""
    stride = max(math.isqrt(count), 1)

    def steps(state: Any, first: Any, count: int) -> Any:
        one = jax.checkpoint(lambda now, n: (advance(now, first + n), None), prevent_cse=False)
        return jax.lax.scan(one, state, jnp.arange(count, dtype=jnp.int32))[0]

    if count <= 32:
        return steps(state, first, count)
    # A divisor saves compiling the step a second time, for a remainder.
    stride = next((one for one in range(stride, stride // 3, -1) if count % one == 0), stride)
    legs, rest = divmod(count, stride)
    leg = jax.checkpoint(lambda now, start: (steps(now, start, stride), None), prevent_cse=False)
    state = jax.lax.scan(leg, state, first + stride * jnp.arange(legs, dtype=jnp.int32))[0]
    return steps(state, first + legs * stride, rest) if rest else state


def trajectories(
    process: Process, key: UInt32[Array, " 2"], trials: UInt32[Array, " trials"], run: Run
) -> Measures:
    """Every measure at every record, with "position" and "status". A lost track's are NaN."""

    def advance(state: Any, step: Array) -> Any:
        return process.step(state, Stream(key, trials, step))

    def look(state: Any) -> dict[str, Array]:
        seen = process.observe(state, 1)
        return seen.measures | {"position": seen.position, "status": seen.status}

    def interval(state: Any, first: Any, count: int = run.stride) -> tuple[Any, dict[str, Array]]:
        state = repeat(advance, state, first, count)
        return state, look(state)

    state = process.start(Stream(key, trials, jnp.int32(0)))
    if not process.settled and run.settle_steps:
        state = process.begin(repeat(advance, state, -run.settle_steps, run.settle_steps))
    whole, rest = divmod(run.steps, run.stride)
    parts = [jax.tree.map(lambda one: one[None], look(state))]
    starts = run.stride * jnp.arange(whole, dtype=jnp.int32)
    state, records = jax.lax.scan(jax.checkpoint(interval, prevent_cse=False), state, starts)
    parts.append(records)
    if rest:
        parts.append(
            jax.tree.map(lambda one: one[None], interval(state, run.steps - rest, rest)[1])
        )
    found = jax.tree.map(lambda *some: jnp.concatenate(some), *parts)
    status = jax.lax.cummax(found["status"], axis=0)
    return found | {
        "status": status,
        "position": jnp.where(status == ALIVE, found["position"], jnp.nan),
    }
