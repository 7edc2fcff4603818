"""A long settling of the state that all trials share, in pieces between which it can stop."""

import time
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array

from nfjax._core.compiling import setup_jit
from nfjax._core.devices import in_setup
from nfjax._core.numerics import to_host
from nfjax.engine.ensemble.pacing import Pace
from nfjax.engine.field_process import FieldProcess, FieldState

# By `Method.cost`, which one trial alone exceeds many times. Less is settled in one call.
LONG_SETTLING_SECONDS = 0.1


@setup_jit
def _advanced(process: FieldProcess, state: FieldState, first: Array, end: Array) -> FieldState:
    return jax.lax.fori_loop(first, end, lambda step, now: process.advance(now, step), state)


@setup_jit
def _begun(process: FieldProcess, state: FieldState) -> FieldProcess:
    return replace(process, first=process.begin(state))


def settled(process: FieldProcess, first: int, end: int, precision: str) -> FieldProcess:
    """Return a float64 process in `precision`, after its first state has taken these steps."""
    state = process.first
    pace = Pace()
    with in_setup():
        while first < end:
            steps = min(max(pace.most_steps, 1), end - first)
            bounds = np.asarray(first, np.int32), np.asarray(first + steps, np.int32)
            started = time.perf_counter()
            state = jax.block_until_ready(_advanced(process, state, *bounds))
            pace.measure(steps, time.perf_counter() - started)
            first += steps
        return to_host(_begun(process, state), precision)
