"""The compiled time loop. A block runs as a series of short segments of it."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from nfjax._core.compiling import loop_jit
from nfjax._core.streams import Stream
from nfjax.engine.process import Observation, Process
from nfjax.engine.settings import Run

# Segments are short so that progress shows, and dense records need little memory. Those that still
# take long are cut further, in pacing.py.
MAX_SEGMENT_STEPS = 2000
MAX_SEGMENT_RECORDS = 32
FEW_STEPS = 32  # which are not worth unrolling


class Segment(NamedTuple):
    """`intervals` of `stride` steps from step `first`, each followed by an observation."""

    first: int
    stride: int
    intervals: int
    recorded: bool = True

    @property
    def steps(self) -> int:
        return self.stride * self.intervals

    @property
    def end(self) -> int:
        return self.first + self.steps


def segments(run: Run) -> Iterator[Segment]:
    yield Segment(0, 0, 1)
    step, steps, full_stride = 0, run.steps, run.stride
    usual = _divisor(
        steps // full_stride, min(MAX_SEGMENT_STEPS // full_stride or 1, MAX_SEGMENT_RECORDS)
    )
    while step < steps:
        stride = min(full_stride, steps - step)
        while stride > MAX_SEGMENT_STEPS:
            yield Segment(step, MAX_SEGMENT_STEPS, 1, recorded=False)
            step, stride = step + MAX_SEGMENT_STEPS, stride - MAX_SEGMENT_STEPS
        count = 1
        if stride == full_stride:
            count = min(usual, (steps - step) // stride)
        yield Segment(step, stride, count)
        step += stride * count


def settling_segments(lead: int) -> Iterator[Segment]:
    for first in range(-lead, 0, MAX_SEGMENT_STEPS):
        yield Segment(first, min(-first, MAX_SEGMENT_STEPS), 1, recorded=False)


@loop_jit
def run_segment(
    process: Process,
    snapshots: int,
    state: PyTree,
    stream: tuple[Array, Array, Array],
    stride: int | Array,
    count: int | Array,
) -> tuple[PyTree, Observation]:
    """`stream` has the key, the trials and the first step. Only `count` observations are filled in.

    With traced counts, all segments share one compiled loop. With integers, a GPU need not ask
    its host after each step whether to go on.
    """
    key, trials, first = stream

    def interval(number: Array, carry: tuple[PyTree, Observation]) -> tuple[PyTree, Observation]:
        (state, records), begin = carry, first + jnp.int32(number) * stride

        def step(n: Array, now: PyTree) -> PyTree:
            return process.step(now, Stream(key, trials, begin + jnp.int32(n)))

        long = isinstance(stride, int) and stride * count > FEW_STEPS
        unroll = _divisor(stride, process.unrolled) if long else None
        state = jax.lax.fori_loop(0, stride, step, state, unroll=unroll)
        seen = process.observe(state, snapshots)
        return state, jax.tree.map(lambda all_, one: all_.at[number].set(one), records, seen)

    shapes = jax.eval_shape(lambda now: process.observe(now, snapshots), state)
    slots = count if isinstance(count, int) else MAX_SEGMENT_RECORDS
    blank = jax.tree.map(lambda one: jnp.zeros((slots, *one.shape), one.dtype), shapes)
    return jax.lax.fori_loop(0, count, interval, (state, blank))


def counts_for(device: jax.Device, segment: Segment) -> tuple[int | np.ndarray, ...]:
    """Its stride and its intervals, as `run_segment` best takes them there."""
    return tuple(
        np.asarray(one, np.int32) if device.platform == "cpu" else one for one in segment[1:3]
    )


def _divisor(whole: PyTree, most: int) -> int:
    """Up to `most`, if there is a large one, since a GPU compiles a remainder apart."""
    return next((one for one in range(most, most // 3, -1) if whole % one == 0), most)
