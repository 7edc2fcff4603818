"""What `nfjax run` and `nfjax merge` do."""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from importlib import import_module
from itertools import zip_longest
from pathlib import Path

import xarray as xr

from nfjax._core.errors import located
from nfjax._core.notes import told
from nfjax.config.load import Config, job_of, with_run
from nfjax.engine.ensemble.campaign import Campaign
from nfjax.engine.ensemble.executors import Executor, LocalExecutor
from nfjax.report import summary
from nfjax.report.console import console, print_warning, progress_bar
from nfjax.runs import checkpoint, cluster, execute, parts, store
from nfjax.runs.archive import Ledger
from nfjax.runs.checkpoint import Manifest
from nfjax.runs.saving import archived
from nfjax.studies.axes import flat
from nfjax.studies.cautions import foreseen
from nfjax.studies.gradients.stored_slopes import with_continuous_measures
from nfjax.studies.gradients.variation import Variation
from nfjax.studies.job import Job
from nfjax.studies.point import THEORY_NOTE, ensemble_of

LONG_SECONDS = 100


def run_and_report(
    config: Config,
    folder: Path | None,
    *,
    overwrite: bool = False,
    wrt: Sequence[str] = (),
    part: tuple[int, int] | None = None,
    scheduler: str | None = None,
    gathered: tuple[Job, Ledger] | None = None,
) -> None:
    started, screen = time.monotonic(), console()
    # With a scheduler, it is the workers that need the device.
    local = with_run(config, device="auto") if scheduler else config
    job, ledger = gathered or (job_of(local), Ledger())
    variations = execute.variations_of(local, job, wrt)
    if part:
        with located(file=config._source):
            parts.check_divisible(job, part[1])
    manifest = Manifest.of(config, wrt, part[1] if part else None)
    folder = folder or checkpoint.default_folder(Path(config._source).stem, manifest)
    with ExitStack() as stack:
        executor: Executor = LocalExecutor()
        if scheduler:
            executor = stack.enter_context(
                cluster.connected(scheduler, config._table.run.device, print_warning)
            )
        stack.enter_context(checkpoint.claimed(folder, manifest, overwrite, part and part[0]))
        job = archived(job, folder, manifest, ledger, Campaign(executor, None, part, overwrite))
        _announce(config, job, variations)
        if part:
            _run_part(job, variations, part[1])
            _report_ledger(ledger)
            screen.print(f"This part is done. Once all are, run: nfjax merge {folder}")
            return
        notes = told(foreseen(job), print_warning)
        # Matplotlib takes a second to import, which passes unnoticed while the run compiles.
        with ThreadPoolExecutor(1) as pool, progress_bar(job.trial_steps) as progress:
            pool.submit(import_module, "nfjax.report.drawing.run_figures")
            data = execute.execute(config, job, progress, variations, notes)
        _report_ledger(ledger)
        store.save(data, folder / store.RESULTS)
        _summarise(flat(data))
        for line in data.attrs.get("estimator", "").splitlines():
            screen.print(line)
        later = data.attrs["notes"].splitlines()[len(notes) :]
        told((one for one in later if THEORY_NOTE not in one), print_warning)  # those stand above
        from nfjax.report.drawing.run_figures import draw_run

        names = ", ".join([store.RESULTS, *(path.name for path in draw_run(data, folder))])
    seconds = time.monotonic() - started
    screen.print(f"On {data.attrs['device']}, {seconds:.1f} s in all. Wrote {folder}: {names}")


def _run_part(job: Job, variations: Sequence[Variation], count: int) -> None:
    told(foreseen(job), print_warning)
    with progress_bar(job.trial_steps / count) as progress:
        for point, variation in zip_longest(job.points, variations):
            point = with_continuous_measures(point, variation) if variation else point
            batch, _ = ensemble_of(point, progress, None, variation)
            told(batch.maker.notes.values(), print_warning)


def merge_and_report(folders: Sequence[Path], *, overwrite: bool) -> None:
    config, manifest = parts.stored_run(folders)
    with store.locked(folders[0]):
        ledger = parts.gather(folders, manifest, job := job_of(config))
    run_and_report(
        config, folders[0], overwrite=overwrite, wrt=manifest.wrt, gathered=(job, ledger)
    )


def _announce(config: Config, job: Job, variations: Sequence[Variation]) -> None:
    console().print(config.title or config._source, style="bold")
    if job.points[0].plan.method.has_fields:
        plans = (one.plan for one in variations or job.points)
        for path, reason in dict.fromkeys((plan.path, plan.reason) for plan in plans):
            console().print(f"Path: {path} ({reason})")
    plain = [one for one in job.points if one.experiment.run.estimator == "plain"]
    if sum(one.experiment.run.trials * one.cost for one in plain) > LONG_SECONDS:
        console().print(
            "This may take minutes on a CPU. With --set run.estimator=multilevel, far fewer trials "
            "usually give the same error."
        )


def _report_ledger(ledger: Ledger) -> None:
    if ledger.reused:
        console().print(f"Resumed: {ledger.reused:,} trials came from the checkpoint.")


def _summarise(data: xr.Dataset) -> None:
    if "recall_mse" in data:
        from nfjax.report.recall_report import recall_summary

        console().print("", *recall_summary(data), sep="\n")
    elif "displacement_mean" in data:
        console().print("", summary.summary(data), "", *summary.comparison(data), sep="\n")
    else:
        console().print()
    for part in (
        summary.further_measures(data) + summary.observed(data) + summary.sensitivities(data)
    ):
        console().print(part)
