"""The record of what a fit made of its data: which columns it used, and each row's fate."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nfjax.config.tables.columns import Column, Columns


class Usage:
    """Rows are dropped only through `skip`, so that none goes uncounted.

    Attributes:
        kept: Whether each row of the table is still in use.
        columns: For each role, the title of its column, or a list of titles.
        notes: Sentences on the file and on the skipped rows.
    """

    def __init__(self, table: Columns) -> None:
        self.table = table
        self.kept = np.ones(len(table.rows), bool)
        self.columns: dict[str, str | list[str]] = {}
        self.notes = list(table.notes)
        self._skipped: dict[str, list[int]] = {}

    def use(self, roles: Mapping[str, Column]) -> None:
        """Record the column that plays each role."""
        self.columns |= {role: self.table.title(column) for role, column in roles.items()}

    def use_several(self, role: str, columns: Sequence[Column]) -> None:
        """Record the columns that share a role, if there are any."""
        if columns:
            self.columns[role] = [self.table.title(column) for column in columns]

    def skip(self, rows: np.ndarray, reason: str, remark: str | None = "") -> None:
        """Drop these rows. The note on them ends in the remark, and without one there is none."""
        rows = rows & self.kept
        if not rows.any():
            return
        self.kept = self.kept & ~rows
        self._skipped.setdefault(reason, []).extend(self.table.rows[rows].tolist())
        if remark is not None:
            self.notes += self.table.skipping(rows, reason + remark)

    def skip_gaps(self, column: Column, gaps: np.ndarray) -> None:
        """Drop the rows in which this column has no value."""
        self.skip(gaps, f"a missing value for {self.table.title(column)}")

    @property
    def skipped(self) -> int:
        return int((~self.kept).sum())

    @property
    def rows(self) -> dict[str, Any]:
        """The account of all rows, as `Fit.rows` has it."""
        not_data = dict(self.table.not_data)
        return {
            "total": len(self.table.rows) + sum(map(len, not_data.values())),
            "used": int(self.kept.sum()),
            "skipped": dict(self._skipped),
            "not_data": not_data,
        }
