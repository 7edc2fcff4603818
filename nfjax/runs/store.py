"""The output folder, and results.nc within it."""

import os
import tempfile
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import xarray as xr

from nfjax.config.load import Config
from nfjax.errors import InputError

RESULTS = "results.nc"
# These never change a trial.
_PLACEMENT = ("block", "workers", "device")


def default_folder(name: str, config: Config) -> Path:
    """results/NAME, or the first of NAME-2, NAME-3, ... that holds no other experiment."""
    names = (name if number == 1 else f"{name}-{number}" for number in count(1))
    return next(path for one in names if not _would_lose(path := Path("results", one), config))


def claim_folder(folder: Path, config: Config, overwrite: bool) -> None:
    """Make sure, before a long run, that its results can be saved and will destroy none."""
    if not overwrite and _would_lose(folder, config):
        raise InputError(
            "--out",
            f"{folder / RESULTS} holds results of a different config, or of more trials",
            "Choose another folder, or add --overwrite",
        )
    make_folder(folder)


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            "--out", f"cannot write to {folder} ({error.strerror})", "Choose another folder"
        ) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Write beside the target and rename, so that an old file is never left half replaced."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        with partial.open("r+b") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def save(data: xr.Dataset | xr.DataTree, path: Path) -> None:
    with replacing(path) as partial:
        data.to_netcdf(partial, engine="h5netcdf")


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def _would_lose(folder: Path, config: Config) -> bool:
    if not os.path.exists(folder / RESULTS):
        return False
    try:
        with xr.open_dataset(folder / RESULTS, engine="h5netcdf") as stored:
            old, old_trials = _identity(stored.attrs["config"])
    except (OSError, KeyError, ValueError):
        return True
    new, trials = _identity(config.to_toml())
    counted = all(isinstance(one, int | float) for one in (trials, old_trials))
    return old != new or (trials < old_trials if counted else trials != old_trials)


def _identity(resolved: str) -> tuple[dict[str, Any], Any]:
    document = tomllib.loads(resolved)
    for key in _PLACEMENT:
        document["run"].pop(key, None)
    return document, document["run"].pop("trials")
