"""The compiled time loop. A block runs as a series of short segments of it."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from nfjax.engine.process import Observation, Process
from nfjax.engine.settings import Run
from nfjax.engine.streams import Stream

# Segments are short so that progress shows, Ctrl-C acts, and dense records need little memory.
MAX_SEGMENT_STEPS = 2000
MAX_SEGMENT_RECORDS = 32

_CPU_OPTIONS: dict[str, Any] = {
    # XLA otherwise leaves half of an AVX-512 register unused.
    "xla_cpu_prefer_vector_width": 512,
    # Each core already has its own block, so splitting loops across cores only adds waiting.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}


class Segment(NamedTuple):
    """`intervals` of `stride` steps from step `first`, each followed by an observation."""

    first: int
    stride: int
    intervals: int
    recorded: bool = True


def segments(run: Run) -> Iterator[Segment]:
    yield Segment(0, 0, 1)
    step, steps, full_stride = 0, run.steps, run.stride
    while step < steps:
        stride = min(full_stride, steps - step)
        while stride > MAX_SEGMENT_STEPS:
            yield Segment(step, MAX_SEGMENT_STEPS, 1, recorded=False)
            step, stride = step + MAX_SEGMENT_STEPS, stride - MAX_SEGMENT_STEPS
        count = 1
        if stride == full_stride:
            count = min(MAX_SEGMENT_STEPS // stride, MAX_SEGMENT_RECORDS, (steps - step) // stride)
        yield Segment(step, stride, count)
        step += stride * count


def _run_segment(
    static: Any, snapshots: int, arrays: Any, state: Any, key: Array, trials: Array, bounds: Array
) -> tuple[Any, Observation]:
    leaves, structure = static
    process: Process = eqx.combine(arrays, jax.tree.unflatten(structure, leaves))
    first, stride, count = bounds

    def interval(number: Array, carry: tuple[Any, Observation]) -> tuple[Any, Observation]:
        state, records = carry
        begin = first + number * stride
        state = jax.lax.fori_loop(
            begin, begin + stride, lambda n, now: process.step(now, Stream(key, trials, n)), state
        )
        seen = process.observe(state, snapshots)
        return state, jax.tree.map(lambda all_, one: all_.at[number].set(one), records, seen)

    shapes = jax.eval_shape(lambda now: process.observe(now, snapshots), state)
    blank = jax.tree.map(
        lambda one: jnp.zeros((MAX_SEGMENT_RECORDS, *one.shape), one.dtype), shapes
    )
    return jax.lax.fori_loop(0, count, interval, (state, blank))


@cache
def compiler_options(platform: str) -> dict[str, Any]:
    """Those that this version of XLA knows. They apply to one function, not globally."""
    known = {}
    for name, value in _CPU_OPTIONS.items() if platform == "cpu" else ():
        try:
            jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


@cache
def _jitted(platform: str) -> Any:
    options = compiler_options(platform)
    return jax.jit(_run_segment, static_argnums=(0, 1), compiler_options=options)


def segment_runner(process: Process, snapshots: int, device: Any) -> Callable[..., Any]:
    """The function (state, key, trials, bounds) -> (state, observations), on `device`."""
    arrays, rest = eqx.partition(process, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    static, arrays = (tuple(leaves), structure), jax.device_put(arrays, device)
    return lambda *arguments: _jitted(device.platform)(static, snapshots, arrays, *arguments)
