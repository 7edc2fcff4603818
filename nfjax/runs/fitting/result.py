"""What a fit gives, and the parts of its search that all fits share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import optax

from nfjax._core.errors import InputError
from nfjax._core.printing import Readable, Verbatim, with_error
from nfjax.config.build import Builder
from nfjax.config.formulas.formula import Value
from nfjax.config.load import Config
from nfjax.config.schema import FitTable
from nfjax.config.tables.usage import Usage
from nfjax.model.functions import as_count
from nfjax.studies.fitting.descent import Descent
from nfjax.studies.fitting.misfit import Comparison
from nfjax.studies.fitting.targets import Outcome, TrialErrors, VarianceCurve
from nfjax.theory.steady.pattern import NoTheory

Objective = Callable[[Mapping[str, Value]], Value]
Report = Callable[[int, float, dict[str, float]], None]


@dataclass(frozen=True, repr=False)
class Fit(Readable):
    """The best parameters that `fit` found, with their errors and the course of the search.

    The scores from `log_likelihood` to `trials` belong to a fit to recall trials, and are
    otherwise None. If the table's key `by` splits the trials into groups, the scores are sums over
    the groups, and the parameters are in `groups`.

    Attributes:
        parameters: The fitted value of each parameter, by its name.
        errors: Their standard errors, for a fit to data. One that the data leave open is infinite.
        loss: The value that was minimised, at the fit.
        fresh_losses: The losses at the start and at the fit, under noise that the search never
            saw. It is None for a fit by the theory.
        converged: Whether the search had settled when it ended.
        notes: Sentences about anything that may make the fit misleading.
        config: The config with the fitted values, ready for `run_config`.
        losses: The loss at each step.
        history: Each parameter's value at each step.
        log_likelihood: The logarithm of the likelihood, with densities per radian of the circle.
        aic: Akaike's information criterion. Of two models of the same data, the lower is better.
        bic: The Bayesian information criterion, which penalises parameters more.
        trials: The number of trials that were fitted.
        skipped: The number of rows of data that could not be used.
        groups: A `Fit` for each group.
        at: In the fit of a group, the values that define the group.
        columns: In a fit to data, the heading of the column that was used in each role, such as
            "response". The roles "non_targets" and "by" have lists.
        rows: In a fit to data, the account of the file's rows. Of their "total", so many were
            "used". "skipped" has the numbers of the other rows of data, by reason, and "not_data"
            those of the header, comments and so on. Rows count from 1.

    Example:
        >>> import nfjax as nf
        >>> table = {"fit.parameters": {"eps": [0.01, 0.5]}, "fit.source": "theory"}
        >>> data = {"time": [10, 20, 40], "variance": [0.35, 0.66, 1.36], "se": [0.02, 0.03, 0.06]}
        >>> found = nf.fit(nf.load_config("wandering-bump", table), data=data)
        >>> print(found.converged, f"{found.config.parameters['eps']:.2f}")
        True 0.20
    """

    parameters: dict[str, float]
    errors: dict[str, float]
    loss: float
    fresh_losses: tuple[float, float] | None
    converged: bool
    notes: tuple[str, ...]
    config: Config = field(repr=False)
    losses: np.ndarray = field(repr=False)
    history: dict[str, np.ndarray] = field(repr=False)
    log_likelihood: float | None = None
    aic: float | None = None
    bic: float | None = None
    trials: int | None = None
    skipped: int | None = None
    groups: tuple["Fit", ...] = ()
    at: dict[str, float | str] = field(default_factory=dict)
    columns: dict[str, str | list[str]] | None = field(default=None, kw_only=True)
    rows: dict[str, Any] | None = field(default=None, kw_only=True, repr=False)
    _target: VarianceCurve | TrialErrors | None = field(default=None, repr=False)
    _outcome: Outcome | None = field(default=None, repr=False)
    _comparison: Comparison | None = field(default=None, repr=False)

    def _estimate(self, name: str) -> str:
        value, error = self.parameters[name], self.errors.get(name, 0)
        return with_error(value, error) if np.isfinite(error) else f"{value:.6g} (undetermined)"

    def _shown(self) -> Mapping[str, object]:
        estimates = {name: Verbatim(self._estimate(name)) for name in self.parameters}
        hidden = {"errors": None, "skipped": self.skipped or None}
        return {"at": self.at, **super()._shown(), "parameters": estimates, **hidden}


def with_usage(fit: Fit, usage: Usage) -> Fit:
    """Return the fit with the record of the columns and rows that it used."""
    return replace(fit, columns=usage.columns, rows=usage.rows, skipped=usage.skipped)


def search_settings(
    config: Config, table: FitTable, optimizer: optax.GradientTransformation | None
) -> tuple[int, optax.GradientTransformation | None]:
    number = Builder(config._table).value
    steps = as_count(number(table.steps, "fit.steps"), "fit.steps", 1, 10**6)
    if optimizer is None and table.optimizer == "adam":
        rate = number(table.learning_rate, "fit.learning_rate")
        optimizer = optax.adam(optax.cosine_decay_schedule(rate, steps, 0.02))
    return steps, optimizer


def reporter(
    names: Sequence[str], report: Report | None
) -> Callable[[int, float, np.ndarray], None]:
    def tell(step: int, loss: float, vector: np.ndarray) -> None:
        if not np.isfinite(loss):
            cure = "Start where the pattern survives, and where guesses and swaps are shares"
            raise InputError("fit", "the loss or its gradient is not finite at the start", cure)
        if report:
            report(step, loss, dict(zip(names, map(float, vector), strict=True)))

    return tell


def without_theory(obstacle: NoTheory) -> InputError:
    return InputError(
        "fit.source",
        f"there is no theory at the start, because {obstacle}",
        'Start elsewhere, or use "simulation"',
    )


def fit_of(
    config: Config,
    names: Sequence[str],
    found: Descent,
    errors: np.ndarray | None,
    fresh: tuple[float, float] | None,
    notes: Sequence[str],
) -> Fit:
    best, notes = found.points[found.best], list(notes)
    if not found.converged:
        notes.append("The search had not settled. Raise fit.steps, or start from this fit.")
    if fresh and not fresh[1] <= fresh[0]:
        notes.append("On fresh noise the fit is no better than its start. Raise run.trials.")
    values = dict(zip(names, map(float, best), strict=True))
    changes = {"parameters": config._table.parameters | values, "fit": None}
    return Fit(
        values,
        {} if errors is None else dict(zip(names, map(float, errors), strict=True)),
        float(found.losses[found.best]),
        fresh,
        found.converged,
        tuple(dict.fromkeys(notes)),
        replace(config, _table=config._table.model_copy(update=changes)),
        found.losses,
        dict(zip(names, found.points.T, strict=True)),
    )
