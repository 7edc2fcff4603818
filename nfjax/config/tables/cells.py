"""From the cells of a text file or a spreadsheet to columns."""

from collections.abc import Iterable, Sequence
from functools import cache, partial

import numpy as np

from nfjax._core.errors import InputError
from nfjax.config.tables.columns import MISSING, Column, Columns
from nfjax.config.tables.layout import Layout, Row
from nfjax.config.tables.numerals import MAYBE_THOUSANDS, SHEET, check_marks, number_in


def from_cells(source: str, table: Iterable[Sequence[str]], delimiter: str) -> Columns:
    layout = Layout(source, table, delimiter)
    rows = layout.data
    header = _with_row_names(layout.header, rows, delimiter)
    for row in rows:
        if header and any(row.cells[len(header) :]):
            cause = f"{source}, row {row.number} has more cells than the header"
            raise InputError("", cause, "Correct it")
    # Spreadsheets keep empty columns, and pad short rows.
    filled = {k for k, heading in enumerate(header) if heading}
    filled |= {k for row in rows for k, cell in enumerate(row.cells) if cell}

    @cache
    def check_all_marks() -> None:
        check_marks(source, ((row.number, cell) for row in rows for cell in row.cells), delimiter)

    @cache
    def numbers(k: int) -> np.ndarray:
        values = []
        for row in rows:
            cell = row.cell(k)
            value = np.nan if cell.casefold() in MISSING else number_in(cell, delimiter)
            if value is None:
                raise InputError(
                    "",
                    f"{source}, row {row.number}, column {k + 1}: '{cell:.40}' is not a number",
                    "Correct the cell, or remove the row",
                )
            values.append(value)
        if any(MAYBE_THOUSANDS.fullmatch(row.cell(k)) for row in rows):
            check_all_marks()
        return np.array(values, float)

    columns = tuple(
        Column(
            header[k] if header else "",
            np.array([row.cell(k) for row in rows], str),
            partial(numbers, k),
        )
        for k in sorted(filled)
    )
    return Columns(
        source,
        columns,
        np.array([row.number for row in rows], int),
        tuple(layout.notes),
        layout.not_data,
        header_is_comment=layout.header_is_comment,
    )


def _with_row_names(header: list[str], rows: list[Row], delimiter: str) -> list[str]:
    """Return the header with a place for R's row names, whose heading R leaves out."""
    if not (header and header[0] and rows) or delimiter in (",", SHEET):
        return header
    one_more = all(len(row.cells) == len(header) + 1 and row.cells[-1] for row in rows)
    distinct = len({row.cells[0] for row in rows}) == len(rows)
    return ["", *header] if one_more and distinct else header
