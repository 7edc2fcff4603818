"""A block of trials as one pure function, for use under jit, vmap and grad.

Reverse mode stores the state about every sqrt(steps) steps, and runs each such leg again.
"""

import math
from collections.abc import Callable, Collection

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, UInt32

from nfjax._core import loops
from nfjax._core.streams import Stream
from nfjax.engine.process import ALIVE, Process
from nfjax.engine.settings import Run

Measures = dict[str, Float[Array, "times rows trials"]]


def _scan_in_legs(
    body: Callable[..., PyTree], state: PyTree, count: int, leg: int
) -> tuple[PyTree, PyTree]:
    """lax.scan over range(count), which keeps only the state at the start of each leg."""

    def run(state: PyTree, first: int | Array, size: int) -> tuple[PyTree, PyTree]:
        return loops.scan(body, state, first + jnp.arange(size, dtype=jnp.int32))

    if leg >= count:
        return run(state, 0, count)
    # A divisor saves compiling the body a second time, for a remainder.
    leg = next((one for one in range(leg, leg // 3, -1) if count % one == 0), leg)
    legs, rest = divmod(count, leg)
    again = jax.checkpoint(lambda now, first: run(now, first, leg), prevent_cse=False)
    state, outputs = loops.scan(again, state, leg * jnp.arange(legs, dtype=jnp.int32))
    outputs = jax.tree.map(lambda one: one.reshape(legs * leg, *one.shape[2:]), outputs)
    if rest:
        state, last = jax.checkpoint(lambda now: run(now, legs * leg, rest))(state)
        outputs = _joined(outputs, last)
    return state, outputs


def _joined(*parts: PyTree) -> PyTree:
    return jax.tree.map(lambda *some: jnp.concatenate(some), *parts)


def repeat(
    advance: Callable[[PyTree, Array], PyTree],
    state: PyTree,
    first: int | Array,
    count: int,
    leg: int | None = None,
) -> PyTree:
    """`count` steps from step `first`."""
    leg = leg or max(math.isqrt(count), 1)
    # Computing a step's inner values again is cheaper than storing and fetching them.
    step = jax.checkpoint(lambda now, n: (advance(now, first + n), None), prevent_cse=False)
    return _scan_in_legs(step, state, count, leg)[0]


def trajectories(
    process: Process,
    key: UInt32[Array, " 2"],
    trials: UInt32[Array, " trials"],
    run: Run,
    relative: Collection[str] = ("displacement",),
) -> Measures:
    """Every measure at every record, with "position", "displacement" and "status"."""
    leg, (whole, rest) = math.isqrt(run.steps), divmod(run.steps, run.stride)

    def advance(state: PyTree, step: Array) -> PyTree:
        return process.step(state, Stream(key, trials, step))

    def look(state: PyTree) -> dict[str, Array]:
        seen = process.observe(state, 1)
        return seen.measures | {"position": seen.position, "status": seen.status}

    def interval(
        state: PyTree, number: int | Array, count: int = run.stride
    ) -> tuple[PyTree, dict[str, Array]]:
        state = repeat(advance, state, number * run.stride, count, leg)
        return state, jax.checkpoint(look, prevent_cse=False)(state)

    def as_records(one: dict[str, Array]) -> Measures:
        return {name: values[None] for name, values in one.items()}

    state = process.start(Stream(key, trials, jnp.int32(0)))
    if lead := process.lead(run):
        state = process.begin(repeat(advance, state, -lead, lead))
    first = as_records(look(state))
    state, records = _scan_in_legs(interval, state, whole, leg // run.stride or whole)
    found = _joined(
        first, records, *([as_records(interval(state, whole, rest)[1])] if rest else [])
    )
    status = jax.lax.cummax(found["status"], axis=0)
    position = jnp.where(status == ALIVE, found["position"], jnp.nan)
    found |= {"status": status, "position": position, "displacement": position}
    return {name: one - one[0] if name in relative else one for name, one in found.items()}
