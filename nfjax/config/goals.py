"""What a [fit] table asks for: its bounds, and an objective or a file of data."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np

from nfjax._core.errors import InputError, located, suggest
from nfjax._core.numerics import wrap
from nfjax.config.build import Builder
from nfjax.config.formulas.formula import CONSTANTS, Operation, Value, names_in, parse, value_of
from nfjax.config.load import Config
from nfjax.config.schema import FitTable
from nfjax.config.tables.columns import Column, Columns
from nfjax.config.tables.usage import Usage
from nfjax.config.trial_data import TIMES, VARIANCES, trial_columns
from nfjax.studies.fitting.targets import TrialErrors, VarianceCurve
from nfjax.studies.job import Experiment

MAX_CURVE_ROWS = 2000


def bounds_of(config: Config, table: FitTable) -> np.ndarray:
    builder, found = Builder(config._table), []
    if not table.parameters:
        raise InputError("fit.parameters", "it is empty", "Give one, as in {w = [0, 1]}")
    for name, pair in table.parameters.items():
        key = f"fit.parameters.{name}"
        if name not in builder.parameters:
            raise InputError(key, "there is no such parameter", suggest(name, builder.parameters))
        ends, start = [builder.value(one, key) for one in pair], builder.parameters[name]
        if len(ends) != 2 or not ends[0] < ends[1] or not ends[0] <= start <= ends[1]:
            raise InputError(
                key, f"{pair} is not a range around its start, {start:g}", "Give [lowest, highest]"
            )
        found.append(ends)
    return np.transpose(found)


def objective_of(text: str, times: np.ndarray) -> Callable[[Mapping[str, Value]], Value]:
    """Values run over (time, track). What the formula leaves of those is averaged."""

    def record(values: Value, time: Value) -> Value:
        if not np.isclose(times, float(time), atol=1e-9 * times[-1]).any():
            raise InputError("", f"t = {float(time):g} is not recorded", "Change run.record_every")
        return values[np.argmin(np.abs(times - float(time)))][None]

    def track(values: Value, number: Value) -> Value:
        if number not in range(1, values.shape[1] + 1):
            raise InputError("", f"there is no track {number}", f"Use 1 to {values.shape[1]}")
        return values[:, int(number) - 1, None]

    def selector(function: Callable[..., Value], arguments: int) -> Operation:
        def apply(_: Value, values: Value, *rest: Value) -> Value:
            if np.ndim(values) != 2 or (function is not track and len(values) != len(times)):
                raise InputError(
                    "",
                    "it selects from a value that has no such axis",
                    "Select from results, as in final(variance)",
                )
            return function(values, *rest)

        return Operation(apply, arguments)

    selectors = (
        ("final", selector(lambda values: values[-1:], 1)),
        ("at", selector(record, 2)),
        ("layer", selector(track, 2)),
    )
    with located(within="fit.objective"):
        node = parse(text, selectors)

    def objective(scope: Mapping[str, Value]) -> Value:
        with located(within="fit.objective"):
            for name in sorted(names_in(node) - {*scope, *CONSTANTS}):
                raise InputError("", f"the name '{name}' is not known here", suggest(name, scope))
            return jnp.mean(jnp.asarray(value_of(node, {**CONSTANTS, **scope}, jnp)))

    return objective


def _is_bare_pair(data: Columns) -> bool:
    """Return whether there are just two columns, and no header says what they are."""
    if len(data.columns) != 2:
        return False
    if data.header_is_comment:  # it may be a remark of two words
        return not (data.find("error") or (data.find(*VARIANCES) and data.find("delay", *TIMES)))
    return not any(column.heading for column in data.columns)


def is_curve(table: FitTable, data: Columns) -> bool:
    """Return whether the data is a variance against time, and not a row for each trial."""
    response = data.find("response")
    if table.columns or (response and not response.is_setting):
        return False
    return _is_bare_pair(data) or data.find(*VARIANCES) is not None


def _curve_columns(data: Columns) -> dict[str, Column]:
    if _is_bare_pair(data):
        return dict(zip(("time", "variance"), data.columns, strict=True))
    labels: dict[str, tuple[str | int, ...]] = {
        "time": ("delay", *TIMES, 1),
        "variance": VARIANCES,
        "se": ("se", "variance_se"),
        "trials": ("trials", "n"),
        "track": ("track",),
    }
    columns = {role: column for role in labels if (column := data.find(*labels[role]))}
    if columns["time"] is columns["variance"]:
        cause = f"{data.source} has no column for time; it has {data.listing}"
        raise InputError("", cause, "Head one so")
    return columns


def target_of(
    table: FitTable, data: Columns, experiment: Experiment
) -> tuple[VarianceCurve | TrialErrors, Usage]:
    """Return a variance curve or trials on a domain other than a ring, and what was used."""
    path = data.source
    run = experiment.run
    domain = experiment.model.domain
    per_trial = not is_curve(table, data)
    for key in (
        key for key in ("period", "missing", "by", "given", "response") if getattr(table, key)
    ):
        raise InputError(
            "", f"fit.{key} needs a row for each trial, and a model on a ring", "Remove it"
        )
    named = trial_columns(table, data) if per_trial else _curve_columns(data)
    usage = Usage(data)
    usage.use(named)
    if "delay" in named:
        named["time"] = named.pop("delay")
    columns = {role: column.numbers() for role, column in named.items()}
    for role, column in named.items():
        usage.skip_gaps(column, np.isnan(columns[role]))
    if not usage.kept.any():
        raise InputError("", f"{path} has no complete rows", "Check the file")
    if not per_trial:
        at_origin = (columns["time"] == 0) & (columns["variance"] == 0)
        usage.skip(at_origin, "a variance of 0 at time 0, as in every model", remark=None)
        if mean := data.find("mean", "displacement_mean"):
            usage.notes.append(
                f"Only the variance is fitted, and the column {mean.heading} is not used. To match "
                "a mean too, write an objective."
            )
    columns = {role: values[usage.kept] for role, values in columns.items()}
    if "time" in columns:
        columns["time"] = columns["time"] * (table.time_unit or 1)
    else:
        columns["time"] = np.full(usage.kept.sum(), table.delay)
    tracks, count = columns.get("track", np.ones_like(columns["time"])), len(experiment.tracks)
    rules = {
        "time": (
            columns["time"] <= run.duration * (1 + 1e-9),
            f"up to run.duration = {run.duration:g}",
        ),
        "track": (np.isin(tracks, np.arange(1, count + 1)), f"that count the {count} tracks"),
        "trials": (columns.get("trials", 2) >= 2, "of 2 or more"),
    }
    for name in columns.keys() & {"time", "variance", "se", "track", "trials"}:
        allowed, rule = rules.get(name, (True, ""))
        if (bad := ~((columns[name] > 0) & allowed)).any():
            cause = f"{path} has {name} = {columns[name][bad][0]:g}"
            raise InputError("", cause, f"Give values above 0 {rule}".strip())
    rows = columns["time"], tracks.astype(int) - 1, run.times
    if per_trial:
        errors = columns["error"] if "error" in columns else columns["response"] - columns["target"]
        if not domain.periodic:
            return TrialErrors(*rows, errors), usage
        for axis, side in enumerate(domain.sides):
            along = rows[1] % domain.dimensions == axis
            if (
                along.any()
                and np.ptp(columns.get("target", 0 * errors)[along]) > 1.01 * side.length
            ):
                raise InputError(
                    "",
                    f"the targets in {path} span more than the domain's length, {side.length:g}",
                    "Use the model's units for them, as with radians or degrees",
                )
            errors[along] = wrap(errors[along], side.length)
        return TrialErrors(*rows, errors), usage
    if not 0 < len(tracks) <= MAX_CURVE_ROWS:
        raise InputError("", f"{path} has {len(tracks)} rows", f"Give 1 to {MAX_CURVE_ROWS:,}")
    from_counts = (
        columns["variance"] * np.sqrt(2 / (columns["trials"] - 1)) if "trials" in columns else None
    )
    return VarianceCurve(
        *rows, columns["variance"], columns.get("se", from_counts), table.same_trials
    ), usage


def with_numbers(config: Config, table: FitTable) -> FitTable:
    """With the formulas for its units worked out."""
    number, found = Builder(config._table).value, {}
    for key in ("period", "time_unit", "delay"):
        found[key] = number(getattr(table, key), f"fit.{key}")
        if found[key] is not None and not (found[key] > 0 or (key == "delay" and found[key] == 0)):
            raise InputError(f"fit.{key}", f"it is {found[key]:g}", "Give a number above 0")
    return table.model_copy(update=found)
