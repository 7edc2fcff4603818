"""Running a job in a folder, which keeps its finished trials and its results."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import xarray as xr

from nfjax._core.errors import InputError
from nfjax._core.notes import told
from nfjax._core.progress import shown
from nfjax._core.stopping import interrupted_by_signals
from nfjax.engine.ensemble.campaign import Campaign
from nfjax.runs import checkpoint, store
from nfjax.runs.archive import Ledger
from nfjax.runs.checkpoint import Manifest
from nfjax.studies import cautions
from nfjax.studies.job import Job

Folder = str | os.PathLike[str]


def archived(job: Job, folder: Path, manifest: Manifest, ledger: Ledger, how: Campaign) -> Job:
    """With each point's batches taken from the folder, and saved there."""
    points = (
        replace(
            point,
            campaign=replace(how, archive=checkpoint.archive_of(folder, manifest, k, ledger)),
        )
        for k, point in enumerate(job.points)
    )
    return Job(job.axes, tuple(points))


def carry_out(
    job: Job,
    run: Callable[..., xr.Dataset],
    identify: Callable[[], Manifest],
    out: Folder | None,
    overwrite: bool,
    progress: bool | None,
) -> xr.Dataset:
    """For a caller in Python. What can be foreseen is warned of before `run` begins."""

    def results(job: Job) -> xr.Dataset:
        with shown(job.trial_steps, progress) as meter:
            return run(job, meter, foreseen=notes)

    notes = told(cautions.foreseen(job))
    if out is None:
        data = results(job)
    else:
        folder, manifest = _as_folder(out), identify()
        with (
            _in_python_terms(folder),
            interrupted_by_signals(),
            checkpoint.claimed(folder, manifest, overwrite, None),
        ):
            data = results(archived(job, folder, manifest, Ledger(), Campaign(afresh=overwrite)))
            data = data.assign_attrs(manifest.attributes)
            store.save(data, folder / store.RESULTS)
    told(data.attrs["notes"].splitlines()[len(notes) :])
    return data


def _as_folder(out: Folder) -> Path:
    if not isinstance(out, str | os.PathLike) or not str(out) or Path(out).suffix == ".nc":
        cure = f'Give a folder, such as "results/mine". It will hold {store.RESULTS}'
        raise InputError("out", f"{out!r} does not name a folder", cure)
    return Path(out).expanduser().absolute()


@contextmanager
def _in_python_terms(folder: Path) -> Iterator[None]:
    """Folders speak of the command's flags."""
    try:
        yield
    except InputError as error:
        if error.key != "--out":
            raise
        cure = error.cure.replace("--overwrite", "overwrite=True")
        raise InputError("out", error.cause.replace("--wrt", "wrt"), cure) from None
    except KeyboardInterrupt as stop:
        stop.add_note(f"Finished trials are saved in {folder}, and the same call resumes.")
        raise
