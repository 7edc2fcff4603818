"""Runs batches of trials on one device."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import PyTree

from nfjax._core.stopping import Stop
from nfjax._core.streams import seed_key
from nfjax.engine.ensemble.batches import Arrays, Batch
from nfjax.engine.ensemble.loop import Loop
from nfjax.engine.ensemble.pacing import PIECE_SECONDS
from nfjax.engine.ensemble.provenance import PROBE_STEPS, Maker, Probe
from nfjax.engine.ensemble.recorder import Recorder, reduces_on
from nfjax.engine.ensemble.segments import Segment
from nfjax.engine.process import Process
from nfjax.engine.settings import Run
from nfjax.observe.quantity import Quantity
from nfjax.release import RELEASE

PROBE_VALUES = 61
DRAFT_SECONDS = 120

# Called, from any thread, with a number of trial-steps just finished.
Progress = Callable[[int], None]


class Drafts(Protocol):
    """Where unfinished blocks are kept, each under its first trial."""

    def load_draft(self, first: int) -> Arrays | None: ...

    def save_draft(self, first: int, arrays: Arrays) -> None: ...


class Estimator(Protocol):
    """A way to get more from a batch than its trials' plain moments."""

    def runner(self, work: "Work", device: jax.Device, supervision: "Supervision") -> "Runner": ...


class Work(NamedTuple):
    """All that is needed to run any of an ensemble's trials, on any machine."""

    process: Process
    run: Run
    block: int
    quantities: tuple[Quantity, ...]
    revision: int
    estimator: Estimator | None = None

    def runner(self, device: jax.Device, supervision: "Supervision | None" = None) -> "Runner":
        make = self.estimator.runner if self.estimator else Runner
        return make(self, device, supervision or Supervision())


@dataclass(frozen=True)
class Supervision:
    """How a runner reports to whoever waits for it, and is stopped by them."""

    progress: Progress | None = None
    drafts: Drafts | None = None
    stopped: threading.Event = field(default_factory=Stop)


class Runner:
    def __init__(self, work: Work, device: jax.Device, supervision: Supervision) -> None:
        self.run, self.block, self.quantities = work.run, work.block, work.quantities
        self.supervision, self.key = supervision, seed_key(work.run.seed)
        self.loop = Loop(
            work.process,
            self.run,
            self.block,
            device,
            min(max(self.run.keep_fields, 1), self.block),
        )
        self.on_device = reduces_on(device, self.run, self.quantities)
        # This also compiles the loop once, before the threads would each do so.
        self.maker = Maker((RELEASE,), work.revision, self._probe())

    def _probed_state(self, trials: np.ndarray) -> PyTree:
        """Return the state from which the probe's steps are taken."""
        return self.loop.start(self.key, trials)

    def _probe(self) -> Probe:
        trials, found = self.loop.trials(0, 1), []
        state = self._probed_state(trials)
        for steps in (0, PROBE_STEPS):
            seen = self.loop.advance_stoppably(
                state, self.key, trials, Segment(0, steps, 1), self.supervision.stopped
            )[1]
            fields = seen.snapshot.get("field")
            values = (
                np.asarray(seen.position)[0, :, 0] if fields is None else np.asarray(fields)[0, 0]
            )
            found.append(values.ravel()[:: -(-values.size // PROBE_VALUES)])
            del seen  # Its memory is free for the next segment's.
        return np.array(found, float)

    def __call__(self, first: int, trials: int) -> Batch:
        firsts = range(first, end := first + trials, self.block)
        return reduce(
            Batch.merge, (self.one_block(one, min(self.block, end - one)) for one in firsts)
        )

    def one_block(self, first: int, size: int) -> Batch:
        return self.recorded(first, size, self.run)

    def recorded(
        self,
        first: int,
        size: int,
        run: Run,
        pace: float = 1.0,
        *,
        lasting: bool = True,
        more_to_do: bool = False,
    ) -> Batch:
        """`run` says what to keep, and each step counts as `pace` of progress.

        Unless `lasting`, a slot may hold another trial at each record, which may be alive again.
        With `more_to_do` before the batch can be saved, a slow block ends with a draft.
        """
        loop = self.loop
        stopped = self.supervision.stopped
        if stopped.is_set():
            raise InterruptedError
        recorder = Recorder(run, self.quantities, first, size, self.on_device)
        trials = loop.trials(first, size)
        state, step = self._resumed(loop.start(self.key, trials), recorder)
        self._report(pace * size * max(step, 0))
        saved = time.monotonic()
        for segment in loop.segments:
            # The segment without steps takes the first record.
            is_done = segment.end <= step if segment.steps else recorder.record > 0
            if is_done:
                continue
            pieces = loop.in_pieces(state, self.key, trials, segment, step)
            for piece, state, seen in pieces:
                if piece.recorded:
                    recorder.add(seen, piece.intervals, lasting)
                del seen  # Its memory is free for the next piece's.
                step = piece.end
                if piece.first >= 0:
                    self._report(pace * size * piece.steps)
                is_last = step == loop.segments[-1].end
                must_stop = stopped.is_set() and (more_to_do or not is_last)
                patience = PIECE_SECONDS if is_last and more_to_do else DRAFT_SECONDS
                if must_stop or time.monotonic() - saved > patience:
                    self._save_draft(state, recorder, step)
                    saved = time.monotonic()
                if must_stop:
                    raise InterruptedError
        return recorder.batch(self.maker)

    def _report(self, trial_steps: float) -> None:
        if self.supervision.progress:
            self.supervision.progress(round(trial_steps))

    def _outline(self, recorder: Recorder) -> np.ndarray:
        """What a draft must have in common with this block."""
        return np.array(
            [RELEASE, str((recorder.size, self.block, recorder.paths, recorder.fields))]
        )

    def _save_draft(self, state: PyTree, recorder: Recorder, step: int) -> None:
        """A draft is known by its step, so it resumes however its segments were cut."""
        if self.supervision.drafts is None:
            return
        leaves = {f"state/{k}": np.asarray(leaf) for k, leaf in enumerate(jax.tree.leaves(state))}
        place = {"step": np.array(step), "outline": self._outline(recorder)}
        self.supervision.drafts.save_draft(recorder.first, leaves | recorder.flatten() | place)

    def _resumed(self, state: PyTree, recorder: Recorder) -> tuple[PyTree, int]:
        """Return the state and the step from which to go on: a draft's, or else the first."""
        first_step = self.loop.segments[0].first
        draft = self.supervision.drafts and self.supervision.drafts.load_draft(recorder.first)
        if not draft or not np.array_equal(draft["outline"], self._outline(recorder)):
            return state, first_step
        leaves, structure = jax.tree.flatten(state)
        stored = [draft.get(f"state/{k}") for k in range(len(leaves))]
        if any(
            old is None or old.shape != np.shape(new)
            for old, new in zip(stored, leaves, strict=True)
        ):
            return state, first_step
        recorder.restore(draft)
        with self.loop.precision():
            state = jax.device_put(jax.tree.unflatten(structure, stored), self.loop.device)
        return state, int(draft["step"])
