"""Runs any process for many trials: blocks on threads, statistics merged in float64."""

import threading
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from nfjax.compiling import setup_jit
from nfjax.engine.blocks import Layout
from nfjax.engine.process import ALIVE, DIVERGED, Process, is_displacement
from nfjax.engine.segments import run_segment, segments, settling_segments
from nfjax.engine.settings import Run
from nfjax.observe.moments import Moments
from nfjax.streams import Stream, seed_key

MAX_EXAMPLE_FRAMES = 400

# Called, from any thread, with a number of trial-steps just finished.
Progress = Callable[[int], None]
# The bin edges of the measures whose last record is wanted as a histogram.
Bins = Mapping[str, np.ndarray]


@dataclass
class Tally:
    """Statistics of some trials. "displacement" is among the measures."""

    moments: dict[str, Moments]  # each over (time, row)
    diverged: Int[np.ndarray, "time tracks"]
    histograms: dict[str, Int[np.ndarray, "rows bins"]]

    def merge(self, other: "Tally") -> "Tally":
        return Tally(
            {name: one.merge(other.moments[name]) for name, one in self.moments.items()},
            self.diverged + other.diverged,
            {name: one + other.histograms[name] for name, one in self.histograms.items()},
        )


@dataclass
class Ensemble:
    """A trial counts in a track's statistics until that track dies or the trial diverges."""

    tally: Tally
    paths: dict[str, Float[np.ndarray, "kept time rows"]]  # NaN once dead or diverged
    origins: Float[np.ndarray, "kept tracks"]  # the kept trials' positions at t = 0
    snapshots: dict[str, np.ndarray]  # each over (kept, time, ...)
    example: dict[str, np.ndarray]  # trial 0's snapshots, each over (frame, ...)

    @property
    def displacement(self) -> Moments:
        return self.tally.moments["displacement"]


def example_records(run: Run) -> np.ndarray:
    """The records at which trial 0 is kept for a picture."""
    count = len(run.record_steps)
    return np.arange(0, count, -(-count // MAX_EXAMPLE_FRAMES))


def run_ensemble(
    process: Process,
    run: Run,
    layout: Layout,
    progress: Progress | None = None,
    bins: Bins | None = None,
) -> Ensemble:
    runner = _BlockRunner(process, run, layout, progress, bins or {})
    pending: deque[Future[Tally]] = deque()
    total: Tally | None = None

    def collect() -> None:
        # In block order, so that the sums do not depend on which thread finishes first.
        nonlocal total
        tally = pending.popleft().result()
        total = total.merge(tally) if total else tally

    with ThreadPoolExecutor(layout.workers) as pool:
        try:
            for first in range(0, run.trials, layout.block):
                pending.append(pool.submit(runner.run_block, first))
                if len(pending) > 2 * layout.workers:
                    collect()
            while pending:
                collect()
        finally:
            runner.stopped.set()
    assert total is not None
    return Ensemble(total, runner.paths, runner.origins, runner.snapshots, runner.example)


class _BlockRunner:
    """Runs blocks. Each writes its kept trials into its own rows of the shared arrays."""

    def __init__(
        self, process: Process, run: Run, layout: Layout, progress: Progress | None, bins: Bins
    ) -> None:
        self.run, self.block, self.progress, self.bins = run, layout.block, progress, bins
        self.stopped, self.key = threading.Event(), seed_key(run.seed)
        self.frames = example_records(run)
        with self._precision():
            arrays, rest = eqx.partition(process, eqx.is_array)
            self.process = eqx.combine(jax.device_put(arrays, layout.device), rest)
            self.loop = partial(run_segment, self.process, min(max(run.keep_fields, 1), self.block))
            self.first_state = _start(self.process, self.key, self._trials(0))
        # An empty segment compiles the loop once, before the threads would each do so.
        _, seen = self._advance(self.first_state, 0, (0, 0, 0))
        records, measures = len(run.record_steps), {"displacement": seen.position, **seen.measures}
        self.paths = {
            name: np.empty((run.keep_paths, records, one.shape[1]), run.precision)
            for name, one in measures.items()
        }
        self.origins = np.empty((run.keep_paths, seen.position.shape[1]))
        self.snapshots, self.example = (
            {
                name: np.empty((*lead, *one.shape[2:]), one.dtype)
                for name, one in seen.snapshot.items()
            }
            for lead in ((run.keep_fields, records), (len(self.frames),))
        )

    def _precision(self) -> Any:
        """JAX keeps this setting for each thread."""
        return jax.enable_x64(self.run.precision == "float64")

    def _trials(self, first: int) -> np.ndarray:
        return np.arange(first, first + self.block).astype(np.uint32)

    def _advance(self, state: Any, first: int, bounds: tuple[int, ...]) -> Any:
        if self.stopped.is_set():
            raise InterruptedError
        with self._precision():
            return self.loop(state, self.key, self._trials(first), np.array(bounds, np.int32))

    def _at_zero(self, first: int) -> Any:
        with self._precision():
            state = (
                _start(self.process, self.key, self._trials(first)) if first else self.first_state
            )
            if self.process.settled or not self.run.settle_steps:
                return state
            for segment in settling_segments(self.run):
                state, _ = jax.block_until_ready(self._advance(state, first, segment[:3]))
            return _begin(self.process, state)

    def run_block(self, first: int) -> Tally:
        size = min(self.block, self.run.trials - first)  # the rest of the last block is padding
        state, record, diverged = self._at_zero(first), 0, []
        moments: dict[str, list[Moments]] = {}
        origins, worst = dict[str, np.ndarray](), np.zeros((), np.int8)
        for segment in segments(self.run):
            state, seen = self._advance(state, first, segment[:3])
            filled = np.s_[: segment.intervals, :, :size]
            position = np.asarray(seen.position)[filled].astype(np.float64)
            if segment.recorded:
                status = np.maximum(np.maximum.accumulate(np.asarray(seen.status)[filled]), worst)
                worst = status[-1]
                measures = {name: np.asarray(one)[filled] for name, one in seen.measures.items()}
                measures["displacement"] = np.where(status == ALIVE, position, np.nan)
                for name in filter(is_displacement, measures):
                    origin = origins.setdefault(name, measures[name][0].astype(np.float64))
                    measures[name] = measures[name] - origin
                measures |= self.process.derive(measures)
                for name, values in measures.items():
                    moments.setdefault(name, []).append(Moments.of(values, np.isfinite(values)))
                diverged.append((status == DIVERGED).sum(axis=-1))
                self._keep(first, record, measures, seen.snapshot)
                record += segment.intervals
            if self.progress:
                self.progress(size * segment.stride * segment.intervals)
        kept = self.origins[first : first + size]
        kept[...] = origins["displacement"].T[: len(kept)]
        return Tally(
            {name: Moments.concatenate(parts) for name, parts in moments.items()},
            np.concatenate(diverged),
            {
                name: np.array([np.histogram(row, edges)[0] for row in measures[name][-1]])
                for name, edges in self.bins.items()
            },
        )

    def _keep(
        self, first: int, record: int, measures: dict[str, np.ndarray], snapshot: dict[str, Any]
    ) -> None:
        count, _, size = measures["displacement"].shape
        rows, span = slice(first, first + size), slice(record, record + count)
        for name, kept in self.paths.items():
            paths = kept[rows, span]
            paths[...] = measures[name].transpose(2, 0, 1)[: len(paths)]
        for name, values in snapshot.items() if first < max(self.run.keep_fields, 1) else ():
            taken, kept = np.asarray(values)[:count], self.snapshots[name][rows, span]
            kept[...] = taken.swapaxes(0, 1)[: len(kept)]
            if first == 0:
                due = (self.frames >= span.start) & (self.frames < span.stop)
                self.example[name][due] = taken[self.frames[due] - record, 0]


@setup_jit
def _start(process: Process, key: Any, trials: Any) -> Any:
    return process.start(Stream(key, trials, jnp.int32(0)))


@setup_jit
def _begin(process: Process, state: Any) -> Any:
    return process.begin(state)
