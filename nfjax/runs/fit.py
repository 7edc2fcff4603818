"""Choosing the fit that a config's [fit] table and its data call for."""

import optax
from threadpoolctl import threadpool_limits

from nfjax._core.errors import InputError, check_choice, located
from nfjax._core.notes import told
from nfjax._core.progress import shown
from nfjax.config.goals import bounds_of, is_curve, with_numbers
from nfjax.config.load import Config, check_config
from nfjax.config.schema import FitTable
from nfjax.config.tables.reading import Data, read_columns
from nfjax.config.trial_data import needs_of
from nfjax.runs.fitting.moments import fit_moments
from nfjax.runs.fitting.recall import fit_trials
from nfjax.runs.fitting.result import Fit, Objective, Report

CHOICES = {"source": ("simulation", "theory"), "optimizer": ("lbfgs", "adam")}


def _checked_table(config: Config) -> FitTable:
    if (table := config._table.fit) is None:
        raise InputError("fit", "it is missing", "Add a [fit] table with parameters and a goal")
    if config._table.sweep:
        raise InputError("sweep", "a fit starts from one point", "Remove the sweep")
    for name, choices in CHOICES.items():
        check_choice(getattr(table, name), choices, f"fit.{name}")
    return table


def fit(
    config: Config,
    objective: Objective | None = None,
    optimizer: optax.GradientTransformation | None = None,
    report: Report | None = None,
    *,
    data: Data = None,
    progress: bool | None = None,
) -> Fit:
    """Adjust a config's parameters to match data, or to make an objective as small as possible.

    The config's `[fit]` table names the parameters and their bounds, and says whether the model is
    simulated or taken from the theory. Trials of a recall experiment are fitted by maximum
    likelihood, and a curve of variance against time by least squares. A simulation uses one fixed
    set of noise throughout the search, and its result is then checked on fresh noise.

    Args:
        config: The experiment. The search starts from its parameters' values.
        objective: A JAX function to minimise, in place of the table's goal. It gets a dict with
            the parameters, `time`, and the results such as `mean` and `variance`, which run over
            times and tracks. It returns one number.
        optimizer: An Optax optimizer, in place of the table's.
        report: A function to call after each step, with the step's number, the loss and a dict of
            the parameters.
        data: A pandas DataFrame, a dict of arrays or the path of a file, in place of the table's
            data.
        progress: Whether to show a progress bar. By default one appears after a few seconds, and
            only on a terminal or in a notebook.

    Returns:
        A `Fit`. Each of its notes is also given as a `RuntimeWarning`.

    Raises:
        InputError: If the table or the data cannot be used.

    Example:
        Find the noise amplitude that explains a measured growth of variance:

        >>> import nfjax as nf
        >>> table = {"fit.parameters": {"eps": [0.01, 0.5]}, "fit.source": "theory"}
        >>> data = {"time": [10, 20, 40], "variance": [0.35, 0.66, 1.36], "se": [0.02, 0.03, 0.06]}
        >>> found = nf.fit(nf.load_config("wandering-bump", table), data=data)
        >>> print(f"{found.parameters['eps']:.2f}")
        0.20
    """

    def tell(step: int, loss: float, parameters: dict[str, float]) -> None:
        meter.remark = f"step {step}, loss {loss:.6g}"
        if report:
            report(step, loss, parameters)

    check_config(config)
    # A search ends when it has settled, so its length is not known.
    with shown(None, progress) as meter:
        found = fit_quietly(config, objective, optimizer, tell, data)
    told(found.notes)
    return found


def fit_quietly(
    config: Config,
    objective: Objective | None = None,
    optimizer: optax.GradientTransformation | None = None,
    report: Report | None = None,
    data: Data = None,
) -> Fit:
    # Its matrices are small, and on busy cores BLAS's threads wait for each other far longer.
    with located(file=config._source), threadpool_limits(1, "blas"):
        table = with_numbers(config, _checked_table(config))
        if objective is None and data is None and (table.objective is None) == (table.data is None):
            raise InputError("fit", "it needs one goal", 'Give objective = "..." or data = "..."')
        bounds_of(config, table)
        with located(within="fit.data"):
            source = table.data if data is None else data
            columns = None if objective or source is None else read_columns(source, needs_of(table))
        if columns and config.model.domain.closed and not is_curve(table, columns):
            return fit_trials(config, table, columns, optimizer, report)
        return fit_moments(config, table, objective, columns, optimizer, report)
