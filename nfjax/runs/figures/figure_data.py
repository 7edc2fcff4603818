"""Running the studies of a figure file."""

from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import as_completed
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from nfjax._core.errors import InputError, located
from nfjax._core.stopping import StoppablePool, check_stop
from nfjax.config.curves import along
from nfjax.config.figure_files import FigureFile, StudyTable
from nfjax.config.files import Document
from nfjax.config.formulas.expressions import Named, compute
from nfjax.config.load import Config, experiment_at, parameters_at, sweep_axes
from nfjax.engine.ensemble.runner import Progress
from nfjax.runs.figures.controls import controlled
from nfjax.runs.figures.saved_study import SavedStudy
from nfjax.studies.cautions import foreseen, gathered
from nfjax.studies.dataset import stack
from nfjax.studies.job import Job, make_job, sweep_points
from nfjax.studies.kinds import KINDS
from nfjax.studies.kinds.ensemble import short_results
from nfjax.studies.kinds.kind import Study
from nfjax.theory.papers import FORMS
from nfjax.theory.steady.pattern import NoTheory


@dataclass(frozen=True)
class FigureData:
    studies: dict[str, xr.Dataset]
    # What formulas may name: parameters, STUDY_variable, and the values in [let].
    scope: Named
    reused: int = 0  # studies that an earlier run had finished
    controls: tuple["FigureData", ...] = ()  # if they were asked for, one for each of the figure's


def points_of(
    config: Config, cases: Mapping[str, Document]
) -> tuple[dict[str, list[Any]], list[Document]]:
    """The axes, with the cases first, and each point's changes to the config."""
    axes = sweep_axes(config)
    changes = [{**case, **point} for case in cases.values() or [{}] for point in sweep_points(axes)]
    return ({"case": list(cases)} if cases else {}) | axes, changes


def run_figures(
    figures: Sequence[FigureFile],
    progress: Callable[[FigureFile, int], None],
    folder: Path,
    afresh: bool,
    controls: bool = False,
) -> Generator[tuple[FigureFile, FigureData]]:
    """As they finish. Two run at once, so that one can compile while the other computes."""

    def run(figure: FigureFile) -> FigureData:
        versions = [figure, *(controlled(figure, one) for one in figure.table.control * controls)]
        data, *rest = (run_studies(k, partial(progress, figure), folder, afresh) for k in versions)
        return replace(data, controls=tuple(rest))

    _finish_lazy_imports()
    # With both cores taken, BLAS's own threads would only wait for each other.
    with threadpool_limits(1, "blas"), StoppablePool(2) as pool:
        running = {pool.submit(run, one): one for one in figures}
        for done in as_completed(running):
            yield running[done], done.result()


def _finish_lazy_imports() -> None:
    """xarray imports Dask and its file readers at first use, which two threads cannot do at once.

    If one enters by `dask` and the other by `dask.base`, Python hands out a half-made module.
    """
    content = compute("1", {}).to_dataset(name="one").to_netcdf(engine="h5netcdf")
    xr.load_dataset(content, engine="h5netcdf")


def run_studies(
    figure: FigureFile, progress: Progress | None, folder: Path, afresh: bool = False
) -> FigureData:
    """Studies run in order, and each value in [let] is computed as soon as it can be."""
    config = figure.config()
    data, waiting = FigureData({}, dict(config.parameters)), dict(figure.table.let)
    tracks = experiment_at(config, {}).tracks
    with located(file=str(figure.path)):
        _resolve(waiting, data.scope, last=False)
        for name, study in figure.table.study.items():
            with located(within=f"study.{name}"):
                saved = SavedStudy.of(figure, study, data.scope, folder, afresh)
                if (found := saved.load()) is not None:
                    data = replace(data, reused=data.reused + 1)
                else:
                    try:
                        found = _run_study(figure, study, data.scope, tracks, progress, saved)
                    except NoTheory as obstacle:
                        raise InputError(
                            "", f"no theory: {obstacle}", "Change its settings"
                        ) from None
                    saved.keep(found)
            data.studies[name] = found
            data.scope.update({f"{name}_{key}": found[key] for key in found.variables})
            _resolve(waiting, data.scope, last=len(data.studies) == len(figure.table.study))
    return data


def _resolve(waiting: dict[str, float | str], scope: Named, *, last: bool) -> None:
    for name, source in list(waiting.items()):
        try:
            with located(within=f"let.{name}"):
                scope[name] = compute(source, scope)
            del waiting[name]
        except InputError:
            if last:
                raise


def _run_study(
    figure: FigureFile,
    study: StudyTable,
    scope: Named,
    tracks: tuple[str, ...],
    progress: Progress | None,
    saved: SavedStudy,
) -> xr.Dataset:
    if study.kind == "closed-form":
        return _closed_form(study, scope, tracks)
    config = figure.config(study)
    axes, changes = points_of(config, figure.cases(study))
    for key, source in study.derive.items():
        with located(within=f"derive.{key}"):
            values = compute(source, scope)
            for change, labels in zip(changes, product(*axes.values()), strict=True):
                change[key] = _value_at(values, dict(zip(axes, labels, strict=True)))
    parameters, notes = [parameters_at(config, change) for change in changes], []

    @cache
    def job() -> Job:
        numbered = {"point": range(len(changes))}
        points = make_job(
            lambda at: experiment_at(config, changes[int(at["point"])]), numbered
        ).points
        places = (dict(zip(axes, one, strict=True)) for one in product(*axes.values()))
        return Job(
            {},
            tuple(
                replace(one, values=next(places), campaign=saved.campaign(k))
                for k, one in enumerate(points)
            ),
        )

    parts = []
    for index, change in enumerate(changes):
        check_stop()
        given = Study(
            partial(lambda index: job().points[index], index),
            progress,
            partial(along, config, study.parameter, change),
            parameters[index].get(study.parameter, np.nan),
            partial(_passes, config, study, change),
            tuple(sorted(study.limits)),
            study.steps,
            figure.realizations(study),
            figure.quick,
            study.relax,
            {k: float(compute(v, dict(parameters[index]))) for k, v in study.ranges.items()},
        )
        parts.append(KINDS[study.kind].run(given))
    if KINDS[study.kind].ensembles:
        notes = foreseen(job()) + gathered(job(), [part.attrs.get("notes", {}) for part in parts])
    parts = [
        part.assign({name: value for name, value in values.items() if name not in {*axes, *part}})
        for part, values in zip(parts, parameters, strict=True)
    ]
    return stack(parts, axes).assign_attrs(notes="\n".join(notes))


def _value_at(values: xr.DataArray, point: Document) -> float:
    try:
        return float(values.sel({dim: point[str(dim)] for dim in values.dims}))
    except KeyError as missing:
        raise InputError(
            "", f"it has no single value at each point ({missing})", "Sweep both studies alike"
        ) from None


def _passes(config: Config, study: StudyTable, change: Document, value: float) -> bool:
    values = change | {study.parameter: value}
    data = short_results(make_job(lambda _: experiment_at(config, values), {}).points[0], None)
    scope: Named = {
        **parameters_at(config, values),
        **{str(key): data[key] for key in data.variables},
    }
    with located(within="test"):
        return bool((compute(study.test or 0, scope) > 0).all())


def _closed_form(study: StudyTable, scope: Named, tracks: tuple[str, ...]) -> xr.Dataset:
    """The form at each point of its broadcast arguments. Lists become vectors and matrices."""
    sources, structure = jax.tree.flatten(study.arguments)
    arrays = xr.broadcast(*(compute(source, scope) for source in sources))
    dims, shape = arrays[0].dims, arrays[0].shape
    columns = np.stack([one.transpose(*dims).values.ravel() for one in arrays], axis=1)
    # Branches of unequal length are padded with NaN.
    results = {
        index: FORMS[study.form](**jax.tree.unflatten(structure, row.tolist()))
        for index, row in enumerate(columns)
        if np.isfinite(row).all()
    }
    data = xr.Dataset(coords={dim: arrays[0][dim].values for dim in dims})
    for name, sample in next(iter(results.values()), {}).items():
        extra, inner = ([sample[0]], sample[1].shape) if isinstance(sample, tuple) else ([], ())
        values = np.full((len(columns), *inner), np.nan)
        for index, result in results.items():
            values[index] = result[name][1] if extra else result[name]
        data[name] = (*dims, *extra), values.reshape(shape + inner)
    labels = {"track": np.array(tracks), "mode": np.arange(data.sizes.get("mode", 0))}
    return data.assign_coords(
        {dim: one for dim, one in labels.items() if data.sizes.get(dim) == len(one)}
    )
