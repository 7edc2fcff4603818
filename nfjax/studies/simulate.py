"""Ensembles of one model, or of a grid of models."""

import warnings
from collections.abc import Callable, Iterable, Mapping

import xarray as xr

from nfjax.engine.blocks import lay_out
from nfjax.engine.ensemble import Progress, run_ensemble
from nfjax.engine.field import prepare, values_per_trial
from nfjax.engine.planner import Plan
from nfjax.engine.settings import Run
from nfjax.model.network import Model
from nfjax.observe.trackers import Bump, Tracker
from nfjax.studies import results
from nfjax.studies.job import Experiment, Job, Point, make_job


def plan(model: Model, run: Run, track: Tracker | None = None) -> Plan:
    """Check a simulation without running it, and give the `path` it would take and the `reason`."""
    return make_job(lambda _: Experiment(model, run, track or Bump()), {}).points[0].plan


def simulate(model: Model, run: Run, track: Tracker | None = None) -> xr.Dataset:
    """Run an ensemble, and return what `nfjax run` stores. `track` defaults to `Bump()`."""
    return sweep(lambda: model, {}, run, track)


def sweep(
    build: Callable[..., Model],
    values: Mapping[str, Iterable[float]],
    run: Run,
    track: Tracker | None = None,
) -> xr.Dataset:
    """Simulate `build(**point)` on the grid of `values`, with the same noise at every point."""
    axes = {name: list(axis) for name, axis in values.items()}
    job = make_job(lambda point: Experiment(build(**point), run, track or Bump()), axes)
    return warn_of_losses(run_job(job))


def warn_of_losses(data: xr.Dataset) -> xr.Dataset:
    for note in results.losses(data):
        warnings.warn(note, RuntimeWarning, stacklevel=3)
    return data


def run_job(job: Job, progress: Progress | None = None) -> xr.Dataset:
    parts = [_run_point(point, index == 0, progress) for index, point in enumerate(job.points)]
    return results.assemble(parts, job.axes)


def _run_point(point: Point, with_example: bool, progress: Progress | None) -> xr.Dataset:
    experiment, chosen = point.experiment, point.plan
    model, run = experiment.model, experiment.run
    process = prepare(model, experiment.track, chosen, run.dt, run.settle_steps, run.precision)
    layout = lay_out(run, values_per_trial(model, chosen))
    ensemble = run_ensemble(process, run, layout, progress)
    data = results.statistics(ensemble, run, model.names)
    data.update(results.fields(ensemble, experiment, with_example=with_example))
    return data.assign_attrs(
        engine_path=chosen.path,
        engine_reason=chosen.reason,
        device=layout.device.device_kind,
        precision=run.precision,
    )
