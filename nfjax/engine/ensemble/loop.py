"""A process on one device, stepped for one block of trials at a time."""

import threading
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int8, PyTree, UInt32

from nfjax._core.compiling import setup_jit
from nfjax._core.numerics import Values, namespace
from nfjax._core.streams import PADDING, Stream
from nfjax.engine.ensemble.pacing import Pace, next_piece
from nfjax.engine.ensemble.segments import (
    MAX_SEGMENT_STEPS,
    Segment,
    counts_for,
    run_segment,
    segments,
    settling_segments,
)
from nfjax.engine.process import ALIVE, Observation, Process
from nfjax.engine.settings import Run

# The first of these only compiles, and another thread may hold up the second.
TIMED_STEPS = 3

# Over (record, row, trial), by each quantity's key. NaN where a trial has no value.
Readings = dict[str, Values]


class Memory(NamedTuple):
    """What readings need to know of earlier records."""

    worst: Int8[Values, "tracks trials"]
    origins: dict[str, Float[Values, "rows trials"]]
    starts: dict[str, Float[Values, "rows trials"]] | None = None  # of unwrapped angles


def readings(
    seen: Observation, memory: Memory, relative: Collection[str], lasting: bool = True
) -> tuple[Readings, Values, Memory]:
    """With each trial's status, which if `lasting` never improves. For either kind of array."""
    xp = namespace(seen.status)
    worst = np.maximum.accumulate(seen.status) if xp is np else _running_maximum(seen.status)
    status = xp.maximum(worst, memory.worst) if lasting else seen.status
    found = seen.measures | {"displacement": xp.where(status == ALIVE, seen.position, np.nan)}
    found = {name: one.astype(float) for name, one in found.items()}
    origins = memory.origins or {
        name: one[0] if lasting else xp.zeros_like(one[0])
        for name, one in found.items()
        if name in relative
    }
    found |= {name: found[name] - origin for name, origin in origins.items()}
    return cast(Readings, found), status, Memory(status[-1], origins, memory.starts)


def _running_maximum(values: Array) -> Array:
    """On a CPU, lax.cummax takes over ten times as long."""
    return jax.lax.scan(lambda most, one: (jnp.maximum(most, one),) * 2, values[0], values)[1]


FORGETFUL = Memory(np.zeros((), np.int8), {})


class Loop:
    """Blocks are padded to `block` trials. The first `watched` of each have snapshots."""

    def __init__(
        self, process: Process, run: Run, block: int, device: jax.Device, watched: int = 1
    ) -> None:
        self.run, self.block, self.device, self.watched = run, block, device, watched
        with self.precision():
            arrays, rest = eqx.partition(process, eqx.is_array)
            self.process = eqx.combine(jax.device_put(arrays, device), rest)
        self.segments = [*settling_segments(process.lead(run)), *segments(run)]
        # These two are kept apart for the steps before t = 0, which another process may take.
        self._paces = {settling: Pace() for settling in (True, False)}
        self._compiled: set[tuple[bool | int, ...]] = set()

    def precision(self) -> AbstractContextManager[object]:
        """JAX keeps this setting for each thread."""
        return jax.enable_x64(self.run.precision == "float64")

    def trials(self, first: int, size: int) -> UInt32[np.ndarray, " block"]:
        numbers = np.full(self.block, PADDING)
        numbers[:size] = np.arange(first, first + size)
        return numbers

    def start(self, key: Values, trials: Values) -> PyTree:
        with self.precision():
            return _start(self.process, key, trials)

    def advance(
        self, state: PyTree, key: Values, trials: Values, segment: Segment
    ) -> tuple[PyTree, Observation]:
        state, seen = self._stepped(state, key, trials, segment)
        if segment.first < 0 == segment.end:
            with self.precision():
                state = _begin(self.process, state)
        return state, seen

    def _stepped(
        self, state: PyTree, key: Values, trials: Values, segment: Segment
    ) -> tuple[PyTree, Observation]:
        """Run one segment to its end, and learn the loop's pace from how long that takes."""
        settling = segment.first < 0
        process = self.process.settler() if settling else self.process
        counts = counts_for(self.device, segment)
        shape = (settling, *(count for count in counts if isinstance(count, int)))
        was_compiled = shape in self._compiled
        stream = key, trials, np.asarray(segment.first, np.int32)
        started = time.perf_counter()
        with self.precision():
            result = run_segment(process, self.watched, state, stream, *counts)
        jax.block_until_ready(result)
        if was_compiled and segment.steps:
            self._paces[settling].measure(segment.steps, time.perf_counter() - started)
        self._compiled.add(shape)
        return result

    def _most_steps(self, state: PyTree, key: Values, trials: Values, step: int) -> int:
        """Return how many steps a piece may have. At first, single steps are timed and dropped."""
        pace = self._paces[step < 0]
        for _ in range(0 if pace.most_steps else TIMED_STEPS):
            if pace.most_steps < MAX_SEGMENT_STEPS:
                self._stepped(state, key, trials, Segment(step, 1, 1))
        return pace.most_steps

    def in_pieces(
        self, state: PyTree, key: Values, trials: Values, segment: Segment, step: int
    ) -> Iterator[tuple[Segment, PyTree, Observation]]:
        """Run the segment from `step` on, and yield each piece with what `advance` gives for it."""
        while True:
            most_steps = self._most_steps(state, key, trials, step) if segment.steps else 0
            piece = next_piece(segment, step, most_steps)
            state, seen = self.advance(state, key, trials, piece)
            yield piece, state, seen
            del seen  # Its memory is free for the next piece's.
            step = piece.end
            if step == segment.end:
                return

    def advance_stoppably(
        self,
        state: PyTree,
        key: Values,
        trials: Values,
        segment: Segment,
        stopped: threading.Event,
    ) -> tuple[PyTree, Observation]:
        """Do as `advance` does, but raise InterruptedError soon after `stopped` is set."""
        records = []
        for piece, later, seen in self.in_pieces(state, key, trials, segment, segment.first):
            if stopped.is_set():
                raise InterruptedError
            state = later
            if piece.recorded:
                records.append((piece.intervals, seen))
        if len(records) > 1:
            with self.precision():
                seen = jax.device_put(_as_one_segment(records), self.device)
        return state, seen

    def observations(
        self, key: Values, trials: Values, stopped: threading.Event
    ) -> list[Observation]:
        """Return those of a whole block, for `joined`. Their shapes do not depend on the pace."""
        state = self.start(key, trials)
        parts: list[Observation] = []
        for segment in self.segments:
            state, seen = self.advance_stoppably(state, key, trials, segment, stopped)
            if segment.recorded:
                parts.append(seen._replace(snapshot={}) if parts else seen)
        return parts

    @property
    def counts(self) -> tuple[int, ...]:
        """Of the records in each of those."""
        return tuple(one.intervals for one in self.segments if one.recorded)


def _as_one_segment(pieces: Sequence[tuple[int, Observation]]) -> Observation:
    """Join the pieces' records on the host, where nothing has to be compiled for their shapes."""
    counts = [count for count, _ in pieces]

    def join(*arrays: Array) -> np.ndarray:
        filled = [np.asarray(array)[:count] for array, count in zip(arrays, counts, strict=True)]
        # A CPU's segments all have the same number of slots, of which the last may be blank.
        blank = np.zeros((max(len(arrays[0]) - sum(counts), 0), *arrays[0].shape[1:]))
        return np.concatenate([*filled, blank.astype(arrays[0].dtype)])

    return jax.tree.map(join, *(seen for _, seen in pieces))


def joined(
    parts: Sequence[Observation], counts: Sequence[int], relative: Collection[str]
) -> Readings:
    def whole(*some: Values) -> Values:
        return namespace(*some).concatenate([one[:n] for one, n in zip(some, counts, strict=True)])

    return readings(
        jax.tree.map(whole, *(one._replace(snapshot={}) for one in parts)), FORGETFUL, relative
    )[0]


@setup_jit
def _start(process: Process, key: Array, trials: Array) -> PyTree:
    return process.start(Stream(key, trials, jnp.int32(0)))


@setup_jit
def _begin(process: Process, state: PyTree) -> PyTree:
    return process.begin(state)
