"""Finished batches on disk: one file each, written atomically and checked when read."""

import re
import zipfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from nfjax.engine.batches import Batch
from nfjax.errors import InputError
from nfjax.runs.store import replacing

BATCH_FORMAT = 1


@dataclass
class Ledger:
    """What the archives of one command held."""

    reused: int = 0  # trials
    damaged: list[Path] = field(default_factory=list)


@dataclass
class FolderArchive:
    folder: Path
    ledger: Ledger = field(default_factory=Ledger)

    def path(self, first: int, end: int) -> Path:
        return self.folder / f"{first}-{end}.npz"

    def spans(self) -> list[tuple[int, int]]:
        matches = (
            re.fullmatch(r"(\d+)-(\d+)\.npz", path.name) for path in self.folder.glob("*.npz")
        )
        spans = [(int(match[1]), int(match[2])) for match in matches if match]
        return [(first, end) for first, end in spans if first < end]

    def load(self, first: int, end: int) -> Batch | None:
        path = self.path(first, end)
        try:
            # A zip file has a checksum for each array.
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                arrays = dict(stored)
            version = int(arrays["format_version"])
            batch = Batch.unflatten(arrays) if version <= BATCH_FORMAT else None
        except (
            OSError,
            ValueError,
            KeyError,
            EOFError,
            TypeError,
            RuntimeError,
            zipfile.BadZipFile,
        ):
            version, batch = BATCH_FORMAT, None
        if version > BATCH_FORMAT:
            raise InputError("--out", f"{path} is from a newer nfjax", "Upgrade nfjax")
        if batch is None or (batch.first, batch.end) != (first, end):
            self.ledger.damaged.append(path)
            return None
        self.ledger.reused += batch.trials
        return batch

    def save(self, batch: Batch) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        with replacing(self.path(batch.first, batch.end)) as partial, partial.open("wb") as file:
            np.savez(file, allow_pickle=False, format_version=BATCH_FORMAT, **batch.flatten())

    def replace_all(self, whole: Batch) -> None:
        """One file for all of them. It stays, so that the run can be extended."""
        inside = {one for one in self.spans() if one[1] <= whole.end}
        if inside != {(whole.first, whole.end)}:
            self.save(whole)
        for span in inside - {(whole.first, whole.end)}:
            self.path(*span).unlink(missing_ok=True)
        for leftover in self.folder.glob(".*.partial"):
            leftover.unlink(missing_ok=True)
