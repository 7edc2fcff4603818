"""Running every point of a job, and putting their results together."""

from collections.abc import Sequence

import xarray as xr

from nfjax.engine.ensemble.runner import Progress
from nfjax.studies import cautions, dataset, recall_task
from nfjax.studies.axes import by_axis
from nfjax.studies.gradients.variation import Variation
from nfjax.studies.job import Job
from nfjax.studies.point import reduction_of, run_point
from nfjax.studies.steps.budget import allowances


def run_job(
    job: Job,
    progress: Progress | None = None,
    variations: Sequence[Variation] = (),
    foreseen: Sequence[str] = (),
) -> xr.Dataset:
    """`variations`, one a point, ask for derivatives too. `foreseen` notes are stored first."""
    # A point without a phase equation is refused before any other has run.
    reductions = [reduction_of(point) for point in job.points]
    parts = []
    for index, (point, seconds) in enumerate(zip(job.points, allowances(job), strict=True)):
        variation = variations[index] if variations else None
        parts.append(run_point(point, index == 0, progress, reductions[index], variation, seconds))
    later = cautions.gathered(job, [part.attrs["notes"] for part in parts])
    labels = dataset.axis_labels(parts, job.axes)
    later += [
        f"A result is called {name}, so the swept parameter is stored as {label}."
        for name, label in zip(job.axes, labels, strict=True)
        if label != name
    ]
    axes = dict(zip(labels, job.axes.values(), strict=True))
    data = recall_task.with_optima(dataset.assemble(parts, axes), labels)
    data = by_axis(data) if "displacement_covariance" in data else data
    return data.assign_attrs(notes="\n".join([*foreseen, *later, *dataset.losses(data)]))
