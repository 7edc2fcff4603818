"""Results as an xarray dataset: the layout of results.nc."""

import platform
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from importlib.metadata import version
from typing import TypeVar

import numpy as np
import xarray as xr

from nfjax.engine.autodiff.tangent import slopes_of
from nfjax.engine.ensemble.batches import Batch
from nfjax.engine.ensemble.recorder import example_records
from nfjax.engine.settings import Run
from nfjax.observe.pairs import PAIRS, covariances
from nfjax.observe.quantity import Quantity
from nfjax.observe.time_averages import Motion, fit_motion
from nfjax.studies.axes import flat
from nfjax.studies.job import Axes, Experiment, describe

FORMAT_VERSION = 1
Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)
SERIES = ("time", "track")
_PER_POINT = ("engine_path", "engine_reason", "device", "precision", "trials_made_by", "step_check")


def written(
    quantity: Quantity, ensemble: Batch, kept: bool = False, wrt: Sequence[str] = ()
) -> xr.Dataset:
    """Any quantity's statistics, with its `kept` trials and its derivatives by `wrt`."""
    moments, data = ensemble.statistics(quantity.key), xr.Dataset(coords=quantity.dims)

    def put(
        name: str, values: np.ndarray, before: tuple[str, ...] = (), after: tuple[str, ...] = ()
    ) -> None:
        rows = len(before) + 1
        values = values.reshape(*values.shape[:rows], *quantity.shape, *values.shape[rows + 1 :])
        whole = xr.Variable((*before, "time", *quantity.dims, *after), values)
        data[name] = (
            whole.isel(time=quantity.kept_record)
            if before and quantity.kept_record is not None
            else whole
        )

    for statistic in ("mean", "variance"):
        for end in ("", "_se") if (name := getattr(quantity, statistic)) else ():
            put(f"{name}{end}", getattr(moments, statistic + end))
    if quantity.period and quantity.mean and not quantity.unwrapped:
        data[quantity.mean].attrs["period"] = quantity.period
    if quantity.covariance:
        others = {f"other_{dim}": labels for dim, labels in quantity.dims.items()}
        for end, values in zip(
            ("", "_se"), covariances(ensemble.moments[PAIRS + quantity.key]), strict=True
        ):
            shaped = values.reshape(-1, *quantity.shape, *quantity.shape)
            data[quantity.covariance + end] = ("time", *quantity.dims, *others), shaped
        data.coords.update(others)
    if kept and quantity.kept:
        put(quantity.kept, ensemble.paths(quantity.key), before=("trial",))
    if wrt and quantity.smooth:
        for name, values in slopes_of(quantity, ensemble).items():
            put(name, values, after=("wrt",))
    return data


def statistics(ensemble: Batch, experiment: Experiment, wrt: Sequence[str] = ()) -> xr.Dataset:
    run, alive = experiment.run, ensemble.displacement.count
    data = xr.Dataset(coords={"time": run.times} | ({"wrt": list(wrt)} if wrt else {}))
    for quantity in experiment.quantities:
        data.update(written(quantity, ensemble, bool(run.keep_paths), wrt))
    lost = {"dead": ensemble.trials - alive - ensemble.diverged, "diverged": ensemble.diverged}
    data.update(
        {f"trials_{name}": (SERIES, one) for name, one in ({"alive": alive} | lost).items()}
    )
    if run.keep_paths:
        data.coords["trial"] = np.arange(run.keep_paths)
    if run.keep_paths and experiment.track.has_positions:
        data["initial_position"] = ("trial", "track"), ensemble.origins
    data = experiment.track.derived(experiment.model, ensemble, data)
    for prefix in ("", "bump_") if run.bootstrap else ():
        if f"{prefix}displacement" in data:
            data.update(_time_averages(data[f"{prefix}displacement"], run, f"{prefix}fitted_"))
    return data


def _time_averages(paths: xr.DataArray, run: Run, prefix: str) -> dict[str, xr.DataArray]:
    evenly_spaced = paths.isel(time=slice(run.steps // run.stride + 1))
    fitted = xr.apply_ufunc(
        partial(fit_motion, interval=run.stride * run.dt, resamples=run.bootstrap, seed=run.seed),
        evenly_spaced,
        input_core_dims=[["trial", "time"]],
        output_core_dims=[[]] * len(Motion._fields),
        vectorize=True,
    )
    return {prefix + name: one for name, one in zip(Motion._fields, fitted, strict=True)}


def fields(ensemble: Batch, experiment: Experiment, *, with_example: bool) -> xr.Dataset:
    """Whole fields. A point's position is `x` plus the window's offset, which is 0 on a ring."""
    run, model = experiment.run, experiment.model
    places = model.domain.labels
    # With items, on a torus or where only some are followed, the tracks are not the layers.
    by_layer = experiment.tracks != model.names
    data, rows = xr.Dataset(), {"field": "layer" if by_layer else "track"}
    if names := list(model.variable_names):
        rows["variable"], data.coords["local"] = "local", names

    if run.keep_fields:
        for name, row in rows.items():
            dims, label = (
                ("field_trial", "time", row, *places),
                name.replace("variable", "local_field"),
            )
            data[label] = dims, model.domain.unfold(ensemble.snapshots(name))
        data["field_window"] = ("field_trial", "time"), ensemble.snapshots("window")
        if experiment.track.has_positions:
            data["field_position"] = ("field_trial", *SERIES), ensemble.snapshots("position")
        data.coords.update({"field_trial": np.arange(run.keep_fields), **places})
    if with_example:
        example, marked = ensemble.example, {f"example_{k}": one for k, one in places.items()}
        data["example_field"] = (
            ("example_time", rows["field"], *marked),
            model.domain.unfold(example["field"]),
        )
        data["example_window"] = "example_time", example["window"]
        position = np.where(experiment.track.has_positions, example["position"], np.nan)
        data["example_position"] = ("example_time", "track"), position
        data.coords.update({"example_time": run.times[example_records(run)], **marked})
    return data.assign_coords({"layer": list(model.names)} if by_layer else {})


def axis_labels(parts: Sequence[xr.Dataset], names: Iterable[str]) -> list[str]:
    """What results call swept parameters, of which one may be named like a result."""
    taken = {name for part in parts for name in (*part.variables, *part.dims)}
    return [f"{name}_swept" if name in taken else name for name in names]


def stack(parts: Sequence[xr.Dataset], axes: Mapping[str, Sequence[float | str]]) -> xr.Dataset:
    """One dataset from one a sweep point. Where points differ in their times, gaps hold NaN."""
    stacked, labels = list(parts), axis_labels(parts, axes)
    for name, values in reversed(list(zip(labels, axes.values(), strict=True))):
        stacked = [
            xr.concat(
                stacked[start : start + len(values)],
                xr.Variable(name, np.asarray(values)),
                data_vars="all",
                join="outer",
                combine_attrs="drop_conflicts",
            )
            for start in range(0, len(stacked), len(values))
        ]
    if "track" not in stacked[0].dims:
        return stacked[0]
    # A join sorts unequal labels as text, which puts item 10 before item 2.
    tracks = dict.fromkeys(name for part in parts for name in part["track"].values)
    return stacked[0].reindex(track=list(tracks))


def assemble(parts: Sequence[xr.Dataset], axes: Axes) -> xr.Dataset:
    pictured = [name for name in parts[0].variables if str(name).startswith("example_")]
    data = stack([part.drop_vars(pictured, errors="ignore") for part in parts], axes)
    pictures = parts[0][pictured]
    pictures = pictures.reindex(track=data["track"]) if pictured else pictures
    data = data.merge(pictures, join="exact", compat="override")
    if pictured and axes:
        # A selection from the sweep keeps the example, even if it leaves out this point.
        data["example_field"].attrs["point"] = describe({k: one[0] for k, one in axes.items()})
    data.attrs = {"format_version": FORMAT_VERSION, "versions": versions()}
    if measured := parts[0].attrs["measured"]:
        data.attrs["measured"] = measured
    if said := [part.attrs["estimator"] for part in parts if part.attrs["estimator"]]:
        data.attrs["estimator"] = "\n".join(dict.fromkeys(said))
    for key in _PER_POINT:
        data.attrs[key] = "; ".join(dict.fromkeys(part.attrs[key] for part in parts))
    return data


def versions() -> str:
    packages = ("nfjax", "jax", "jaxlib", "equinox", "numpy", "scipy")
    listed = [f"{name} {version(name)}" for name in packages]
    return ", ".join([*listed, f"python {platform.python_version()}"])


def swept_names(data: xr.Dataset) -> list[str]:
    return [str(name) for name in data["trials_alive"].dims if name not in SERIES]


def each_point(data: xr.Dataset) -> list[tuple[str, xr.Dataset]]:
    """Every sweep point's description, and its results at the times it recorded."""
    names, found = swept_names(data), []
    for index in np.ndindex(*(data.sizes[name] for name in names)):
        point = data.isel(dict(zip(names, index, strict=True)))
        present = point["trials_alive"].notnull()
        point = point.isel(time=present.any("track").values, track=present.any("time").values)
        found.append((describe({name: float(point[name]) for name in names}), point))
    return found


def at_end(data: xr.Dataset, values: Labelled) -> Labelled:
    """`values` at each sweep point's last record."""
    last = data["time"].where(data["trials_alive"].notnull().any("track")).idxmax("time")
    return values.sel(time=last).drop_vars("time")


def track_label(name: object) -> str:
    return str(name) if re.fullmatch(r"item \d+", str(name)) else f"layer {name}"


def losses(data: xr.Dataset) -> list[str]:
    """A sentence for each track that lost trials."""
    notes, data = [], flat(data)
    for label, point in each_point(data):
        for track in point["track"].values:
            one = point.sel(track=track)
            alive, dead, diverged = (
                int(one[f"trials_{name}"][-1]) for name in ("alive", "dead", "diverged")
            )
            subject = f"Track '{track}'" + (f" at {label}" if label else "")
            if "displacement_mean" not in data:
                where = f"At {label}, " if label else ""
                notes += [
                    f"{where}{diverged:,} of {alive + diverged:,} trials diverged. Each time's "
                    "statistics cover only the others."
                ] * bool(diverged)
            elif one["trials_alive"][0] == 0:
                notes.append(
                    f"{subject} has no pattern to follow at t = 0, so it has no statistics. "
                    "Check its initial state, run.settle, track.kind and track.bumps. A cue must "
                    "start before t = 0."
                )
            elif dead or diverged:
                notes.append(
                    f"{subject}: {dead:,} of {alive + dead + diverged:,} trials died and "
                    f"{diverged:,} diverged. Each time's statistics cover only the trials still "
                    "alive then."
                )
    has_events = any(name.endswith("_reached") for name in measured(data))
    if has_events and notes and data["trials_diverged"].max() > 0:
        notes[-1] += " An event that a trial reached before it diverged still counts."
    return notes


def measured(data: xr.Dataset) -> list[str]:
    """The names of the means of what users have asked to measure."""
    return str(data.attrs.get("measured", "")).split()
