"""Output folders: making and locking them, and writing files that are never half replaced."""

import os
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import xarray as xr
from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from nfjax._core.errors import InputError

RESULTS = "results.nc"
SHORTEST_WAIT_SECONDS = 0.2


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            "--out", f"cannot write to {folder} ({error.strerror})", "Choose another folder"
        ) from None


def _has_flock(folder: Path) -> bool:
    """Tell whether files in the folder can be locked, by trying it on one that nobody else has.

    Lustre and NFS may refuse with ENOSYS, ENOLCK, EOPNOTSUPP, the kernel's own 524, or others.
    """
    if sys.platform == "win32":  # Windows has locks of its own.
        return True
    import fcntl

    with tempfile.NamedTemporaryFile(dir=folder, prefix=".") as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


@contextmanager
def locked(folder: Path, name: str = "run", wait: float = 0) -> Iterator[None]:
    """Hold the folder's lock of this name, or raise InputError after `wait` seconds.

    With flock, the system releases the lock when its process dies. Without it, the lock is a marker
    file that exists only while it is held.
    """
    make_folder(folder)
    marker = folder / f".{name}.lock.held"
    locks: list[BaseFileLock] = []
    if _has_flock(folder):
        locks.append(FileLock(folder / f".{name}.lock"))
    if not locks or marker.exists():  # Another machine may lack flock in the same folder.
        locks.append(SoftFileLock(marker))
    with ExitStack() as held:
        try:
            for lock in locks:
                # A dead process's marker is removed by one attempt, and taken by the next.
                held.enter_context(lock.acquire(timeout=max(wait, SHORTEST_WAIT_SECONDS)))
        except Timeout:
            cure = "Wait for it, or choose another folder"
            if marker.exists():
                cure += f". If that run was killed, make sure that it has ended and delete {marker}"
            raise InputError("--out", f"another nfjax is at work in {folder}", cure) from None
        except OSError as error:
            cause = f"cannot lock {folder} ({error.strerror})"
            raise InputError("--out", cause, "Try again, or choose another folder") from None
        yield


def lock_names(folder: Path, prefix: str) -> set[str]:
    """Return the names of those locks in the folder which begin so, and may be held."""
    return {path.name.split(".")[1] for path in folder.glob(f".{prefix}*.lock*")}


@contextmanager
def replacing(path: Path, suffix: str = "") -> Iterator[Path]:
    """Write beside the target and rename. `suffix` is for writers that go by it."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial{suffix}")
    try:
        yield partial
        with partial.open("r+b") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def save(data: xr.Dataset | xr.DataTree, path: Path) -> None:
    # Made in memory first, because the HDF5 library can crash when its disk fills up.
    content = data.to_netcdf(engine="h5netcdf")
    with replacing(path) as partial:
        partial.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")
