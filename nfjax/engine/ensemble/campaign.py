"""Runs any process for many trials, with batches taken from an archive or else computed."""

from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Protocol

import numpy as np

from nfjax._core.devices import host_device
from nfjax.engine.ensemble.angles import check_mergeable, with_sectors
from nfjax.engine.ensemble.batches import Arrays, Batch
from nfjax.engine.ensemble.blocks import Layout
from nfjax.engine.ensemble.executors import Executor, LocalExecutor, Pending, Submit
from nfjax.engine.ensemble.provenance import Maker
from nfjax.engine.ensemble.runner import Drafts, Estimator, Progress, Supervision, Work
from nfjax.engine.process import Process
from nfjax.engine.settings import Run
from nfjax.observe.moments import Moments
from nfjax.observe.quantity import Quantity
from nfjax.release import RELEASE

# A batch is one block, or up to this share of the trials before it, which keeps files few.
BATCH_SHARE = 1 / 500
# A standard error from fewer trials than this is itself too uncertain to stop on.
FEWEST_FOR_TARGET = 200
GROUPS_FOR_TARGET = 32  # likewise, under splitting
BATCHES_AHEAD = 3


class Archive(Drafts, Protocol):
    """Where one ensemble's finished batches are kept."""

    damages: list[str]  # a sentence for each batch that could not be loaded

    def spans(self) -> list[tuple[int, int]]:
        """The first trial of each batch, and the one after its last."""

    def load(self, first: int, end: int) -> Batch | None:
        """None if it is damaged."""

    def maker(self, first: int, end: int) -> Maker | None:
        """None if it is damaged."""

    def design(self, first: int, end: int) -> Arrays | None:
        """Its estimator's. None if it is damaged."""

    def moments(self, first: int, end: int, key: str) -> Moments | None:
        """Return one quantity's moments, or None if the batch is damaged or lacks them."""

    def has_diverged(self, first: int, end: int) -> bool:
        """Return whether any of the batch's trials has diverged."""

    def save(self, batch: Batch) -> None: ...

    def discard(self, first: int, end: int) -> None: ...
    def replace_all(self, whole: Batch) -> None: ...


@dataclass(frozen=True)
class Campaign:
    """How an ensemble is carried out. With `part` = (i, n), only the i-th of n shares runs.

    With `afresh`, stored batches are dropped if this release would give other trials.
    """

    executor: Executor = field(default_factory=LocalExecutor)
    archive: Archive | None = None
    part: tuple[int, int] | None = None
    afresh: bool = False
    revision: int = 1


def share_of(trials: int, part: tuple[int, int]) -> tuple[int, int]:
    """Parts count from 1."""
    return trials * (part[0] - 1) // part[1], trials * part[0] // part[1]


def run_ensemble(
    process: Process,
    run: Run,
    layout: Layout,
    progress: Progress | None = None,
    quantities: tuple[Quantity, ...] = (),
    campaign: Campaign | None = None,
    estimator: Estimator | None = None,
) -> Batch:
    """Batches merge in order, so the sums do not depend on which finishes first."""
    campaign, total = campaign or Campaign(), None
    work, span = (
        Work(process, run, layout.block, quantities, campaign.revision, estimator),
        share_of(run.trials, campaign.part or (1, 1)),
    )
    own, foreign = _foreign_makers(work, campaign)
    unmerged: dict[int, Pending] = {}
    with (
        _keeping(unmerged, campaign.archive),
        campaign.executor.session(work, layout, Supervision(progress, campaign.archive)) as start,
    ):

        def submit(first: int, trials: int) -> Pending:
            reduce(Maker.joined, [*foreign[:1], own])  # refuses to add to them
            return unmerged.setdefault(first, start(first, trials))

        sources = _sources(run, layout.block, span, campaign.archive, submit, progress)
        for source in _looking_ahead(sources, BATCHES_AHEAD * layout.workers):
            is_stored = isinstance(source, Batch)
            batch = source if isinstance(source, Batch) else source.result()
            # Batches that cannot be mixed with new ones stay as they are, so that this still shows.
            if is_stored and not foreign:
                batch = with_sectors(batch, quantities)
            check_mergeable(total or batch, batch, quantities)
            total = total.merge(batch) if total else batch
            if campaign.archive and not is_stored:
                campaign.archive.save(batch)
            unmerged.pop(batch.first, None)
            if _precise_enough(total, run):
                break
    assert total is not None
    if campaign.archive and not campaign.part:
        campaign.archive.replace_all(total)
    notes = {f"damaged.{one}": one for one in campaign.archive.damages} if campaign.archive else {}
    if not total.maker.agrees(own):
        notes["release"] = (
            f"These trials are from {total.maker.releases[-1]}, and this release gives others for "
            "this model. Add --overwrite to run them afresh, or in Python overwrite=True."
        )
    total = with_sectors(total, quantities)
    return replace(total, maker=replace(total.maker, notes=notes))


@contextmanager
def _keeping(unmerged: Mapping[int, Pending], archive: Archive | None) -> Iterator[None]:
    """After an interruption, saves the batches that had finished out of turn."""
    try:
        yield
    except (KeyboardInterrupt, InterruptedError, SystemExit):
        for one in unmerged.values():
            with suppress(Exception):  # those that were stopped have left drafts
                if archive and one.done():
                    archive.save(one.result())
        raise


def _foreign_makers(work: Work, campaign: Campaign) -> tuple[Maker, list[Maker]]:
    """This release as a maker, and those of the stored batches that cannot be mixed with it."""
    own, archive = Maker((RELEASE,), work.revision), campaign.archive
    if archive is None:
        return own, []
    makers = {span: one for span in archive.spans() if (one := archive.maker(*span))}
    if any(RELEASE not in one.releases and one.probe is not None for one in makers.values()):
        alone = work._replace(block=1)
        own = alone.runner(host_device()).maker
    foreign = {span: one for span, one in makers.items() if not one.agrees(own)}
    for span in foreign if campaign.afresh else ():
        archive.discard(*span)
    return own, [] if campaign.afresh else list(foreign.values())


def _sources(
    run: Run,
    block: int,
    span: tuple[int, int],
    archive: Archive | None,
    submit: Submit,
    progress: Progress | None,
) -> Iterator[Batch | Pending]:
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


def _looking_ahead(sources: Iterator[Batch | Pending], count: int) -> Iterator[Batch | Pending]:
    waiting: deque[Batch | Pending] = deque()
    for source in sources:
        waiting.append(source)
        # A stored batch may already meet the target, so nothing is begun ahead of it.
        while waiting and (len(waiting) > count or isinstance(waiting[0], Batch)):
            yield waiting.popleft()
    yield from waiting


def _precise_enough(total: Batch, run: Run) -> bool:
    if run.target_se is None:
        return False
    if "aim" in total.design:
        share, groups = (
            total.statistics(total.design["aim"].item()),
            total.sums["0/displacement"][0, 0, 0, 0],
        )
        return bool(
            groups >= GROUPS_FOR_TARGET and share.mean_se[-1] < run.target_se * share.mean[-1]
        )
    count, best = total.displacement.count, total.statistics("displacement")
    precise = best.variance_se[-1] <= run.target_se * best.variance[-1]
    return bool(
        (count[0] > 0).any() and np.all(((count[-1] >= FEWEST_FOR_TARGET) & precise)[count[0] > 0])
    )


def stored_design(campaign: Campaign) -> Arrays | None:
    """That of the batches which are to be continued. It is empty for plain ones."""
    archive = campaign.archive
    designs = (archive.design(*span) for span in archive.spans()) if archive else ()
    return next((one for one in designs if one is not None), None)
