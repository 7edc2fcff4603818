"""Runs any process for many trials: blocks on threads, statistics merged in float64."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from nfjax.compiling import setup_jit
from nfjax.engine.blocks import Layout
from nfjax.engine.process import ALIVE, DIVERGED, Process
from nfjax.engine.segments import run_segment, segments
from nfjax.engine.settings import Run
from nfjax.engine.streams import seed_key
from nfjax.observe.moments import Moments

MAX_EXAMPLE_FRAMES = 400

# Called, from any thread, with a number of trial-steps just finished.
Progress = Callable[[int], None]


@dataclass
class Ensemble:
    """A trial counts in a track's statistics until that track dies or the trial diverges."""

    displacement: Moments  # over (time, track)
    diverged: Int[np.ndarray, "time tracks"]
    paths: Float[np.ndarray, "kept time tracks"]  # NaN once dead or diverged
    snapshots: dict[str, np.ndarray]  # each over (kept, time, ...)
    example: dict[str, np.ndarray]  # trial 0's snapshots, each over (frame, ...)


def example_records(run: Run) -> np.ndarray:
    """The records at which trial 0 is kept for a picture."""
    count = len(run.record_steps)
    return np.arange(0, count, -(-count // MAX_EXAMPLE_FRAMES))


def run_ensemble(
    process: Process, run: Run, layout: Layout, progress: Progress | None = None
) -> Ensemble:
    runner = _BlockRunner(process, run, layout, progress)
    pending: deque[Future[tuple[Moments, np.ndarray]]] = deque()
    total: tuple[Moments, np.ndarray] | None = None

    def collect() -> None:
        # In block order, so that the sums do not depend on which thread finishes first.
        nonlocal total
        moments, diverged = pending.popleft().result()
        total = (total[0].merge(moments), total[1] + diverged) if total else (moments, diverged)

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
    return Ensemble(*total, runner.paths, runner.snapshots, runner.example)


class _BlockRunner:
    """Runs blocks. Each writes its kept trials into its own rows of the shared arrays."""

    def __init__(self, process: Process, run: Run, layout: Layout, progress: Progress | None):
        self.run, self.block, self.progress = run, layout.block, progress
        self.stopped, self.key = threading.Event(), seed_key(run.seed)
        self.frames = example_records(run)
        with self._precision():
            watched = min(max(run.keep_fields, 1), layout.block)
            arrays, rest = eqx.partition(process, eqx.is_array)
            placed = eqx.combine(jax.device_put(arrays, layout.device), rest)
            self.advance = partial(run_segment, placed, watched)
            self.start = jax.device_put(_start(process, layout.block), layout.device)
            # An empty segment compiles the loop once, before the threads would each do so.
            _, seen = self.advance(self.start, self.key, self._trials(0), np.zeros(3, np.int32))
        records = len(run.record_steps)
        self.paths = np.empty((run.keep_paths, records, seen.position.shape[1]), run.precision)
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

    def run_block(self, first: int) -> tuple[Moments, np.ndarray]:
        size = min(self.block, self.run.trials - first)  # the rest of the last block is padding
        state, trials, record = self.start, self._trials(first), 0
        moments, diverged = [], []
        origin, worst = np.zeros(()), np.zeros((), np.int8)
        for segment in segments(self.run):
            if self.stopped.is_set():
                raise InterruptedError
            with self._precision():
                state, seen = self.advance(state, self.key, trials, np.array(segment[:3], np.int32))
            position = np.asarray(seen.position)[: segment.intervals, :, :size].astype(np.float64)
            if segment.recorded:
                status = np.asarray(seen.status)[: segment.intervals, :, :size]
                status = np.maximum(np.maximum.accumulate(status), worst)
                origin, worst = position[0] if record == 0 else origin, status[-1]
                with np.errstate(invalid="ignore"):
                    displacement = np.where(status == ALIVE, position - origin, np.nan)
                moments.append(Moments.of(displacement, status == ALIVE))
                diverged.append((status == DIVERGED).sum(axis=-1))
                self._keep(first, record, displacement, seen.snapshot)
                record += segment.intervals
            if self.progress:
                self.progress(size * segment.stride * segment.intervals)
        return Moments.concatenate(moments), np.concatenate(diverged)

    def _keep(
        self, first: int, record: int, displacement: np.ndarray, snapshot: dict[str, Any]
    ) -> None:
        count, _, size = displacement.shape
        rows, span = slice(first, first + size), slice(record, record + count)
        paths = self.paths[rows, span]
        paths[...] = displacement.transpose(2, 0, 1)[: len(paths)]
        for name, values in snapshot.items() if first < max(self.run.keep_fields, 1) else ():
            taken, kept = np.asarray(values)[:count], self.snapshots[name][rows, span]
            kept[...] = taken.swapaxes(0, 1)[: len(kept)]
            if first == 0:
                due = (self.frames >= span.start) & (self.frames < span.stop)
                self.example[name][due] = taken[self.frames[due] - record, 0]


@setup_jit
def _start(process: Process, trials: int) -> Any:
    return process.start(trials)
