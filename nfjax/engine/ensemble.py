"""Runs any process for many trials, with batches taken from an archive or else computed."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from nfjax.engine.batches import Batch
from nfjax.engine.blocks import Layout
from nfjax.engine.executors import Executor, LocalExecutor, Submit
from nfjax.engine.process import Process
from nfjax.engine.runner import Bins, Progress, Work
from nfjax.engine.settings import Run

# A batch is one block, or up to this share of the trials before it, which keeps files few.
BATCH_SHARE = 1 / 500
# A standard error from fewer trials than this is itself too uncertain to stop on.
FEWEST_FOR_TARGET = 200
BATCHES_AHEAD = 3


class Archive(Protocol):
    """Where one ensemble's finished batches are kept."""

    def spans(self) -> list[tuple[int, int]]:
        """The first trial of each batch, and the one after its last."""

    def load(self, first: int, end: int) -> Batch | None:
        """None if it is damaged."""

    def save(self, batch: Batch) -> None: ...

    def replace_all(self, whole: Batch) -> None: ...


@dataclass(frozen=True)
class Campaign:
    """How an ensemble is carried out. With `part` = (i, n), only the i-th of n shares runs."""

    executor: Executor = field(default_factory=LocalExecutor)
    archive: Archive | None = None
    part: tuple[int, int] | None = None


def share_of(trials: int, part: tuple[int, int]) -> tuple[int, int]:
    """Parts count from 1."""
    return trials * (part[0] - 1) // part[1], trials * part[0] // part[1]


def run_ensemble(
    process: Process,
    run: Run,
    layout: Layout,
    progress: Progress | None = None,
    bins: Bins | None = None,
    campaign: Campaign | None = None,
) -> Batch:
    """Batches merge in order, so the sums do not depend on which finishes first."""
    campaign, total = campaign or Campaign(), None
    work, span = (
        Work(process, run, layout.block, bins or {}),
        share_of(run.trials, campaign.part or (1, 1)),
    )
    with campaign.executor.session(work, layout, progress) as submit:
        sources = _sources(run, layout.block, span, campaign.archive, submit, progress)
        for source in _looking_ahead(sources, BATCHES_AHEAD * layout.workers):
            batch = source if isinstance(source, Batch) else source.result()
            if campaign.archive and batch is not source:
                campaign.archive.save(batch)
            total = total.merge(batch) if total else batch
            if _precise_enough(total, run):
                break
    assert total is not None
    if campaign.archive and not campaign.part:
        campaign.archive.replace_all(total)
    return total


def _sources(
    run: Run,
    block: int,
    span: tuple[int, int],
    archive: Archive | None,
    submit: Submit,
    progress: Progress | None,
) -> Iterator[Any]:
    """Stored batches, and futures for the gaps between them, which cover the span once."""
    first, end = span
    stored = sorted(
        (one for one in archive.spans() if one[1] <= end) if archive else (), reverse=True
    )
    while first < end:
        ends, batch = [], None
        while stored and stored[-1][0] <= first:
            ends += [one[1] for one in [stored.pop()] if one[0] == first]
        while ends and archive and not batch:
            batch = archive.load(first, ends.pop())
        if batch:
            if progress:
                progress(batch.trials * run.steps)
            yield batch
            first = batch.end
        else:
            size = block * max(int((first - span[0]) * BATCH_SHARE / block), 1)
            stop = min(first + size, stored[-1][0] if stored else end)
            yield submit(first, stop - first)
            first = stop


def _looking_ahead(sources: Iterator[Any], count: int) -> Iterator[Any]:
    waiting: deque[Any] = deque()
    for source in sources:
        waiting.append(source)
        # A stored batch may already meet the target, so nothing is begun ahead of it.
        while waiting and (len(waiting) > count or isinstance(waiting[0], Batch)):
            yield waiting.popleft()
    yield from waiting


def _precise_enough(total: Batch, run: Run) -> bool:
    if run.target_se is None:
        return False
    moments = total.displacement
    tracked = moments.count[0] > 0
    enough = moments.count[-1] >= FEWEST_FOR_TARGET
    precise = moments.variance_se[-1] <= run.target_se * moments.variance[-1]
    return bool(tracked.any() and np.all((enough & precise)[tracked]))
