"""A table's columns, whichever kind of file they came from."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nfjax._core.errors import InputError

# What marks a gap in any column. Among numbers, so do two words that could also be labels.
NO_LABEL = {"", "na", "n/a", "#n/a", "nan", "<na>", "."}
MISSING = NO_LABEL | {"null", "none"}
# A column's heading, or its number from 1.
Label = str | int
# The columns that a caller will ask for, each by all of its labels. The most telling is first.
Needs = Sequence[Sequence[Label]]


@lru_cache(maxsize=4096)
def plain_name(heading: str) -> str:
    """Return the heading in lower case, without its unit, and with _ between words."""
    return re.sub(r"[\s_.-]+", "_", re.split(r"[(\[]", heading.casefold())[0]).strip("_")


def some_rows(rows: Sequence[int]) -> str:
    """Return the first few row numbers, for a message."""
    listed = ", ".join(map(str, rows[:3]))
    return f"row {listed}, ..." if len(rows) > 3 else f"row {listed}"


class Column(NamedTuple):
    heading: str  # empty if it has none
    cells: np.ndarray
    numbers: Callable[[], np.ndarray]  # NaN where missing. It raises InputError for other text.
    owner: str = ""  # the struct or data frame that holds it
    is_setting: bool = False  # whether it is a single value, which serves every row

    @property
    def name(self) -> str:
        return plain_name(self.heading)

    @property
    def full_heading(self) -> str:
        return f"{self.owner}.{self.heading}" if self.owner else self.heading

    @property
    def is_numeric(self) -> bool:
        try:
            return not np.isnan(self.numbers()).all()
        except InputError:
            return False


@dataclass(frozen=True)
class Columns:
    """A table. Each row of its file is either in `rows` or in `not_data`."""

    source: str
    columns: tuple[Column, ...]
    rows: np.ndarray  # their numbers, as the file's program shows them
    notes: tuple[str, ...] = ()
    not_data: Mapping[str, list[int]] = field(default_factory=dict)  # by what each row is
    passed_over: tuple[str, ...] = ()  # what else the file holds
    header_is_comment: bool = False

    @property
    def listing(self) -> str:
        headings = ", ".join(column.heading for column in self.columns if column.heading)
        listing = f"{headings or '(no header)':.300}"
        if self.passed_over:
            listing += f"; beside them lie {', '.join(self.passed_over):.300}"
        return listing

    @property
    def without_index(self) -> list[Column]:
        headed = any(column.heading for column in self.columns[1:])
        if headed and self.columns[0].name in ("", "index", "unnamed:_0"):
            return list(self.columns[1:])
        return list(self.columns)

    def title(self, column: Column) -> str:
        """Return what a report calls the column."""
        if column.heading:
            return column.full_heading
        number = next(k for k, other in enumerate(self.columns, start=1) if other is column)
        return f"column {number}"

    def matches(self, label: Label) -> list[Column]:
        """Return every column that answers to the label."""
        if isinstance(label, int):
            return [self.columns[label - 1]] if 1 <= label <= len(self.columns) else []
        name = plain_name(label)
        # An array's columns may also be written as Python would.
        if indexed := re.fullmatch(r"(.+)\[(?::, ?)?(\d+)\]", label):
            name = f"{plain_name(indexed[1])}_{int(indexed[2]) + 1}"
        return (
            [column for column in self.columns if column.heading == label]
            or [column for column in self.columns if column.name == name]
            or [column for column in self.columns if plain_name(column.full_heading) == name]
            or [column for column in self.columns if re.sub("^[#%]_?", "", column.name) == name]
        )

    def find(self, *labels: Label) -> Column | None:
        """Return the column for the first label that has one. Settings come after all others."""
        candidates = [(label, self.matches(label)) for label in labels]
        for settings in (False, True):
            for label, matches in candidates:
                columns = [column for column in matches if column.is_setting == settings]
                if len(columns) > 1:
                    raise self.repeated(label, columns)
                if columns:
                    return columns[0]
        return None

    def repeated(self, label: Label, columns: Sequence[Column]) -> InputError:
        """Return the error for several columns of one name."""
        cure = "Remove or rename one"
        if len({column.owner for column in columns}) > 1:
            cure = f"Name one in full: {' or '.join(column.full_heading for column in columns)}"
        return InputError("", f"two columns of {self.source} are called {label}", cure)

    def get(self, label: Label, key: str) -> Column:
        if (column := self.find(label)) is None:
            raise InputError(
                key, f"{self.source} has no column {label!r}", f"Its columns are: {self.listing}"
            )
        return column

    def needs_met(self, needs: Needs) -> int:
        """Return for how many of the needs it has a column."""
        return sum(any(map(self.matches, labels)) for labels in needs)

    def complete(self, columns: Sequence[Column]) -> tuple[np.ndarray, tuple[str, ...]]:
        """Return their numbers over (column, row) in the rows that have them all, and notes."""
        values = np.array([column.numbers() for column in columns])
        gaps = np.isnan(values)
        lacking = dict.fromkeys(
            column.heading or "a column"
            for column, own_gaps in zip(columns, gaps, strict=True)
            if own_gaps.any()
        )
        skipped = gaps.any(axis=0)
        notes = self.skipping(skipped, f"no value for {' or '.join(lacking)}")
        return values[:, ~skipped], (*self.notes, *notes)

    def skipping(self, skipped: np.ndarray, why: str) -> list[str]:
        """Return a note on the skipped rows, if there are any."""
        if not (count := int(skipped.sum())):
            return []
        return [
            f"Skipped {count:,} of the {len(skipped):,} rows of {Path(self.source).name}, with "
            f"{why} ({some_rows(self.rows[skipped].tolist())})."
        ]
