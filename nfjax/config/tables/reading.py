"""Choosing the reader for a file."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from nfjax._core.errors import InputError
from nfjax.config.tables.arrays import from_arrays
from nfjax.config.tables.columns import Columns, Needs
from nfjax.config.tables.delimited import read_delimited
from nfjax.config.tables.entries import Entry, Fields, check_size, entries_of
from nfjax.config.tables.matlab import read_matlab
from nfjax.config.tables.r_files import read_r
from nfjax.config.tables.workbooks import read_workbook


def read_numpy(path: Path) -> Fields:
    contents = np.load(path, mmap_mode="r", allow_pickle=False)
    if not isinstance(contents, np.ndarray):
        with contents:
            check_size(sum(member.file_size for member in contents.zip.infolist()))
            return [(name, _by_field(array)) for name, array in contents.items()]
    check_size(contents.nbytes)
    return [("", _by_field(np.array(contents)))]


def _by_field(array: np.ndarray) -> np.ndarray | dict[str, np.ndarray]:
    return {name: array[name] for name in array.dtype.names} if array.dtype.names else array


ARRAY_READERS = {
    **dict.fromkeys((".npy", ".npz"), read_numpy),
    ".mat": read_matlab,
    **dict.fromkeys((".rds", ".rda", ".rdata"), read_r),
}
SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", *ARRAY_READERS)
UNREADABLE = {
    ".xls": "an old Excel",
    ".ods": "an OpenDocument",
    ".numbers": "a Numbers",
    ".parquet": "a Parquet",
    ".feather": "a Feather",
    ".sav": "an SPSS",
    ".dta": "a Stata",
    ".json": "a JSON",
    ".nwb": "an NWB",
    **dict.fromkeys((".h5", ".hdf5", ".nc"), "an HDF5"),
    **dict.fromkeys((".pkl", ".pickle", ".psydat"), "a pickle"),
    **dict.fromkeys((".zip", ".gz"), "a compressed"),
}
SAVE_AS = "Save it as CSV, .xlsx, .mat, .rds, .npy or .npz"
# A DataFrame, or a dict of arrays.
Data = Mapping[str, Any] | Any


@contextmanager
def _reading(path: Path) -> Iterator[str]:
    """Gives the suffix. Each library has its own errors for a file that it cannot read."""
    if kind := UNREADABLE.get(suffix := path.suffix.casefold()):
        raise InputError("", f"{path} is {kind} file, which nfjax does not read", SAVE_AS)
    try:
        yield suffix
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            "", f"cannot read {path} ({error.strerror or error})", "Check the path and the file"
        ) from None
    except Exception as error:
        raise InputError("", f"cannot read {path} as {suffix} ({error})", SAVE_AS) from None


def read_arrays(path: Path) -> list[Entry] | None:
    """Return the file's arrays, or None if it is a file of cells."""
    with _reading(path) as suffix:
        return list(entries_of(ARRAY_READERS[suffix](path))) if suffix in ARRAY_READERS else None


def read_columns(data: Path | Data, needs: Needs = ()) -> Columns:
    """Return the table. Where there are several, the columns that are needed choose one."""
    if not isinstance(data, str | os.PathLike):
        if not hasattr(data, "items"):
            raise InputError(
                "", f"it is a {type(data).__name__}", "Give a path, a DataFrame or a dict of arrays"
            )
        if "trials_alive" in getattr(data, "data_vars", ()):
            raise InputError(
                "",
                "it is a run's results, and not a table",
                "Give a dict of time, variance and se, from one track's displacement_variance and "
                "displacement_variance_se",
            )
        return from_arrays("the data", list(entries_of(data.items())), needs)
    if (arrays := read_arrays(path := Path(data))) is not None:
        return from_arrays(str(path), arrays, needs)
    with _reading(path) as suffix:
        return read_workbook(path, needs) if suffix in (".xlsx", ".xlsm") else read_delimited(path)
