"""The files that a model names: velocities, signals and weight matrices."""

import os
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from hashlib import file_digest
from pathlib import Path
from typing import Any

import numpy as np

from nfjax._core.errors import InputError
from nfjax._core.numerics import Result
from nfjax.config.tables.columns import Column, Columns, Needs
from nfjax.config.tables.entries import Entry
from nfjax.config.tables.reading import read_arrays, read_columns
from nfjax.model.parts import with_fields
from nfjax.model.signals import Signal, VelocityTrace

TIMES = ("time", "t")
VELOCITIES: dict[int, Needs] = {
    1: [("v", "velocity", "vel", "value")],
    2: [
        ("vx", "v_x", "velocity_x", "vel_x", "velocity_1"),
        ("vy", "v_y", "velocity_y", "vel_y", "velocity_2"),
    ],
}


def by_content(read: Callable[..., Result]) -> Callable[..., Result]:
    """A file is parsed once, though each point of a sweep builds its model anew."""

    @lru_cache(maxsize=8)
    def parsed(digest: bytes, *arguments: Hashable) -> Result:
        return read(*arguments)

    def call(path: Path, *arguments: Hashable) -> Result:
        if not (path.is_file() and os.access(path, os.R_OK)):
            return read(path, *arguments)  # which says why
        with path.open("rb") as file:
            return parsed(file_digest(file, "sha256").digest(), path, *arguments)

    return call


def _words(column: Column) -> set[str]:
    return set(column.name.split("_"))


def _time_of(table: Columns) -> Column:
    timed = (one for one in table.columns if one.name.split("_")[0] in TIMES)
    return (
        table.find(*TIMES)
        or next(timed, None)
        or next(iter(table.without_index), None)
        or table.get(1, "")
    )


def _signal(
    kind: type[Signal],
    table: Columns,
    columns: list[Column],
    notes: Sequence[str] = (),
    **options: Any,
) -> Any:
    (time, *values), skipped = table.complete(columns)
    try:
        found = kind(time, values[0] if len(values) == 1 else np.transpose(values), **options)
    except InputError as error:
        cause = error.cause if len(time) > 1 else f"it has {len(time)} rows of numbers"
        key = error.key.removeprefix(kind._key).lstrip(".")
        raise InputError(key, f"{table.source}: {cause}", error.cure) from None
    return with_fields(found, _notes=(*skipped, *notes, *found._notes))


@by_content
def read_velocity(path: Path, axes: int = 1) -> VelocityTrace:
    """Time, and a column for each axis. If there are others too, these go by their names."""
    time = _time_of(table := read_columns(path, [*VELOCITIES[axes], TIMES]))
    others = [one for one in table.without_index if one is not time]
    if len(others) > axes and not any(one.heading for one in others):
        row = table.rows[np.argmax(others[-1].cells != "")]
        raise InputError(
            "",
            f"{path}, row {row} has {len(table.columns)} cells",
            f"Give {1 + axes} in each row, or a header",
        )
    if len(others) > axes:
        named = (table.find(*labels) for labels in VELOCITIES[axes])
        others = [one for one in named if one] or [one for one in others if one.is_numeric]
    if len(others) != axes:
        raise InputError(
            "",
            f"{path} has {len(table.columns)} columns ({table.listing}), and the drive needs "
            f"{1 + axes}",
            f"Head them t and {'vx, vy' if axes > 1 else 'v'}, or name a column in a [[signal]] "
            "table",
        )
    others.sort(key=lambda one: bool({"y", "vy"} & _words(one)))
    notes = []
    if all(
        one.name in ("x", "y") or _words(one) & {"pos", "position", "angle", "heading"}
        for one in others
    ):
        notes.append(
            f"{path.name} is taken as velocities, but its columns are named like positions. For "
            "positions, use a [[signal]] table with derivative = true."
        )
    return _signal(VelocityTrace, table, [time, *others], notes)


@by_content
def read_signal(
    path: Path,
    time: int | str | None,
    column: int | str,
    derivative: bool,
    period: float | None = None,
    start: float | None = None,
) -> Signal:
    table = read_columns(path, [[column], TIMES if time is None else [time]])
    times = _time_of(table) if time is None else table.get(time, "time")
    columns = [times, table.get(column, "column")]
    return _signal(Signal, table, columns, derivative=derivative, period=period, start=start)


def _only_matrix(path: Path, entries: Sequence[Entry]) -> np.ndarray:
    """Return the file's one matrix, or its one square matrix. A data frame counts as a matrix."""
    matrices: dict[str, np.ndarray] = {}
    frames: dict[str, list[np.ndarray]] = {}
    for entry in entries:
        values = entry.values
        if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf" or not values.size:
            continue
        if entry.in_frame and values.ndim == 1:
            frames.setdefault(entry.owner, []).append(values)
        elif values.ndim == 2 or len(entries) == 1:
            matrices[entry.full_name] = values
    matrices |= {name: np.column_stack(columns) for name, columns in frames.items()}
    candidates = list(matrices.values())
    if len(candidates) > 1:
        candidates = [matrix for matrix in candidates if matrix.shape[0] == matrix.shape[1] > 1]
    if len(candidates) != 1:
        held = ", ".join(matrices or [entry.description for entry in entries]) or "none"
        cause = f"cannot read one matrix of real numbers from {path}, which holds {held:.300}"
        raise InputError("", cause, "Save the matrix alone")
    return candidates[0].astype(float)


@by_content
def read_matrix(path: Path) -> np.ndarray:
    """Labels of its rows and columns are left out."""
    if (arrays := read_arrays(path)) is not None:
        return _only_matrix(path, arrays)
    table = read_columns(path)
    columns = table.without_index
    columns = columns[
        len(columns) > 1
        and not any(
            cell[-1:].isdigit() and cell[0] in "+-.0123456789" for cell in columns[0].cells
        ) :
    ]
    values, rows = np.array([one.numbers() for one in columns]).T, table.rows
    # Labels that are numbers look like a first row, under an empty corner or counting the columns.
    if values.size and np.isnan(values[0, 0]) and np.array_equal(values[0, 1:], values[1:, 0]):
        values, rows = values[1:, 1:], rows[1:]
    elif values.size and len(values) == values.shape[1] + 1 and (np.diff(values[0]) == 1).all():
        values, rows = values[1:], rows[1:]
    for row in rows[np.isnan(values).any(axis=-1)] if values.size else ():
        raise InputError(
            "",
            f"{path}, row {row} has cells without a number",
            f"Give {values.shape[1]} in each row",
        )
    return values
