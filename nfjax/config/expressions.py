"""Formulas in figure files. Their values are labelled arrays, which broadcast by dimension."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from nfjax.config.formula import CONSTANTS, Operation, names_in, parse, value_of
from nfjax.errors import InputError, suggest


def _selector(function: Callable[..., Any], arguments: int = 1) -> Operation:
    return Operation(lambda _, *values: function(*values), arguments)


_SELECTORS = (
    ("layer", _selector(lambda values, k: values.isel(track=int(k) - 1, drop=True), 2)),
    ("at", _selector(lambda values, t: values.sel(time=t, drop=True), 2)),
    ("final", _selector(lambda values: values.isel(time=-1, drop=True))),
    ("var", _selector(lambda values: values.var("trial", ddof=1))),
    ("finite", _selector(np.isfinite)),
)


class _Labelled:
    """NumPy, except that `where` keeps labels."""

    where = staticmethod(xr.where)

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)


def check_syntax(source: float | str) -> None:
    if isinstance(source, str):
        parse(source, _SELECTORS)


def compute(source: float | str, scope: Mapping[str, Any]) -> xr.DataArray:
    node = parse(source, _SELECTORS) if isinstance(source, str) else float(source)
    for name in sorted(names_in(node) - {*scope, *CONSTANTS}):
        raise InputError("", f"the name '{name}' is not known here", suggest(name, scope))
    try:
        with np.errstate(all="ignore"):
            return xr.DataArray(value_of(node, {**CONSTANTS, **scope}, _Labelled())).astype(float)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            "",
            f"cannot compute '{source}' ({str(error).splitlines()[0]})",
            "Use layer, at, final and var only on values with that track, time or trial",
        ) from None
