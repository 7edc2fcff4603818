"""Finished batches on disk: one file each, written atomically and checked when read."""

import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import numpy as np

from nfjax._core.errors import InputError
from nfjax.engine.ensemble.batches import Arrays, Batch
from nfjax.engine.ensemble.provenance import Maker
from nfjax.observe.moments import Moments
from nfjax.runs.store import replacing

BATCH_FORMAT = 1
_UNREADABLE = (OSError, ValueError, KeyError, EOFError, TypeError, RuntimeError, zipfile.BadZipFile)

Read = TypeVar("Read")


@dataclass
class Ledger:
    """What the archives of one command held."""

    reused: int = 0  # trials
    checked: dict[Path, Batch] = field(default_factory=dict)  # read by a merge, and yet to be used


@dataclass
class FolderArchive:
    folder: Path
    ledger: Ledger = field(default_factory=Ledger)
    damages: list[str] = field(default_factory=list)

    def path(self, first: int, end: int) -> Path:
        return self.folder / f"{first}-{end}.npz"

    def spans(self) -> list[tuple[int, int]]:
        matches = (
            re.fullmatch(r"(\d+)-(\d+)\.npz", path.name) for path in self.folder.glob("*.npz")
        )
        spans = [(int(match[1]), int(match[2])) for match in matches if match]
        return [(first, end) for first, end in spans if first < end]

    def _read(self, path: Path, prefix: str, parse: Callable[[Arrays], Read]) -> Read | None:
        try:
            # A zip file has a checksum for each array.
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                if int(stored["format_version"]) <= BATCH_FORMAT:
                    names = (name for name in stored if name.startswith(prefix))
                    return parse({name.removeprefix(prefix): stored[name] for name in names})
        except _UNREADABLE:
            return None
        raise InputError("--out", f"{path} is from a newer nfjax", "Upgrade nfjax")

    def maker(self, first: int, end: int) -> Maker | None:
        return self._read(self.path(first, end), "maker/", Maker.unflatten)

    def design(self, first: int, end: int) -> Arrays | None:
        return self._read(self.path(first, end), "design/", dict)

    def moments(self, first: int, end: int, key: str) -> Moments | None:
        path = self.path(first, end)
        return self._read(path, f"moments/{key}", lambda arrays: Moments(*arrays[""]))

    def has_diverged(self, first: int, end: int) -> bool:
        return bool(self._read(self.path(first, end), "diverged", lambda arrays: arrays[""].any()))

    def _draft(self, first: int) -> Path:
        return self.folder / f"draft-{first}.npz"

    def load_draft(self, first: int) -> Arrays | None:
        return self._read(self._draft(first), "", dict)

    def save_draft(self, first: int, arrays: Arrays) -> None:
        self._write(self._draft(first), arrays)

    def load(self, first: int, end: int) -> Batch | None:
        batch = self.ledger.checked.pop(self.path(first, end), None)
        batch = batch or self._read(self.path(first, end), "", Batch.unflatten)
        if batch is None or (batch.first, batch.end) != (first, end):
            self.damages.append(
                f"{self.path(first, end)} was damaged, so its trials were run again."
            )
            return None
        self.ledger.reused += batch.trials
        return batch

    def discard(self, first: int, end: int) -> None:
        self.path(first, end).unlink(missing_ok=True)

    def _write(self, path: Path, arrays: Arrays) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        with replacing(path) as partial, partial.open("wb") as file:
            np.savez(file, allow_pickle=False, format_version=BATCH_FORMAT, **arrays)

    def save(self, batch: Batch) -> None:
        self._write(self.path(batch.first, batch.end), batch.flatten())
        self._draft(batch.first).unlink(missing_ok=True)

    def replace_all(self, whole: Batch) -> None:
        """One file for all of them. It stays, so that the run can be extended."""
        inside = {one for one in self.spans() if one[1] <= whole.end}
        if inside != {(whole.first, whole.end)}:
            self.save(whole)
        for span in inside - {(whole.first, whole.end)}:
            self.discard(*span)
        for leftover in (*self.folder.glob(".*.partial"), *self.folder.glob("draft-*.npz")):
            leftover.unlink(missing_ok=True)
