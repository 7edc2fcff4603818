"""R's files. An .rds holds one object, and an .rda holds any number of them by name."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from nfjax.config.tables.entries import Fields, Frame, Unreadable


def read_r(path: Path) -> Fields:
    """Return the file's objects, with text for factors and gaps for NA."""
    import rdata

    # rdata's own constructors go through pandas, which refuses lists and matrices as columns.
    constructors: Any = {"data.frame": _frame, "factor": _factor, "integer64": _long_integers}
    with warnings.catch_warnings():
        # It warns of each class that has no constructor, such as a tibble's, and reads on.
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_file(path)
        contents = rdata.conversion.convert(
            parsed, constructor_dict=constructors, default_encoding=parsed.extra.encoding or "utf-8"
        )
    return [("", _simplified(contents))]


def _frame(columns: Any, attributes: Mapping[str, Any]) -> Frame:
    if not isinstance(columns, Mapping):
        return Frame([("", column) for column in columns])
    # Going by the names keeps one that comes twice, so that asking for it is refused.
    return Frame([(str(name), columns[name]) for name in attributes["names"]])


def _factor(codes: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    """Return the labels. The codes count the levels from 1, and NA is masked or NaN."""
    labels = np.array([None, *attributes["levels"]], object)
    return labels[np.nan_to_num(np.ma.filled(codes, 0)).astype(int)]


def _long_integers(values: Any, attributes: Mapping[str, Any]) -> np.ndarray:
    """Return integers that the package bit64 has stored in the bits of floats."""
    integers = np.asarray(values, np.float64).view(np.int64)
    return np.ma.masked_equal(integers, np.iinfo(np.int64).min)


def _simplified(value: Any) -> Any:
    if isinstance(value, Frame):
        return Frame([(name, _simplified(column)) for name, column in value.fields])
    if isinstance(value, dict):
        return {name: _simplified(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_simplified(item) for item in value]
    if isinstance(value, xr.DataArray):
        if value.ndim == 2 and value.dims[1] in value.coords:  # a matrix with named columns
            names = map(str, value[value.dims[1]].values)
            return Frame(list(zip(names, value.values.T, strict=True)))
        return value.values
    if value is None or isinstance(value, np.ndarray):
        return value
    return Unreadable("an R object that is not data")
