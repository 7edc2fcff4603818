"""Fitting trials on a ring by their likelihood, one group at a time."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import optax

from nfjax._core.errors import InputError, check_choice, located
from nfjax.config.curves import along, modelled_by
from nfjax.config.formulas.formula import compile_formula
from nfjax.config.formulas.scope import resolve_parameters
from nfjax.config.goals import bounds_of
from nfjax.config.load import Config, experiment_at, job_of
from nfjax.config.schema import FitTable, ResponseTable
from nfjax.config.tables.columns import Columns
from nfjax.config.trial_data import read_trials
from nfjax.runs.fitting.result import (
    Fit,
    Report,
    fit_of,
    reporter,
    search_settings,
    with_usage,
    without_theory,
)
from nfjax.studies.cautions import foreseen
from nfjax.studies.fitting.bounds import bound_notes
from nfjax.studies.fitting.descent import by_scoring, descend
from nfjax.studies.fitting.likelihood import Likelihood, Settings
from nfjax.studies.fitting.misfit import compared, misfit_notes
from nfjax.studies.fitting.spreads import predicted_spread, simulated_spread
from nfjax.studies.fitting.targets import uncertainties
from nfjax.studies.fitting.trials import ResponseTerms, Spread, Trials
from nfjax.studies.job import describe
from nfjax.studies.point import THEORY_NOTE
from nfjax.theory.predict import predict
from nfjax.theory.steady.pattern import NoTheory

# Differences in a model's parameters, as shares of each, and the least gain that is worth a step.
THEORY_STEP, SIMULATION_STEP = 2e-5, 0.02
THEORY_GAIN, SIMULATION_GAIN = 1e-4, 0.05
MOST_MODELS = 32


def fit_trials(
    config: Config,
    table: FitTable,
    data: Columns,
    optimizer: optax.GradientTransformation | None,
    report: Report | None,
) -> Fit:
    for name in table.given or ():
        check_choice(name, config.parameters.keys() - table.parameters.keys(), "fit.given")
    along(config, list(table.parameters), {})  # refuses those that cannot vary smoothly
    if table.source != "theory":
        job_of(config)  # the search itself skips the test of the step
    try:
        groups, usage = read_trials(table, data, experiment_at(config, {}))
    except InputError as error:
        error.key = error.key or "fit.data"
        raise
    delays = np.concatenate([trials.delays for _, trials in groups])
    notes = usage.notes + _delay_notes(config, table, delays)
    # Groups often ask for the same model, as at their start.
    spread = lru_cache(8 * MOST_MODELS)(partial(_spread, config, table.source == "theory"))
    fits = [
        replace(_fit_group(config, table, trials, spread, optimizer, report), at=at)
        for at, trials in groups
    ]
    whole = fits[0]
    if table.by:
        for note in dict.fromkeys(note for one in fits for note in one.notes):
            where = [describe(one.at) for one in fits if note in one.notes]
            notes.append(note if len(where) == len(fits) else f"At {'; '.join(where)}: {note}")
        loss, converged = sum(one.loss for one in fits), all(one.converged for one in fits)
        whole = Fit(
            {}, {}, loss, None, converged, (), config, np.array([loss]), {}, groups=tuple(fits)
        )
        whole = _scored(whole, len(fits) * len(table.parameters), len(delays))
    return with_usage(replace(whole, notes=(*notes, *whole.notes)), usage)


def _scored(found: Fit, parameters: int, trials: int) -> Fit:
    aic, bic = (2 * found.loss + parameters * one for one in (2, math.log(trials)))
    return replace(found, log_likelihood=-found.loss, aic=aic, bic=bic, trials=trials)


def _delay_notes(config: Config, table: FitTable, delays: np.ndarray) -> list[str]:
    longest, duration = delays.max(), config.run.duration
    cure = "If the file has other units of time than the model, set fit.time_unit"
    if longest > duration * (1 + 1e-9) and table.source != "theory":
        raise InputError(
            "fit.data",
            f"it has the delay {longest:g}, and run.duration is {duration:g}",
            f"Raise that. {cure}",
        )
    if not delays.min() and not (table.response and table.response.noise):
        raise InputError(
            "fit.response.noise",
            "some delays are 0, where the model itself has no error",
            "Give the response a noise",
        )
    tau = min(float(layer.tau) for layer in config.model.layers)
    if longest > duration * (1 + 1e-9) or 0 < longest < max(tau, duration / 50):
        return [
            f"The longest delay is {longest:g}, against run.duration = {duration:g} and tau = "
            f"{tau:g}. {cure}."
        ]
    return []


def _spread(
    config: Config,
    by_theory: bool,
    seed: int,
    settings: Settings,
    delays: tuple[float, ...],
    track: int,
) -> Spread:
    experiment = experiment_at(config, dict(settings) | {"run.seed": seed, "run.check_step": False})
    return (predicted_spread if by_theory else simulated_spread)(
        experiment, np.array(delays), track
    )


def _response(config: Config, table: FitTable, values: Mapping[str, Any]) -> ResponseTerms:
    """Columns make its parameters arrays, so it is worked out for each distinct row."""
    varying = {name: one for name, one in values.items() if np.ndim(one)}
    rows, back = (
        np.unique(np.stack([*varying.values()], 1), axis=0, return_inverse=True)
        if varying
        else (np.empty((1, 0)), 0)
    )
    terms, found = dict(table.response or ResponseTable()), list[list[float]]()
    for row in rows.tolist():
        known = resolve_parameters(
            config._table.parameters | dict(values) | dict(zip(varying, row, strict=True))
        )
        found.append([])
        for name, source in terms.items():
            with located(within=f"fit.response.{name}"):
                found[-1].append(compile_formula(source, known))
    noise, guess, swap = np.array(found, float)[back].T
    length = compile_formula(config._table.domain.length, known)
    return ResponseTerms(noise * 2 * np.pi / length, guess, swap)


def _fit_group(
    config: Config,
    table: FitTable,
    trials: Trials,
    spread: Callable[..., Spread],
    optimizer: optax.GradientTransformation | None,
    report: Report | None,
) -> Fit:
    names, bounds, seed, by_theory = (
        tuple(table.parameters),
        bounds_of(config, table),
        config.run.seed,
        table.source == "theory",
    )
    response = partial(_response, config, table)
    likelihood = Likelihood(
        trials,
        names,
        bounds,
        modelled_by(config),
        partial(spread, seed),
        response,
        THEORY_STEP if by_theory else SIMULATION_STEP,
        not by_theory,
    )
    start = np.array([config.parameters[name] for name in names])
    if (models := len(list(likelihood.conditions(trials)))) > MOST_MODELS:
        raise InputError(
            "fit.given",
            f"its columns make {models:,} different models",
            f"Bin them into at most {MOST_MODELS}",
        )
    try:
        if not trials.placed and any(
            one.mean.shape[1] > 1 for _, one in likelihood.spreads(start, trials)
        ):
            raise InputError(
                "fit.columns.target",
                "the model differs from place to place, and the data has no targets",
                "Name their column",
            )
        likelihood.logs(start)
    except NoTheory as obstacle:
        raise without_theory(obstacle) from None

    def loss_at(vector: np.ndarray, of: Likelihood = likelihood) -> float:
        try:
            return float(np.nan_to_num(-of.logs(vector).sum(), nan=np.inf, posinf=np.inf))
        except (InputError, NoTheory):  # the search has left the model's range, and will step back
            return np.inf

    def with_gradient(vector: np.ndarray) -> tuple[float, np.ndarray]:
        loss = loss_at(vector)
        return loss, -likelihood.slopes(vector)[0].sum(axis=0) if np.isfinite(loss) else 0 * vector

    (steps, optimizer), tell = search_settings(config, table, optimizer), reporter(names, report)
    if optimizer:
        found = descend(with_gradient, start, bounds, steps, optimizer, tell)
    else:
        found = by_scoring(
            loss_at,
            likelihood.slopes,
            start,
            bounds,
            steps,
            tell,
            THEORY_GAIN if by_theory else SIMULATION_GAIN,
        )
    best, unseen = found.points[found.best], replace(likelihood, spread=partial(spread, seed ^ 1))
    spreads = [one for _, one in likelihood.spreads(best, trials)]
    (scores, information), simulated = (
        likelihood.slopes(best),
        sum(one.simulated for one in spreads),
    )
    errors, notes = uncertainties(
        information, (1 + len(trials) / simulated) * scores.T @ scores, [], names
    )
    comparison = compared(likelihood, best)
    notes += misfit_notes(comparison, simulated, bool(table.response and table.response.guess))
    if lost := max((float(one.lost.max()) for one in spreads if one.lost is not None), default=0):
        notes.append(
            f"Up to {lost:.1%} of the model's trials lose their pattern, and count as guesses."
        )
    least_noise = float(np.abs(likelihood.terms(best, trials).noise).min())
    if any(one.too_narrow(least_noise) for one in spreads):
        notes.append(
            "The model's errors are too narrow a part of the ring for their density to be "
            "resolved, so the fit may mislead. Give the response a noise in fit.response."
        )
    if any(one.unplaced for one in spreads):
        notes.append(
            "This model makes its own start, so its trials are not moved to each target, and any "
            "bias by target is left out."
        )
    fresh = None if by_theory else (loss_at(start, unseen), loss_at(best, unseen))
    notes += bound_notes(names, bounds, found, errors, loss_at)
    fitted = _scored(fit_of(config, names, found, errors, fresh, notes), len(names), len(trials))
    return replace(
        fitted,
        notes=(*fitted.notes, *_model_notes(fitted.config, by_theory)),
        skipped=trials.skipped,
        _comparison=comparison,
    )


def _model_notes(fitted: Config, by_theory: bool) -> list[str]:
    if not by_theory:
        try:
            return foreseen(job_of(fitted))
        except InputError as error:
            return [f"The fitted model would be refused: {error.key}: {error.cause}."]
    return [f"{THEORY_NOTE}{one}" for one in predict(fitted.model, fitted.track, "single").notes]
