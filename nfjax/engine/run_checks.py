"""Checks of a model against a run's settings, made before any simulation."""

import math
from dataclasses import replace

import numpy as np

from nfjax._core.compiling import in_float64
from nfjax._core.errors import InputError
from nfjax.analysis.structure import Structure, Survey, find_structure
from nfjax.analysis.time_courses import first_bad_time
from nfjax.engine.ensemble.blocks import most_trials_at_once
from nfjax.engine.method import Setup
from nfjax.engine.methods import EQUATIONS
from nfjax.engine.settings import Run
from nfjax.engine.stability import check_step
from nfjax.model.domains.base import Domain
from nfjax.model.functions import Function, depends_on
from nfjax.model.network import Model
from nfjax.model.signals import Signal, signals_in
from nfjax.observe.observable import Observer, rows_of
from nfjax.observe.trackers.tracker import Tracker

# A recording may begin after t = 0 by this share of its length.
LATE_START = 0.01
MAX_KEPT_BYTES = 8 * 2**30
# Steps times grid points that one trial keeps for a delayed connection.
MAX_DELAYED_VALUES = 2**24


def check_run(
    survey: Survey, tracker: Tracker, run: Run, observers: tuple[Observer, ...] = ()
) -> None:
    model = survey.model
    structure = replace(find_structure([survey]), heun=run.method == "heun")
    equation, setup = (
        EQUATIONS.get(run.equation),
        Setup(tracker, observers, run._clock(), structure),
    )
    if equation and (obstacle := equation.obstacle(survey, setup)):
        cause = f"'{run.equation}' does not apply, because {obstacle}"
        raise InputError("run.equation", cause, 'Use "field"')
    if model.seeding and model.seeding.pulse_duration > run.settle * (1 + 1e-9):
        raise InputError(
            "seeding.pulse_duration", "the pulse must end by t = 0", "Raise run.settle to cover it"
        )
    for row in model.rows:
        if model.domain.by_trial(row.initial) and (count := np.shape(row.initial)[0]) < run.trials:  # type: ignore[arg-type]
            cause = f"it has {count:,} rows, and run.trials is {run.trials:,}"
            raise InputError(f"layer.{row.name}.initial", cause, "Give a row for each trial")
    if run.target_se and not tracker.has_positions and run.estimator != "splitting":
        raise InputError(
            "run.target_se", "it judges the displacement, and nothing is tracked", "Remove it"
        )
    most_trials_at_once(model, run.precision)
    _check_delays(survey, run)
    _check_stimuli(model, run)
    _check_kept_size(model, run, rows_of(observers))
    _check_time_courses(model, structure, run)
    if run.check_step:
        check_step(survey, structure, run)


def _check_delays(survey: Survey, run: Run) -> None:
    for number, (shortest, extra, _) in enumerate(survey.samples.delays, start=1):
        values = (shortest + extra) / run.dt * survey.model.domain.points
        if values > MAX_DELAYED_VALUES:
            raise InputError(
                f"connection.{number}.{'speed' if extra > shortest else 'delay'}",
                f"the longest delay, {shortest + extra:.3g}, needs {values:.3g} stored values for "
                f"each trial, and the limit is {MAX_DELAYED_VALUES:,}",
                "Shorten the delay or the kernel, raise run.dt, or use fewer points",
            )


def _check_stimuli(model: Model, run: Run) -> None:
    for one in model.stimuli:
        if one.start < -run.settle * (1 + 1e-9):
            raise InputError(
                f"stimulus.{one.name}.start",
                f"it is {float(one.start):g}, and time begins at -run.settle = {-run.settle + 0:g}",
                "Raise run.settle to cover it",
            )
        if 0 < one.end - one.start < run.dt * (1 - 1e-6):
            raise InputError(
                f"stimulus.{one.name}.stop", "it lasts less than a step", "Lower run.dt"
            )


def _check_kept_size(model: Model, run: Run, observed: int) -> None:
    per_trial, layers = len(run.times) * np.dtype(run.precision).itemsize, len(model.layers)
    widths = {
        "keep_paths": layers * len(model.axes) ** 2 + observed + 5 * len(model.item_layers),
        "keep_fields": len(model.row_layers) * model.domain.points,
    }
    for name, width in widths.items():
        if (size := getattr(run, name) * per_trial * width) > MAX_KEPT_BYTES:
            raise InputError(
                f"run.{name}",
                f"it needs {size / 2**30:.3g} GiB, and the limit is {MAX_KEPT_BYTES // 2**30}",
                "Keep fewer trials, or raise run.record_every",
            )


def _check_coverage(signal: Signal, run: Run) -> None:
    """Refuse a recording that does not cover the run, and say whether its clock is the cause."""
    first, last = np.asarray(signal.time)[[0, -1]]
    needed = run.duration - run.dt * (1 + 1e-9)
    is_late = first > LATE_START * (last - first)
    if not is_late and last >= needed:
        return
    cure = "Extend the samples, or shorten run.duration"
    if is_late or last - first >= needed:
        cure = (
            "Give the recording's time at t = 0 as the start of its [[signal]] table, or as start= "
            f"in Python. To begin at the first sample, change start by {first:.16g}"
        )
    cause = f"it covers t = {first:.12g} to {last:.12g}, and the run needs 0 to {run.duration:g}"
    raise InputError(signal._key, cause, cure)


def _check_time_courses(model: Model, structure: Structure, run: Run) -> None:
    for trace in signals_in(model):
        _check_coverage(trace, run)
    courses: list[tuple[str, Function, Domain | None]] = [
        (f"layer.{model.names[layer]}.input", model.inputs[layer], model.domain)
        for layer in np.flatnonzero(structure.timed_inputs).tolist()
    ]
    courses += [("drive.velocity", one, None) for one in filter(depends_on, model.velocities)]
    for one in model.stimuli:
        courses += [
            (f"stimulus.{one.name}.position", part, None)
            for part in one.position or ()
            if callable(part)
        ]
    for key, *course in courses:
        if math.isfinite(time := float(in_float64(first_bad_time, *course, run._clock()))):
            cure = "Make it finite from t = -run.settle to run.duration"
            raise InputError(key, f"it is not finite at t = {time:g}", cure)
