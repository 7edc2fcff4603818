"""Ensembles of one model, or of a grid of models, with the theory beside them."""

import warnings
from collections.abc import Callable, Iterable, Mapping

import jax
import numpy as np
import xarray as xr

from nfjax.compiling import setup_jit
from nfjax.engine.blocks import find_device, lay_out
from nfjax.engine.ensemble import Progress, run_ensemble
from nfjax.engine.field import FieldProcess, prepare, values_per_trial
from nfjax.engine.planner import Plan
from nfjax.engine.settings import Run
from nfjax.errors import InputError
from nfjax.model.network import Model
from nfjax.observe.trackers import Bump, Tracker
from nfjax.studies import results
from nfjax.studies.forecast import Start, first_phases, forecast, run_phases
from nfjax.studies.job import Experiment, Job, Point, describe, make_job
from nfjax.theory.prediction import Prediction, predict_checked
from nfjax.theory.steady import NoTheory


def plan(model: Model, run: Run, track: Tracker | None = None) -> Plan:
    """Check a simulation without running it, and give the `path` it would take and the `reason`."""
    return make_job(lambda _: Experiment(model, run, track or Bump()), {}).points[0].plan


def simulate(model: Model, run: Run, track: Tracker | None = None) -> xr.Dataset:
    """Run an ensemble, and return what `nfjax run` stores. `track` defaults to `Bump()`."""
    job = make_job(lambda _: Experiment(model, run, track or Bump()), {})
    return warn_of_losses(run_job(job))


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
    for point in job.points[1:]:
        if point.experiment.run.equation == "phases":
            _reduction(point)  # a point without one is refused before any other has run
    parts = [run_point(point, index == 0, progress) for index, point in enumerate(job.points)]
    return results.assemble(parts, job.axes)


def run_point(point: Point, with_example: bool, progress: Progress | None) -> xr.Dataset:
    experiment, chosen = point.experiment, point.plan
    model, run = experiment.model, experiment.run
    prediction = None
    if run.equation == "phases":
        prediction, start, first = _reduction(point)
        ensemble = run_phases(prediction.phase_equation, first, run, progress)
        data = results.statistics(ensemble, run, model.names)
        data.attrs = {"engine_path": "phases", "engine_reason": prediction.method}
    else:
        layout = lay_out(run, values_per_trial(model, chosen))
        ensemble = run_ensemble(_prepared(point), run, layout, progress)
        data = results.statistics(ensemble, run, model.names)
        data.update(results.fields(ensemble, experiment, with_example=with_example))
        data.attrs = {"engine_path": chosen.path, "engine_reason": chosen.reason}
        start = Start(ensemble.example["field"][0], ensemble.example["position"][0].astype(float))
    if run.theory != "off":
        try:
            data.update(forecast(prediction or predict_point(point), experiment, start))
        except Exception as failure:  # whatever befalls the theory, the simulation is kept
            unknown = np.full(len(model.layers), np.nan)
            reason = f"computing it failed ({type(failure).__name__}: {failure})"
            data.update(forecast(Prediction(unknown, unknown, reason=reason), experiment, start))
    return data.assign_attrs(device=find_device(run.device).device_kind, precision=run.precision)


def predict_point(point: Point) -> Prediction:
    phases = "single" if point.experiment.run.theory == "single" else "layers"
    return predict_checked(point.survey, point.experiment.track, phases)


@setup_jit
def _snapshot(process: FieldProcess) -> dict[str, jax.Array]:
    return process.observe(process.first, 1).snapshot


def _start_of(process: FieldProcess, run: Run) -> Start:
    with jax.enable_x64(run.precision == "float64"):
        seen = _snapshot(process)
    return Start(*(np.asarray(seen[name], float)[0] for name in ("field", "position")))


def _reduction(point: Point) -> tuple[Prediction, Start, np.ndarray]:
    """The phase equation's theory, the field at t = 0, and the phases that stand for it."""
    prediction, start = predict_point(point), _start_of(_prepared(point), point.experiment.run)
    try:
        return prediction, start, first_phases(prediction, point.experiment, start)
    except NoTheory as obstacle:
        where = f" at {describe(point.values)}" if point.values else ""
        raise InputError(
            "run.equation", f"there is no phase equation{where}, because {obstacle}", 'Use "field"'
        ) from None


def _prepared(point: Point) -> FieldProcess:
    model, run, track = point.experiment.model, point.experiment.run, point.experiment.track
    return prepare(model, track, point.plan, run.dt, run.settle_steps, run.precision)
