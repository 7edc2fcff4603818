"""On a torus each layer is run as two tracks. Stored results have the dimension `axis` instead."""

from typing import Any

import xarray as xr

AXES = ("x", "y")


def by_axis(data: xr.Dataset) -> xr.Dataset:
    """What runs over `layer` comes to run over `track`, as it does in one dimension."""
    names = data["layer"].values

    def unfolded(values: Any) -> xr.Variable:
        one = values.variable
        if "track" not in one.dims:
            return xr.Variable(["track" if dim == "layer" else dim for dim in one.dims], one.data)
        at = one.dims.index("track")
        shape = (*one.shape[:at], len(names), 2, *one.shape[at + 1 :])
        return xr.Variable(
            (*one.dims[: at + 1], "axis", *one.dims[at + 1 :]), one.data.reshape(shape)
        )

    coordinates = {k: one for k, one in data.coords.items() if k not in ("track", "layer")}
    variables = {name: unfolded(one) for name, one in data.data_vars.items()}
    return xr.Dataset(variables, coordinates | {"track": names, "axis": list(AXES)}, data.attrs)


def flat(data: xr.Dataset) -> xr.Dataset:
    """The other way, which lets tables and figures treat all domains alike."""
    if "axis" not in data.dims:
        return data
    names = data["track"].values

    def folded(values: Any) -> xr.Variable:
        one = values.variable
        if "axis" not in one.dims:
            return xr.Variable(["layer" if dim == "track" else dim for dim in one.dims], one.data)
        at = one.dims.index("axis")
        shape = (*one.shape[: at - 1], 2 * len(names), *one.shape[at + 1 :])
        return xr.Variable(one.dims[:at] + one.dims[at + 1 :], one.data.reshape(shape))

    coordinates = {k: one for k, one in data.coords.items() if k not in ("track", "axis")}
    coordinates |= {"layer": names, "track": [f"{name} {axis}" for name in names for axis in AXES]}  # type: ignore[dict-item]
    variables = {name: folded(one) for name, one in data.data_vars.items()}
    return xr.Dataset(variables, coordinates, data.attrs)
