"""Running one point of a job, with its theory and its notes."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from nfjax._core.stopping import StoppablePool
from nfjax.engine.ensemble.angles import angles_among, with_circular_statistics
from nfjax.engine.ensemble.batches import Batch
from nfjax.engine.ensemble.blocks import Layout
from nfjax.engine.ensemble.campaign import run_ensemble, stored_design
from nfjax.engine.ensemble.footprint import block_bytes
from nfjax.engine.ensemble.runner import Progress
from nfjax.engine.process import Process
from nfjax.model.parts import with_fields
from nfjax.observe.observable import bound
from nfjax.observe.trackers.item_tracker import Items
from nfjax.studies import dataset
from nfjax.studies.cautions.angles import doubtful_angles
from nfjax.studies.cautions.measures import missing_values
from nfjax.studies.cautions.patterns import followed_noise
from nfjax.studies.cautions.reductions import rigid_mergers
from nfjax.studies.cautions.slopes import missing_slopes
from nfjax.studies.cautions.window import left_behind
from nfjax.studies.comparison.forecast import Start
from nfjax.studies.comparison.reduced import Reduction, predict_point, reduce_point
from nfjax.studies.comparison.tracks import forecast_tracks
from nfjax.studies.corrections import revision_of
from nfjax.studies.estimation import ESTIMATORS
from nfjax.studies.estimation.levels import rough_errors
from nfjax.studies.estimation.listed_starts import unused_starts
from nfjax.studies.estimation.rare_events import rough_share
from nfjax.studies.estimation.request import Prepared, Request
from nfjax.studies.gradients.stored_slopes import with_continuous_measures, withhold_wrong_slopes
from nfjax.studies.gradients.variation import Variation
from nfjax.studies.job import Job, Point
from nfjax.studies.path_integration import path_variables
from nfjax.studies.recall_task import forecast_recall
from nfjax.studies.steps.budget import affordable_layout, allowances
from nfjax.studies.steps.check import StepCheck, checkable, shares_loop
from nfjax.theory.prediction import Prediction, declined

THEORY_NOTE = "On the theory: "


def reduction_of(point: Point) -> Reduction | None:
    return reduce_point(point) if point.plan.method.from_theory else None


def process_of(point: Point, reduction: Reduction | None, variation: Variation | None) -> Process:
    """Return the process that runs the point's trials, under the point's own step."""
    run = point.experiment.run
    if variation:
        own = replace(variation.point.experiment, run=run)
        stepped = replace(variation.point, experiment=own, plan=point.plan)
        return with_fields(variation, run=run, point=stepped).tangent_process()
    if reduction := reduction or reduction_of(point):
        return reduction.process(run.dt, run.precision)
    return point.plan.method.prepare(point.experiment.model, point.setup(), run.precision)


def _copies(variation: Variation | None) -> int:
    return 1 + len(variation.vector) if variation else 1


def laid_out(
    point: Point, reduction: Reduction | None, variation: Variation | None
) -> tuple[Process, Layout]:
    point = replace(point, plan=(variation or point).plan)
    run = point.experiment.run
    process = process_of(point, reduction, variation)
    layout = point.layout(
        _copies(variation), partial(block_bytes, process, run, point.experiment.quantities)
    )
    if run.estimator == "plain" and shares_loop(point, layout):
        layout = affordable_layout(point, layout, _copies(variation))
    return process, layout


def ensemble_of(
    point: Point,
    progress: Progress | None,
    reduction: Reduction | None = None,
    variation: Variation | None = None,
    prediction: Callable[[], Prediction] | None = None,
) -> tuple[Batch, Prepared]:
    run, point = point.experiment.run, replace(point, plan=(variation or point).plan)
    process, layout = laid_out(point, reduction, variation)
    campaign = replace(point.campaign, revision=revision_of(point))
    prediction = prediction or partial(predict_point, point, refined=False)
    request = Request(point, process, layout, prediction, variation, stored_design(campaign))
    ready = ESTIMATORS[run.estimator](request)
    ready = ready._replace(process=checkable(ready.process, point, ready.layout))
    quantities = point.experiment.quantities
    ensemble = run_ensemble(
        ready.process, run, ready.layout, progress, quantities, campaign, ready.estimator
    )
    rescaled = _rescaled_angles(variation) if variation else ()
    return with_circular_statistics(ensemble, quantities, rescaled), ready


def _rescaled_angles(variation: Variation) -> list[str]:
    """Return the keys of the angles whose periods change with the varied parameters."""
    experiment = variation.experiment
    periods = {angle.key: angle.period for angle in angles_among(experiment.quantities)}
    if not periods:
        return []
    # Each parameter moves by another share, so that no two changes cancel.
    shares = 1e-6 * np.sqrt(np.arange(2, len(variation.vector) + 2))
    observables = variation.observe(variation.vector * (1 + shares) + shares**2)
    nudged = {
        observable.name: observable._angles(experiment.model, experiment.track).period
        for observable in bound(observables, experiment.model, experiment.track)
    }
    return [key for key, period in periods.items() if nudged[key] != period]


def run_point(
    point: Point,
    with_example: bool,
    progress: Progress | None,
    reduction: Reduction | None = None,
    variation: Variation | None = None,
    check_seconds: float | None = None,
) -> xr.Dataset:
    """Return one point's results. Its step check may take `check_seconds`, or its usual time."""
    if check_seconds is None:
        (check_seconds,) = allowances(Job({}, (point,)))
    point = with_continuous_measures(point, variation) if variation else point
    reduction, plan = reduction or reduction_of(point), (variation or point).plan
    # The theory mostly waits for the compiler, so it goes alongside.
    with StoppablePool(1) as pool:
        predicted = pool.submit(_prediction, point, reduction)
        shared = predicted.result if _wants_theory(point) else None
        ensemble, ready = ensemble_of(point, progress, reduction, variation, shared)
        prepare = partial(process_of, reduction=reduction, variation=variation)
        planned = replace(point, plan=plan)
        check = StepCheck(
            planned, ensemble, ready.process, ready.layout, prepare, _copies(variation)
        )
        step_report = check.report(check_seconds)
    unused = unused_starts(point, ensemble.trials)
    # A run that has met its target has fewer trials than it was allowed.
    run, wrt = (
        replace(point.experiment.run, trials=ensemble.trials),
        variation.names if variation else (),
    )
    point = replace(point, experiment=(experiment := replace(point.experiment, run=run)))
    data, reason, start = (
        dataset.statistics(ensemble, experiment, wrt),
        "run.equation asks for it",
        None,
    )
    if reduction:
        reason, start = reduction.prediction.method, reduction.start
    elif plan.method.has_fields:
        data.update(
            dataset.fields(
                ensemble, experiment, with_example=with_example and run.estimator != "splitting"
            )
        )
        reason, start = plan.reason, Start.of(ensemble)
    if point.plan.structure.driven and experiment.track.has_positions:
        data.update(path_variables(ensemble, experiment))
    notes = left_behind(point, ensemble) | rigid_mergers(point, data) | ensemble.maker.notes
    notes |= (
        missing_values(ensemble, experiment.quantities)
        | doubtful_angles(ensemble, experiment)
        | rough_errors(ensemble)
        | rough_share(ensemble)
    )
    notes |= followed_noise(point, ensemble) | unused
    if variation:
        notes |= missing_slopes(ensemble, experiment.quantities, wrt)
        notes |= withhold_wrong_slopes(data, ensemble, point, variation)
    if step_report.note:
        notes["step"] = step_report.note
    if _wants_theory(point):
        data.update(_theory(point, predicted, start))
    if _wants_theory(point) and data["theory_method"] != "none" and data["theory_note"] != "":
        notes["theory"] = f"{THEORY_NOTE}{data['theory_note'].item()}"
    elif reduction and reduction.prediction.notes:
        notes["theory"] = f"On the phase equation: {' '.join(reduction.prediction.notes)}"
    return data.assign_attrs(
        engine_path=plan.method.name,
        engine_reason=reason,
        device=ready.layout.kind,
        estimator=ready.describe(ensemble),
        precision=run.precision,
        trials_made_by="; ".join(ensemble.maker.releases),
        measured=" ".join(one.mean for one in experiment.quantities if one.observed and one.mean),
        step_check=step_report.summary,
        notes=notes,
    )


def _wants_theory(point: Point) -> bool:
    return point.experiment.run.theory != "off" and point.experiment.track.has_positions


def _prediction(point: Point, reduction: Reduction | None) -> Prediction:
    if not _wants_theory(point):
        return declined(0, "it is off")
    return reduction.prediction if reduction else predict_point(point)


def _theory(point: Point, predicted: Future[Prediction], start: Start | None) -> xr.Dataset:
    def variables(prediction: Prediction) -> xr.Dataset:
        if isinstance(point.experiment.track, Items):
            return forecast_recall(prediction, point)
        assert start is not None
        return forecast_tracks(prediction, point, start)

    try:
        return variables(predicted.result())
    except InterruptedError:
        raise
    except Exception as failure:  # whatever befalls the theory, the simulation is kept
        reason = f"computing it failed ({type(failure).__name__}: {failure})"
        return variables(
            declined(point.experiment.track.of_all_layers.shape(point.experiment.model), reason)
        )
