"""Telling a table's data from its header, titles, comments and totals."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import mode
from typing import NamedTuple

import numpy as np

from nfjax.config.tables.columns import MISSING, plain_name, some_rows
from nfjax.config.tables.numerals import count_numbers, number_in

SUMMARIES = {"total", "totals", "grand_total", "sum", "mean", "average"}
# A word such as "average" is a condition's label if at least so many rows have it.
LEAST_LABELLED = 5
# The header lies within so many rows of the first row that has a number.
MOST_TITLES = 10
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|#+|[^\W\d_][\w/]*[!?])")
# An empty row, a ruled line, or Markdown's fence.
_BLANK = re.compile(r"|[-=_]{8,}|```\w*")
_COLOUR = re.compile(r"#(?:[0-9a-fA-F]{3,4}){1,2}")


class Row(NamedTuple):
    number: int  # from 1
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    def cell(self, k: int) -> str:
        return self.cells[k] if k < len(self.cells) else ""


class Layout:
    """Each row of a table ends up either in `data`, or in `not_data` under what it is."""

    def __init__(self, source: str, table: Iterable[Sequence[str]], delimiter: str) -> None:
        self.file_name = Path(source).name
        self.delimiter = delimiter
        self.data = [Row(k, [cell.strip() for cell in row]) for k, row in enumerate(table, start=1)]
        self.header: list[str] = []
        self.header_is_comment = False
        self.not_data: dict[str, list[int]] = {}
        self.notes: list[str] = []

        while self.data and not self.data[-1].filled:
            self.data.pop()
        blank = [row for row in self.data if _BLANK.fullmatch("".join(row.cells))]
        self._set_aside(blank, "blank")
        comments = self._comments()
        self._set_aside(comments, "comment")
        self._find_header()
        if not self.header:
            self._find_header_in(comments)
        while self.data and self._ends_in_summary():
            last = self.data[-1]
            self.notes.append(
                f"Row {last.number} of {self.file_name} sums up the others, and is left out."
            )
            self._set_aside([last], "summary")

    def _set_aside(self, rows: list[Row], kind: str) -> None:
        if numbers := {row.number for row in rows}:
            self.not_data[kind] = sorted([*self.not_data.get(kind, ()), *numbers])
            self.data = [row for row in self.data if row.number not in numbers]

    def _is_number(self, cell: str) -> bool:
        return number_in(cell, self.delimiter) is not None

    def _has_numbers(self, cells: Iterable[str]) -> bool:
        return any(map(self._is_number, cells))

    def _comments(self) -> list[Row]:
        """Return the comments. A row of data may begin with # too, as a colour or a label does."""
        marked = [row for row in self.data if row.cells[0].startswith("#")]
        marked = [row for row in marked if not _SPREADSHEET_ERROR.fullmatch(row.cells[0])]
        if not marked:
            return []
        marked_numbers = {row.number for row in marked}
        unmarked = [row for row in self.data if row.number not in marked_numbers]
        plain = [row for row in unmarked if self._has_numbers(row.cells)]
        # Only a row that is shaped like the others can be data.
        shaped = [
            row
            for row in marked
            if not re.match(r"#[\s#]", row.cells[0]) and self._has_numbers(row.cells[1:])
        ]
        if self.delimiter == " ":  # the space after a # has then become a separator
            shaped = [row for row in shaped if row.cells[0] != "#"]
        if shaped:
            widths = {len(row.cells) for row in plain} or {mode(len(row.cells) for row in shaped)}
            shaped = [row for row in shaped if len(row.cells) in widths]
        first_cells = [row.cells[0] for row in plain]
        if 2 * count_numbers(first_cells, self.delimiter) > len(first_cells):
            # In a column of numbers, a # can be no label. It marks a row that was struck out.
            shaped = [row for row in shaped if re.fullmatch(r"#[0-9a-fA-F]{6}", row.cells[0])]
            shaped = [row for row in shaped if not self._is_number(row.cells[0][1:])]
        # So does a # before a label that other rows have without it.
        labels = set(first_cells)
        data = [row for row in shaped if row.cells[0][1:] not in labels]
        doubtful = [row.number for row in data if not _COLOUR.fullmatch(row.cells[0])]
        if doubtful and plain:
            self.notes.append(
                f"In {self.file_name}, rows that begin with # and look like the others are read as "
                f"data ({some_rows(doubtful)}). If they are comments, put a space after the #."
            )
        comment_numbers = marked_numbers - {row.number for row in data}
        return [row for row in marked if row.number in comment_numbers]

    def _first_of_data(self, least_filled: int, width: int) -> int:
        """Return the index of the first row with numbers that is not among the titles."""
        rows = self.data
        with_numbers = (
            k
            for k, row in enumerate(rows)
            if row.filled >= least_filled and self._has_numbers(row.cells)
        )
        start = next(with_numbers, len(rows))
        # Narrow rows with numbers, such as "subject, 3", are titles if a header follows them.
        for k in range(start, min(start + MOST_TITLES, len(rows) - 1)):
            if rows[k].filled >= width:
                is_header = not (self._has_numbers(rows[k].cells) or _is_mostly_gaps(rows[k]))
                return k + 1 if is_header else start
        return start

    def _find_header(self) -> None:
        rows = self.data
        if not rows:
            return
        # Where most rows have several cells, a lone cell is a title.
        least_filled = 2 if 2 * sum(row.filled > 1 for row in rows) > len(rows) else 1
        width = rows[-1].filled
        start = self._first_of_data(least_filled, width)
        # The header is the last full row above the numbers that is all names, unlike one of units.
        named = [
            row
            for row in rows[:start]
            if row.filled >= least_filled
            and all(plain_name(cell) for cell in row.cells if cell)
            and not _is_mostly_gaps(row)
        ]
        if not named:
            self._set_aside(rows[:start], "title")
            return
        full = min(max(row.filled for row in named), width - 1)
        header = [row for row in named if row.filled >= full][-1]
        self.header = header.cells
        # MATLAB's mark for a comment is no column's name, though a space may set it apart.
        if self.header[0] == "%" and len(self.header) > len(rows[-1].cells):
            self.header = self.header[1:]
        self._set_aside([row for row in rows if row.number < header.number], "title")
        self._set_aside([row for row in self.data if row.cells == header.cells], "header")
        if start < len(rows):
            # Below it lie units, or trials whose numbers are all missing.
            numeric = [k for k, cell in enumerate(rows[start].cells) if self._is_number(cell)]
            subtitles = [
                row
                for row in self.data
                if row.number < rows[start].number
                and not self._has_numbers(row.cells)
                and any(row.cell(k).casefold() not in MISSING for k in numeric)
            ]
            self._set_aside(subtitles, "title")

    def _find_header_in(self, comments: list[Row]) -> None:
        """Take the last comment above the data that names each column, as NumPy writes it."""
        if not self.data:
            return
        # The last columns may be empty, with or without a name.
        least = max(k + 1 for row in self.data for k, cell in enumerate(row.cells) if cell)
        most = max(len(row.cells) for row in self.data)
        above = [row for row in comments if row.number < self.data[0].number]
        for row in reversed(above):
            text = self.delimiter.join(row.cells).rstrip(self.delimiter)
            # A heading of # alone stands for the row's number.
            if row.cells[0] != "#" or self.delimiter == " ":
                text = re.sub(r"^#+\s*(\w+:\s)?", "", text)
            # NumPy does not make the header's separator agree with that of the rows.
            for separator in (re.escape(self.delimiter), "[,;\t]", r"\s+(?![\s(\[])"):
                names = [name.strip() for name in re.split(separator, text.strip())]
                if least <= len(names) <= most and all(map(plain_name, names)):
                    if self._has_numbers(names):
                        break
                    self.header = names
                    self.header_is_comment = True
                    self.not_data["comment"].remove(row.number)
                    if not self.not_data["comment"]:
                        del self.not_data["comment"]
                    self.not_data["header"] = [row.number]
                    return

    def _ends_in_summary(self) -> bool:
        """Return whether the last row sums up the others, and is no trial with such a label."""
        *others, last = self.data
        for k, word in enumerate(last.cells[:2]):
            if plain_name(word).strip(":") not in SUMMARIES:
                continue
            cells = [row.cell(k) for row in others]
            if 2 * count_numbers(cells, self.delimiter) > len(cells):
                return True
            count = cells.count(word)
            only_at_the_end = word not in cells[: len(cells) - count]
            if only_at_the_end and count + 1 < LEAST_LABELLED:
                return True
            if self._adds_up(last, others):
                return True
        return False

    def _adds_up(self, last: Row, others: list[Row]) -> bool:
        """Return whether each number of the row is its column's sum or mean, as rounded."""
        varying = 0
        for k, cell in enumerate(last.cells):
            if (value := number_in(cell, self.delimiter)) is None:
                continue
            column = np.array([number_in(row.cell(k), self.delimiter) for row in others], float)
            column = column[np.isfinite(column)]
            if not column.size:
                return False
            decimals = len(cell.replace(",", ".").partition(".")[2])
            rounding = 0.5 * 10.0**-decimals
            if not np.isclose([column.sum(), column.mean()], value, 1e-9, rounding).any():
                return False
            varying += np.ptp(column) > 20 * rounding
        # One number may agree by chance.
        return varying > 1


def _is_mostly_gaps(row: Row) -> bool:
    """Return whether marks such as NA fill half of the row, which is then no header."""
    return 2 * sum(cell.casefold() in MISSING for cell in row.cells if cell) >= row.filled
