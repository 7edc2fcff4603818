"""Excel's workbooks."""

import io
from dataclasses import replace
from pathlib import Path

from nfjax._core.errors import InputError
from nfjax.config.tables.cells import from_cells
from nfjax.config.tables.columns import Columns, Needs
from nfjax.config.tables.numerals import SHEET


def read_workbook(path: Path, needs: Needs) -> Columns:
    """Return the first of the sheets that have most of the columns that are needed."""
    from openpyxl import load_workbook

    # From bytes, so that no file stays open.
    book = load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
    sheets = {}
    for sheet in book.worksheets:
        # The size that a sheet states may be out of date, and would cut its rows short.
        sheet.reset_dimensions()
        cells = (
            ["" if value is None else str(value) for value in row]
            for row in sheet.iter_rows(values_only=True)
        )
        table = from_cells(str(path), cells, SHEET)
        if len(table.rows):
            sheets[sheet.title] = table
    if not sheets:
        raise InputError("", f"{path} has no sheet with numbers", "Check the file")
    name = max(sheets, key=lambda title: sheets[title].needs_met(needs))
    table = sheets[name]
    if len(sheets) == 1:
        return table
    note = f"{path.name} has several sheets, and only '{name}' is read."
    return replace(table, notes=(*table.notes, note))
