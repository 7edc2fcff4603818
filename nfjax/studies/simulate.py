"""Ensembles of one model, or of a grid of models, with the theory beside them."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr

from nfjax.compiling import setup_jit
from nfjax.engine.blocks import find_device, lay_out
from nfjax.engine.ensemble import Progress, run_ensemble
from nfjax.engine.field import FieldProcess, most_trials_at_once, prepare, values_per_trial
from nfjax.engine.planner import Plan
from nfjax.engine.settings import Run
from nfjax.errors import InputError
from nfjax.model.network import Model
from nfjax.observe.trackers import Items, Tracker, default_tracker
from nfjax.studies import recall, results
from nfjax.studies.forecast import Start, first_phases, forecast, run_phases
from nfjax.studies.job import Experiment, Job, Point, describe, make_job
from nfjax.theory.prediction import Prediction, declined
from nfjax.theory.route import predict_checked
from nfjax.theory.steady import NoTheory


class Reduction(NamedTuple):
    """A phase equation's theory, the field at t = 0, and the phases that stand for it."""

    prediction: Prediction
    start: Start
    first: np.ndarray


def _experiment(model: Model, run: Run, track: Tracker | None) -> Experiment:
    return Experiment(model, run, track or default_tracker(model))


def plan(model: Model, run: Run, track: Tracker | None = None) -> Plan:
    """Check a simulation without running it, and give the `path` it would take and the `reason`."""
    return make_job(lambda _: _experiment(model, run, track), {}).points[0].plan


def simulate(model: Model, run: Run, track: Tracker | None = None) -> xr.Dataset:
    """Run an ensemble, and return what `nfjax run` stores.

    `track` defaults to `Items()` if the model has items, and else to `Bump()`.
    """
    return warn_of_losses(run_job(make_job(lambda _: _experiment(model, run, track), {})))


def sweep(
    build: Callable[..., Model],
    values: Mapping[str, Iterable[float]],
    run: Run,
    track: Tracker | None = None,
) -> xr.Dataset:
    """Simulate `build(**point)` on the grid of `values`, with the same noise at every point."""
    axes = {name: list(axis) for name, axis in values.items()}
    job = make_job(lambda point: _experiment(build(**point), run, track), axes)
    return warn_of_losses(run_job(job))


def warn_of_losses(data: xr.Dataset) -> xr.Dataset:
    for note in results.losses(data):
        warnings.warn(note, RuntimeWarning, stacklevel=3)
    return data


def run_job(job: Job, progress: Progress | None = None) -> xr.Dataset:
    # A point without a phase equation is refused before any other has run.
    reductions = [_reduction(point) for point in job.points]
    parts = [
        run_point(point, index == 0, progress, reductions[index])
        for index, point in enumerate(job.points)
    ]
    return recall.with_optima(results.assemble(parts, job.axes), list(job.axes))


def run_point(
    point: Point, with_example: bool, progress: Progress | None, reduction: Reduction | None = None
) -> xr.Dataset:
    experiment, run = point.experiment, point.experiment.run
    with_items, start = isinstance(experiment.track, Items), None
    path, reason = run.equation, "run.equation asks for it"
    if reduction := reduction or _reduction(point):
        prediction, start, first = reduction
        ensemble = run_phases(prediction.phase_equation, first, run, progress)
        reason = prediction.method
    elif run.equation == "field":
        most = most_trials_at_once(experiment.model, run.precision)
        layout = lay_out(run, values_per_trial(experiment.model, point.plan), most)
        bins = recall.error_bins(experiment) if with_items else None
        ensemble = run_ensemble(prepared(point), run, layout, progress, bins)
        start = Start(ensemble.example["field"][0], ensemble.example["position"][0].astype(float))
        path, reason = point.plan.path, point.plan.reason
    else:
        ensemble = recall.run_reduced(point, run, progress)
    data = results.statistics(ensemble, run, experiment.tracks)
    if run.equation == "field":
        data.update(results.fields(ensemble, experiment, with_example=with_example))
    if with_items:
        data.update(recall.recall_variables(ensemble, experiment))
    if run.theory != "off":
        data.update(_theory(point, reduction, start))
    device = find_device(run.device).device_kind
    return data.assign_attrs(
        engine_path=path, engine_reason=reason, device=device, precision=run.precision
    )


def _theory(point: Point, reduction: Reduction | None, start: Start | None) -> xr.Dataset:
    def variables(prediction: Prediction) -> xr.Dataset:
        if isinstance(point.experiment.track, Items):
            return recall.forecast_recall(prediction, point)
        assert start is not None
        return forecast(prediction, point.experiment, start)

    try:
        return variables(reduction.prediction if reduction else predict_point(point))
    except InterruptedError:
        raise
    except Exception as failure:  # whatever befalls the theory, the simulation is kept
        reason = f"computing it failed ({type(failure).__name__}: {failure})"
        return variables(declined(len(point.experiment.tracks), reason))


def predict_point(point: Point) -> Prediction:
    return predict_checked(point.survey, point.experiment.track, point.experiment.run.phases)


@setup_jit
def _snapshot(process: FieldProcess) -> dict[str, jax.Array]:
    assert process.first is not None
    return process.observe(process.first, 1).snapshot


def _reduction(point: Point) -> Reduction | None:
    if point.experiment.run.equation != "phases":
        return None
    with jax.enable_x64(point.experiment.run.precision == "float64"):
        seen = _snapshot(prepared(point))
    start = Start(*(np.asarray(seen[name], float)[0] for name in ("field", "position")))
    prediction = predict_point(point)
    try:
        return Reduction(prediction, start, first_phases(prediction, point.experiment, start))
    except NoTheory as obstacle:
        where = f" at {describe(point.values)}" if point.values else ""
        raise InputError(
            "run.equation", f"there is no phase equation{where}, because {obstacle}", 'Use "field"'
        ) from None


def prepared(point: Point) -> FieldProcess:
    model, run, track = point.experiment.model, point.experiment.run, point.experiment.track
    return prepare(model, track, point.plan, run.dt, run.settle_steps, run.precision)
