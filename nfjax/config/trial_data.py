"""From a file with a row for each trial to trials on the model's ring."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nfjax._core.errors import InputError
from nfjax._core.numerics import wrap
from nfjax.config.groups import groups_of, labels_of
from nfjax.config.non_targets import KEY, USUAL_PATTERN, matching_non_targets
from nfjax.config.schema import FitTable
from nfjax.config.tables.arrays import numbers_of
from nfjax.config.tables.columns import Column, Columns, Label, Needs
from nfjax.config.tables.usage import Usage
from nfjax.studies.fitting.trials import Trials
from nfjax.studies.job import Experiment

ROLES = ("target", "response", "error", "delay", "track")
TIMES = ("time", "t")
VARIANCES = ("variance", "var")
# A response that is this many periods from 0 is a code, and no angle.
OFF_THE_RING = 2
# Targets of at least so many values are noted if they leave this share of the ring empty.
SEVERAL, EMPTY = 8, 0.45


def _as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


def _usual_labels(role: str) -> list[Label]:
    return [role, *(f"{role}_{unit}" for unit in ("deg", "rad", "s", "ms"))]


def _named_columns(table: FitTable) -> dict[str, Any]:
    return table.columns.model_dump(exclude_none=True) if table.columns else {}


def needs_of(table: FitTable) -> Needs:
    """Return the columns that a fit will ask for, be it to trials or to a curve."""
    named = _named_columns(table)
    labels = {role: _as_list(named.get(role)) or _usual_labels(role) for role in ROLES}
    # An error or a variance needs no target.
    alone = labels["error"] if named else [*labels["error"], *VARIANCES]
    answers = [named[role] for role in ("error", "response") if role in named]
    needs = [answers or [*labels["response"], *alone], [*labels["target"], *alone]]
    if "target" in named and not answers:
        needs.reverse()
    if table.delay is None:
        needs.append(labels["delay"] if "delay" in named else [*labels["delay"], *TIMES])
    return needs + [[label] for label in (*_as_list(table.by), *(table.given or {}).values())]


def trial_columns(table: FitTable, data: Columns) -> dict[str, Column]:
    """Return the column for each role that the table has."""
    named = _named_columns(table)
    columns = {}
    for role in ROLES:
        if role in named:
            columns[role] = data.get(named[role], f"fit.columns.{role}")
        elif column := data.find(*_usual_labels(role)):
            columns[role] = column
    # Beside a fixed delay, a column of times is something else, such as the time to respond.
    if "delay" not in columns and table.delay is None and (column := data.find(*TIMES)):
        columns["delay"] = column
    # A single number, such as the code of a key, is not the answer of every trial.
    for role in {"response", "error"} & columns.keys() - named.keys():
        if columns[role].is_setting:
            del columns[role]
    if {"target", "response"} <= columns.keys() and "error" not in named:
        columns.pop("error", None)
    elif "error" in columns:
        columns.pop("response", None)
    needed = [] if "error" in columns else ["target", "response"]
    if table.delay is None:
        needed.append("delay")
    if lacking := [role for role in needed if role not in columns]:
        example = ", ".join(f'{role} = "..."' for role in lacking)
        raise InputError(
            "",
            f"{data.source} has no column for {' or '.join(lacking)}; it has {data.listing}",
            f"Head them so, or name them with fit.columns = {{ {example} }}. fit.delay gives one "
            "delay for all, and a curve is headed time and variance",
        )
    return columns


def _without_codes(column: Column, codes: Sequence[float | str]) -> np.ndarray:
    words = [code.casefold() for code in codes if isinstance(code, str)]
    if words and (coded := np.isin(np.char.lower(column.cells.astype(str)), words)).any():
        cells = np.where(coded, "", column.cells.astype(str))
        values = numbers_of("the data", column.heading, np.char.replace(cells, ",", "."))
    else:
        values = column.numbers()
    numbers = [code for code in codes if not isinstance(code, str)]
    return np.where(np.isin(values, numbers), np.nan, values)


def _period(table: FitTable, angles: Sequence[Column], length: float) -> tuple[float, list[str]]:
    """A heading's unit counts where the ring's own cannot be meant."""
    words = set(re.findall(r"[a-z]+|°", " ".join(one.heading.casefold() for one in angles)))
    radians, degrees = (
        bool(words & {"rad", "radian", "radians"}),
        bool(words & {"deg", "degree", "degrees", "°"}),
    )
    small = (table.period or length) < 2.01 * np.pi
    if radians in (degrees, small):
        return table.period or length, []
    unit, period = ("radians", 2 * np.pi) if radians else ("degrees", 360)
    if table.period:
        raise InputError(
            "fit.period",
            f"it is {table.period:g}, and the file's angles are in {unit}",
            "Give it in those",
        )
    return period, [
        f"The file's angles are in {unit}, so their period is taken as {period:.4g}. For "
        "orientations, set fit.period to half of that."
    ]


def _other_items(
    table: FitTable, usage: Usage, roles: Mapping[str, Column], period: float
) -> tuple[list[Column], np.ndarray]:
    """Return the columns of the other items, and their places over (row, item)."""
    data = usage.table
    wanted = table.columns and table.columns.non_targets

    def places_of(column: Column) -> np.ndarray:
        places = _without_codes(column, _as_list(table.missing))
        return np.where(np.abs(places) > OFF_THE_RING * period, np.nan, places)

    columns = []
    if isinstance(wanted, list | int):
        columns = [data.get(label, KEY) for label in _as_list(wanted)]
    elif wanted or (table.response and table.response.swap):
        pattern = wanted or USUAL_PATTERN
        columns, notes = matching_non_targets(data, pattern, roles, places_of, period)
        usage.notes += notes
    usage.use_several("non_targets", columns)
    places = np.array([places_of(column) for column in columns])
    return columns, places.reshape(len(columns), len(data.rows)).T


def _group_labels(
    table: FitTable, usage: Usage, quantities: Sequence[Column]
) -> tuple[list[Column], dict[str, np.ndarray]]:
    """Return the columns of `fit.by`, and each one's labels. Rows without a label are skipped."""
    columns = []
    labels = {}
    for label in _as_list(table.by):
        column = usage.table.get(label, "fit.by")
        name = label if isinstance(label, str) else column.heading or f"column {label}"
        is_quantity = any(column is other for other in quantities)
        labels[name], gaps, notes = labels_of(column, is_quantity)
        usage.notes += notes
        usage.skip_gaps(column, gaps)
        columns.append(column)
    usage.use_several("by", columns)
    return columns, labels


def _skip_off_the_ring(usage: Usage, target: np.ndarray, answer: np.ndarray, period: float) -> None:
    """Skip responses that are codes, and refuse angles that cannot have this period."""
    source = usage.table.source
    off = usage.kept & (np.abs(answer) > OFF_THE_RING * period)
    targets = target[usage.kept & ~off]
    if 2 * off.sum() > usage.kept.sum() or (targets.size and np.ptp(targets) > 1.01 * period):
        raise InputError(
            "",
            f"the angles in {source} span more than the period, {period:g}",
            "Give the period in the file's units as fit.period, and any code for no answer in "
            "fit.missing",
        )
    if off.any():
        remark = f", such as {answer[off][0]:g}. If that is a code, list it in fit.missing"
        usage.skip(off, "a response off the ring", remark)


def read_trials(
    table: FitTable, data: Columns, experiment: Experiment
) -> tuple[list[tuple[dict[str, Any], Trials]], Usage]:
    """Return each group's values and trials, and the record of what was used."""
    usage = Usage(data)
    roles = trial_columns(table, data)
    usage.use(roles)
    values = {role: _without_codes(roles[role], _as_list(table.missing)) for role in roles}
    for role, column in roles.items():
        usage.skip_gaps(column, np.isnan(values[role]))
    angles = [column for role, column in roles.items() if role not in ("delay", "track")]
    period, notes = _period(table, angles, float(experiment.model.domain.length))
    usage.notes += notes

    others, places = _other_items(table, usage, roles, period)
    used = list(roles.values())
    settings = {}
    for name, label in (table.given or {}).items():
        column = data.get(label, f"fit.given.{name}")
        settings[name] = column.numbers()
        usage.use({f"given.{name}": column})
        usage.skip_gaps(column, np.isnan(settings[name]))
        used.append(column)
    by, labels = _group_labels(table, usage, used)
    used += others + by

    answer = values["error"] if "error" in values else values["response"]
    target = values.get("target", 0 * answer)
    _skip_off_the_ring(usage, target, answer, period)
    kept = usage.kept
    if not kept.any():
        raise InputError("", f"{data.source} has no complete rows", "Check the file")
    usage.notes += _coverage(target[kept], answer[kept], period)

    time_unit = (table.time_unit or 1) if "delay" in values else 1
    delays = values.get("delay", np.full(len(kept), table.delay)) * time_unit
    tracks = values.get("track", np.ones(len(kept)))
    count = len(experiment.tracks)
    if (delays[kept] < 0).any() or not np.isin(tracks[kept], np.arange(1, count + 1)).all():
        cause = f"{data.source} has a negative delay, or a track that is not 1 to {count}"
        raise InputError("", cause, "Correct it")
    unused = {
        column.heading: column.cells.astype(str)
        for column in data.without_index
        if column.heading and not any(column is other for other in used)
    }
    errors = answer if "error" in values else answer - target
    turn = 2 * np.pi / period
    whole = Trials(
        target * turn,
        wrap(errors, period) * turn,
        delays,
        places * turn,
        np.nan_to_num(tracks).astype(int) - 1,
        settings,
        unused,
        period,
        "target" in values,
        time_unit=time_unit,
    )
    groups = [
        (at, replace(whole.rows(within & kept), skipped=int((within & ~kept).sum())))
        for at, within in groups_of(labels, kept)
    ]
    return groups, usage


def _coverage(targets: np.ndarray, answers: np.ndarray, period: float) -> list[str]:
    places = targets if len(np.unique(targets)) > 1 else answers
    if places is answers and np.abs(answers).max() > min(np.pi * 1.01, period / 20):
        return []
    places = np.unique(places % period)
    if (
        len(places) < SEVERAL
        or (gap := np.diff(places, append=places[0] + period).max() / period) < EMPTY
        or (len(np.unique(targets)) == 1 and period < 20 * np.pi)
    ):
        return []
    return [
        f"The angles cover only {1 - gap:.0%} of the ring, whose period is {period:.4g}. If they "
        "are "
        'orientations or in other units, set fit.period, such as 180 or "2*pi".'
    ]
