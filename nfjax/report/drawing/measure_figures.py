"""Panels of any result with a standard error: time courses, profiles, spectra and survival."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from nfjax.report.drawing.curves import draw_curves, legend_of_curves
from nfjax.report.drawing.sheet import Named, Panel
from nfjax.report.drawing.style import literal
from nfjax.studies.dataset import at_end, each_point, measured, swept_names, track_label
from nfjax.studies.job import describe

MAX_PANELS = 12
# Along these, a result has a curve for each label. Along any other it is a profile.
_LISTED = {"track", "layer", "bump", "stimulus", "wrt"}


def result_panels(data: xr.Dataset) -> Named:
    """By each result's name, and in a sweep also by final_NAME, against the swept parameter."""
    named, swept = Named(), swept_names(data)
    for name in (str(one) for one in data.data_vars if f"{one}_se" in data):
        if "time" not in data[name].dims or name.startswith("theory_"):
            continue
        label, spatial = _label(name), set(data[name].dims) - {"time", *swept, *_LISTED}
        if not spatial:
            named[name] = [course(data, name)]
            named |= {f"final_{name}": [final(data, name)]} if swept else {}
        elif len(spatial) == 1:
            ends = at_end(data, _with_errors(data, name))
            named[name] = [partial(_curves, ends, name, str(*spatial), f"final {label}")]
        elif len(spatial) == 2 and not _LISTED & set(data[name].dims):
            named[name] = [partial(_image, data, name, f"final {label}")]
    return named


def measure_panels(data: xr.Dataset, results: Named) -> Named:
    """By each measure's or event's own name."""
    named = Named()
    for name in filter(results.__contains__, measured(data)):
        own = name.removesuffix("_mean")
        if own == name:
            own = name.removesuffix("_reached")
            waiting = _with_errors(data, name).assign({name: 1 - data[name]})
            named[own] = [partial(_curves, waiting, name, "time", f"share before {own}")]
        elif f"{own.removesuffix('_time')}_reached" not in data:
            named[own] = results[name]
    return named


def measures_overview(data: xr.Dataset) -> list[Panel]:
    results = result_panels(data)
    named = results | measure_panels(data, results)
    wanted = []
    for name in measured(data):
        own = name.removesuffix("_mean" if name.endswith("_mean") else "_reached")
        wanted += [own, f"{own}_covariance", f"final_{name}"]
    return [panel for name in wanted for panel in named.get(name, ())][:MAX_PANELS]


def course(data: xr.Dataset, name: str) -> Panel:
    return partial(_curves, _with_errors(data, name), name, "time", _label(name))


def final(data: xr.Dataset, name: str) -> Panel:
    """Against the first swept parameter."""
    first = swept_names(data)[0]
    ends = at_end(data, _with_errors(data, name)).sortby(first)
    return partial(_curves, ends, name, first, f"final {_label(name)}", marker="o")


def _label(name: str) -> str:
    subject, _, statistic = name.rpartition("_")
    usual = statistic in ("mean", "variance", "covariance")
    return (f"{statistic} of {subject}" if usual else name).replace("_", " ")


def _with_errors(data: xr.Dataset, name: str) -> xr.Dataset:
    return data[[one for one in (name, f"{name}_se", f"theory_{name}") if one in data]]


def _curves(
    values: xr.Dataset, name: str, along: str, label: str, axes: Axes, marker: str = ""
) -> None:
    others, curves = [str(dim) for dim in values[name].dims if dim != along], []
    for index in np.ndindex(*(values.sizes[dim] for dim in others)):
        curve = values.isel(dict(zip(others, index, strict=True)))
        at = {dim: curve[dim].item() for dim in others}
        track = at.pop("track", None)
        told_apart = track is not None and (values.sizes["track"] > 1 or not at)
        words = filter(None, (told_apart and track_label(track), describe(at)))
        # Sweep points with different times or grids leave gaps in each other's.
        if (curve := curve.dropna(along, how="all")).sizes[along]:
            curves.append((", ".join(map(str, words)), _without_jumps(curve, name)))
    draw_curves(axes, curves, name, along, marker)
    axes.set(xlabel=literal(along), ylabel=literal(label))
    if along == "harmonic" and all((one[name] > 0).all() for _, one in curves):
        axes.set_yscale("log")
    legend_of_curves(axes)


def _without_jumps(curve: xr.Dataset, name: str) -> xr.Dataset:
    """Return a curve with the mean of an angle carried on across its seam."""
    if not (period := curve[name].attrs.get("period")):
        return curve
    values = curve[name].values.copy()
    known = np.isfinite(values)
    values[known] = np.unwrap(values[known], period=period)
    return curve.assign({name: curve[name].copy(data=values)})


def _image(data: xr.Dataset, name: str, label: str, axes: Axes) -> None:
    where, point = each_point(data)[0]
    first, second = (values := point[name].isel(time=-1)).dims
    mesh = axes.pcolormesh(values[first], values[second], values.T, rasterized=True)
    axes.set(xlabel=literal(first), ylabel=literal(str(second).replace("_", " ")))
    axes.set_title(literal(where), fontsize=10)
    axes.figure.colorbar(mesh, ax=axes, label=literal(label))
