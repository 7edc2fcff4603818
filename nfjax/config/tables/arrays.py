"""From named arrays to one table. A file may hold settings and other recordings beside it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from nfjax._core.errors import InputError
from nfjax.config.tables.columns import MISSING, Column, Columns, Label, Needs
from nfjax.config.tables.entries import Entry, Unreadable


def from_arrays(source: str, entries: Sequence[Entry], needs: Needs) -> Columns:
    """Return the table around the first of the needed columns that the file has."""
    tables = [_table(source, entries, length) for length in _lengths(entries)]
    # A column's number means nothing until the table has been chosen.
    needs = [[label for label in labels if isinstance(label, str)] for labels in needs]
    for labels in needs:
        if leads := _leads(tables, labels):
            return _best_table(leads, needs)
    return tables[0]


def _lengths(entries: Sequence[Entry]) -> list[int]:
    """Return the lengths that a table could have, from the most common."""
    shapes = [entry.shape for entry in entries if len(entry.shape) in (1, 2)]
    counts = Counter(max(shape) for shape in shapes if min(shape) > 0)
    return sorted(counts, key=lambda n: (n > 1, counts[n], n), reverse=True) or [0]


def _table(source: str, entries: Sequence[Entry], length: int) -> Columns:
    """Return all that has this length. A matrix gives the columns NAME_1, NAME_2, and so on."""
    columns = []
    passed_over = []
    for entry in entries:
        values = entry.values
        if isinstance(values, Unreadable) or not values.size:
            passed_over.append(entry.description)
        elif values.ndim in (1, 2) and length in values.shape:
            parts = np.atleast_2d(values.T if len(values) == length else values)
            for k, part in enumerate(parts, start=1):
                heading = f"{entry.name}_{k}" if entry.name and len(parts) > 1 else entry.name
                columns.append(_column(source, entry.owner, heading, part))
        elif values.size == 1:
            column = _column(source, entry.owner, entry.name, np.repeat(values, length))
            columns.append(column._replace(is_setting=True))
        else:
            passed_over.append(entry.description)
    # A setting stands in for no array of its name that lies with the table, whatever its length.
    owners = {column.owner for column in columns if not column.is_setting}
    arrays = {
        entry.name for entry in entries if entry.owner in owners - {""} and np.prod(entry.shape) > 1
    }
    columns = [column for column in columns if not (column.is_setting and column.heading in arrays)]
    return Columns(source, tuple(columns), np.arange(1, length + 1), passed_over=tuple(passed_over))


def _leads(tables: Sequence[Columns], labels: Sequence[Label]) -> list[tuple[Columns, Column]]:
    """Return each struct's column for these labels, and the table of that length."""
    by_owner: dict[str, tuple[Columns, Column]] = {}
    for label in labels:
        for table in tables:
            for column in table.matches(label):
                if not column.is_setting:
                    by_owner.setdefault(column.owner, (table, column))
    return list(by_owner.values())


def _around(table: Columns, lead: Column) -> Columns:
    """Return the columns of the lead's struct, and those of others that add to them."""
    # A struct with its own column of the lead's name holds other rows, such as practice trials.
    rivals = {
        column.owner
        for column in table.columns
        if column.name == lead.name and column.owner != lead.owner and not column.is_setting
    }
    own = [column for column in table.columns if column.owner == lead.owner]
    own_arrays = {column.name for column in own if not column.is_setting}
    own_names = {column.name for column in own}

    def belongs(column: Column) -> bool:
        if column.owner == lead.owner:
            return True
        if column.is_setting:
            return column.name not in own_names
        return column.owner not in rivals and column.name not in own_arrays

    return replace(table, columns=tuple(filter(belongs, table.columns)))


def _best_table(leads: Sequence[tuple[Columns, Column]], needs: Needs) -> Columns:
    """Return the one table that meets most needs."""
    tables = {lead.full_heading: _around(table, lead) for table, lead in leads}
    scores = {name: table.needs_met(needs) for name, table in tables.items()}
    best = [name for name in tables if scores[name] == max(scores.values())]
    table = tables[best[0]]
    if len(best) > 1:
        listed = " and ".join(f"{name} ({len(tables[name].rows):,} rows)" for name in best)
        raise InputError(
            "",
            f"{table.source} holds several tables that could be meant, those with {listed:.300}",
            f"Name that column in full, as '{best[0]}', in fit.columns or a signal's column. Or "
            "save one table alone",
        )
    if others := [name for name in tables if name not in best and scores[name] > 1]:
        note = (
            f"In {Path(table.source).name}, the table with {best[0]} is read, and not that with "
            f"{' or '.join(others)}, which lacks a column."
        )
        return replace(table, notes=(note,))
    return table


def _column(source: str, owner: str, heading: str, cells: np.ndarray) -> Column:
    return Column(heading, cells, cache(partial(numbers_of, source, heading, cells)), owner)


def numbers_of(source: str, heading: str, cells: np.ndarray) -> np.ndarray:
    """Return the cells as numbers, with NaN for gaps."""
    try:
        if cells.dtype.kind not in "biuf":
            texts = np.char.strip(cells.astype(str))
            if underscored := [text for text in texts.tolist() if "_" in text]:
                raise ValueError(f"it has '{underscored[0]}'")  # which Python takes for a number
            cells = np.where(np.isin(np.char.lower(texts), list(MISSING)), "nan", texts)
        values = cells.astype(float)
    except ValueError as error:
        cause = f"in {source}, {heading or 'a column'} is not all numbers ({error})"
        raise InputError("", cause, "Correct it") from None
    return np.where(np.isfinite(values), values, np.nan)
