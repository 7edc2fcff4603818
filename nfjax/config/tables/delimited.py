"""Splitting delimited text into cells."""

import csv
import re
from dataclasses import replace
from pathlib import Path
from statistics import mode

from nfjax._core.errors import InputError
from nfjax.config.files import read_text
from nfjax.config.tables.cells import from_cells
from nfjax.config.tables.columns import Columns, some_rows
from nfjax.config.tables.numerals import count_numbers

# So many lines at the end of a file show what its rows are like, and at its start its header.
SAMPLE = 50
_QUOTED = re.compile(r'"[^"]*"')


def read_delimited(path: Path) -> Columns:
    lines = read_text(path).split("\n")
    sample = _last_rows(lines)
    delimiter = _delimiter(lines[:SAMPLE], sample)
    if delimiter == " ":
        lines = [line.strip() for line in lines]
    try:
        widths = [len(_split_alone(line.strip(" "), delimiter)) for line in sample]
        cells, stray_quotes = _split(lines, delimiter, mode(widths or [0]))
    except csv.Error as error:
        raise InputError("", f"{path} is not a CSV file ({error})", "Save it as CSV") from None
    table = from_cells(str(path), cells, delimiter)
    if not stray_quotes:
        return table
    note = (
        f"In {path.name}, a quote opens and is not closed in its row ({some_rows(stray_quotes)}). "
        "It is passed over, and the later rows are read as usual."
    )
    return replace(table, notes=(*table.notes, note))


def _last_rows(lines: list[str]) -> list[str]:
    """Return lines of data, from the end of the file since titles and headers come first."""
    with_digits = [line for line in lines if any(map(str.isdigit, line))]
    uncommented = [line for line in with_digits if not line.lstrip().startswith("#")]
    return (uncommented or with_digits or [line for line in lines if line])[-SAMPLE:]


def _delimiter(first_lines: list[str], sample: list[str]) -> str:
    """Return the mark that separates cells. Marks within quotes do not count."""
    rows = [_QUOTED.sub(_without_marks, line).strip(" ") for line in sample]

    def is_common(mark: str) -> bool:
        return 2 * sum(mark in row for row in rows) > len(rows)

    marks = [mark for mark in ";\t|," if is_common(mark)]
    if not marks:
        return " " if is_common(" ") else ","
    heads = [_QUOTED.sub(_without_marks, line) for line in first_lines]
    heads = [line for line in heads if not any(count_numbers(line.split(m), m) for m in marks)]

    def merit(mark: str) -> tuple[bool, float]:
        """Return whether the mark makes a header as wide as the rows, and the share of numbers."""
        width = mode(row.count(mark) + 1 for row in rows)
        has_header = any(line.count(mark) + 1 == width for line in heads)
        cells = [cell for row in rows for cell in row.split(mark)]
        return has_header, count_numbers(cells, mark) / len(cells)

    # Commas that make no header may be decimal marks, so they need one to win over another mark.
    if len(marks) > 1 and "," in marks and not merit(",")[0]:
        marks.remove(",")
    return max(marks, key=merit)


def _without_marks(quoted: re.Match[str]) -> str:
    return re.sub(r'[";\t|, ]', "", quoted[0])


def _split_alone(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line. A quote that it leaves open is passed over."""
    reader = csv.reader([line, ""], delimiter=delimiter, skipinitialspace=True)
    cells = next(reader)
    if reader.line_num == 1:
        return cells
    return cells[:-1] + (next(csv.reader([cells[-1]], delimiter=delimiter)) or [""])


def _is_whole_row(line: str, delimiter: str, widths: tuple[int, ...]) -> bool:
    cells = _split_alone(line, delimiter)
    return len(cells) in widths and count_numbers(cells, delimiter) > 0


def _split(lines: list[str], delimiter: str, width: int) -> tuple[list[list[str]], list[int]]:
    """Return the rows of cells, and the numbers of the rows that have a stray quote.

    A quoted cell may run over several lines. Its quote is a stray one if it never closes, or if
    its first line and a later one are whole rows, with numbers and `width` cells.
    """
    rows: list[list[str]] = []
    stray_quotes = []
    start = 0
    while start < len(lines):
        # Only a quote that never closes reaches the empty line that is added at the end.
        rest = (lines[k] if k < len(lines) else "" for k in range(start, len(lines) + 1))
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True)
        try:
            cells = next(reader)
            stop = start + reader.line_num
        except csv.Error:  # the cell has outgrown the reader's limit
            stop = len(lines) + 1
        is_stray = stop > len(lines)
        if stop > start + 1 and not is_stray:
            first, *later = lines[start:stop]
            # The stray text may itself hold delimiters, and so widen the first row.
            own_width = len(_split_alone(first, delimiter))
            is_stray = own_width >= width and any(
                _is_whole_row(line, delimiter, (width, own_width)) for line in later
            )
        if is_stray:
            cells = _split_alone(lines[start], delimiter)
            stop = start + 1
            stray_quotes.append(len(rows) + 1)
        rows.append(cells)
        start = stop
    return rows, stray_quotes
