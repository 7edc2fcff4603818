"""Fitting an objective or a variance curve, by the derivatives of a model's moments."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Array

from nfjax._core.devices import in_setup
from nfjax._core.errors import InputError, located
from nfjax.config.curves import variation_of
from nfjax.config.formulas.scope import resolve_parameters
from nfjax.config.goals import bounds_of, objective_of, target_of
from nfjax.config.load import Config, experiment_at, job_of
from nfjax.config.schema import FitTable
from nfjax.config.tables.columns import Columns
from nfjax.config.tables.usage import Usage
from nfjax.runs.fitting.result import (
    Fit,
    Objective,
    Report,
    fit_of,
    reporter,
    search_settings,
    with_usage,
    without_theory,
)
from nfjax.studies.cautions import foreseen
from nfjax.studies.fitting.bounds import bound_notes
from nfjax.studies.fitting.descent import descend
from nfjax.studies.fitting.outcomes import predicted_outcome, simulated_outcome
from nfjax.studies.fitting.targets import Outcome, uncertainties
from nfjax.theory.steady.pattern import NoTheory


class _Problem:
    def __init__(
        self, config: Config, table: FitTable, objective: Objective | None, data: Columns | None
    ) -> None:
        self.config, self.names, self.bounds = (
            config,
            tuple(table.parameters),
            bounds_of(config, table),
        )
        self.variation, self.by_theory = (
            variation_of(config, self.names, {}),
            table.source == "theory",
        )
        self.target, self.seen = None, dict[bytes, Outcome]()
        self.usage: Usage | None = None
        if data:
            with located(within="fit.data"):
                self.target, self.usage = target_of(table, data, experiment_at(config, {}))
        elif objective is None:
            objective = objective_of(table.objective or "", config.run.times)
        self.objective: Any = self.target.loss if self.target else objective

    def respond(self, vector: np.ndarray, fresh: bool = False) -> Outcome:
        if self.by_theory:
            return predicted_outcome(self.variation, vector)
        return simulated_outcome(self.variation, vector, self.variation.run.seed ^ fresh)

    def loss(self, vector: np.ndarray, response: Outcome) -> tuple[float, np.ndarray]:
        def linearised(at: Array) -> Array:
            # A track without a value must not spoil the others' gradients.
            values = {
                name: one
                + np.where(np.isnan(one)[..., None], 0, response.slopes[name]) @ (at - vector)
                for name, one in response.values.items()
            }
            definitions = self.config._table.parameters | dict(zip(self.names, at, strict=True))
            time = self.variation.run.times[:, None]
            return self.objective(resolve_parameters(definitions) | values | {"time": time})

        try:
            with in_setup():
                loss, gradient = jax.value_and_grad(linearised)(vector)
        except InputError as error:
            error.cure = ". ".join([error.cure, *response.left_out])
            raise
        return float(loss), np.asarray(gradient)

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            self.seen[vector.tobytes()] = response = self.respond(vector)
        except (InputError, NoTheory) as obstacle:
            if self.seen:  # the search has stepped out of the model's range, and will step back
                return np.inf, 0 * vector
            if isinstance(obstacle, InputError):
                raise
            raise without_theory(obstacle) from None
        return self.loss(vector, response)


def fit_moments(
    config: Config,
    table: FitTable,
    objective: Objective | None,
    data: Columns | None,
    optimizer: optax.GradientTransformation | None,
    report: Report | None,
) -> Fit:
    problem, (steps, optimizer) = (
        _Problem(config, table, objective, data),
        search_settings(config, table, optimizer),
    )
    found = descend(
        problem,
        problem.variation.vector,
        problem.bounds,
        steps,
        optimizer,
        reporter(problem.names, report),
    )
    best = found.points[found.best]
    fresh = errors = None
    notes = list(problem.usage.notes) if problem.usage else []
    outcome = problem.seen[best.tobytes()]
    if not problem.by_theory:
        start, end = (
            problem.loss(at, problem.respond(at, True))[0] for at in (found.points[0], best)
        )
        fresh = start, end
    if problem.target:
        with in_setup():
            errors, more = uncertainties(*problem.target.information(outcome), problem.names)
        notes += more
    notes += outcome.notes
    if outcome.lost:
        notes.append(f"Up to {outcome.lost:,} trials of a track are lost at the fit, and left out.")
    notes += bound_notes(problem.names, problem.bounds, found, errors, lambda at: problem(at)[0])
    fitted = fit_of(config, problem.names, found, errors, fresh, notes)
    if problem.usage:
        fitted = with_usage(fitted, problem.usage)
    later = () if problem.by_theory else foreseen(job_of(fitted.config))
    return replace(fitted, notes=(*fitted.notes, *later), _target=problem.target, _outcome=outcome)
