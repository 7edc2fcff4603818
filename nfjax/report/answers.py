"""What `nfjax theory` does with a config."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from nfjax._core.errors import InputError, located
from nfjax.config.curves import along, variation_of
from nfjax.config.files import Document
from nfjax.config.load import Config, experiment_at, sweep_axes
from nfjax.observe.trackers.bump import Bump
from nfjax.report import theory_report
from nfjax.report.console import console
from nfjax.studies.gradients.stored_slopes import check_theory_slopes
from nfjax.studies.gradients.theory_slopes import theory_limits
from nfjax.studies.job import describe, sweep_points
from nfjax.theory.predict import predict
from nfjax.theory.steady.continuation import continuation
from nfjax.theory.steady.pattern import NoTheory

PICTURE_SUFFIXES = (".png", ".pdf", ".svg")


def show_theory(config: Config, wrt: list[str], *, as_json: bool, plot: Path | None) -> None:
    """The config's own parameters come first, and then the points of its sweep."""
    _check_plot(plot)
    documents, axes = [], sweep_axes(config)
    with located(file=config._source):
        for values in [{}, *(sweep_points(axes) if axes else [])]:
            experiment = experiment_at(config, values)
            with located(when=describe(values)):
                prediction = predict(experiment.model, experiment.track, experiment.run.phases)
            tracks = experiment.track.of_all_layers.labels(experiment.model)
            slopes = _slopes(config, wrt, values, prediction.velocity.shape) if wrt else {}
            documents.append(
                theory_report.as_json(prediction, tracks)
                | slopes
                | ({"at": values} if values else {})
            )
            if not as_json:
                heading = f"\nAt {describe(values)}" if values else config.title or config._source
                console().print(heading, style="bold")
                console().print(*theory_report.as_text(prediction, tracks), sep="\n")
                for name, by_parameter in slopes.items():
                    for parameter, one in by_parameter.items():
                        quantity, shown = (
                            name.removesuffix("_grad"),
                            ", ".join(f"{v:.6g}" for v in np.ravel(one)),
                        )
                        console().print(f"d {quantity} / d {parameter}: {shown}")
            if not values and prediction.solution:
                _draw(plot, prediction, config.title)
    if as_json:
        print(json.dumps(documents[0] | ({"sweep": documents[1:]} if axes else {})))


def _slopes(
    config: Config, wrt: list[str], values: dict[str, float], shape: tuple[int, ...]
) -> Document:
    variation = variation_of(config, wrt, values)
    check_theory_slopes(variation, "--wrt")
    try:
        jacobian = theory_limits(variation, variation.vector)[1]
    except NoTheory as obstacle:
        cure = "Use `nfjax run --wrt`, which differentiates the simulation"
        raise InputError("--wrt", f"the theory has no gradient, because {obstacle}", cure) from None
    return {
        f"{name}_grad": dict(zip(wrt, one.T.reshape(len(wrt), *shape).tolist(), strict=True))
        for name, one in zip(("velocity", "variance_rate"), jacobian, strict=True)
    }


def show_branch(
    config: Config, name: str, end: object, *, as_json: bool, plot: Path | None
) -> None:
    _check_plot(plot)
    if isinstance(end, bool) or not isinstance(end, int | float):
        raise InputError("--follow", f"{end!r} is not a number", "Write it like theta=1.2")
    tracks = Bump().labels(config.model_at(**{name: end}))
    with located(file=config._source):
        try:
            branch = continuation(along(config, name, {}), config.parameters[name], end)
        except NoTheory as obstacle:
            raise InputError(
                "--follow",
                f"there is no solution to start from, because {obstacle}",
                f"Start from another value with --set {name}=...",
            ) from None
    if as_json:
        print(json.dumps(theory_report.branch_json(branch, name, tracks)))
    else:
        console().print(*theory_report.branch_text(branch, name, tracks), sep="\n")
    _draw(plot, replace(branch, name=name), config.title)


def _check_plot(plot: Path | None) -> None:
    if plot and (plot.suffix.lower() not in PICTURE_SUFFIXES or not plot.parent.is_dir()):
        raise InputError(
            "--plot",
            f"cannot write a figure to {plot}",
            f"Name a file in an existing folder, ending in {', '.join(PICTURE_SUFFIXES)}",
        )


def _draw(plot: Path | None, thing: object, title: str) -> None:
    if plot:
        # Matplotlib takes a while to import, so only a figure pays for it.
        from nfjax.report.drawing.plot import sheet_of
        from nfjax.report.drawing.style import write

        write(sheet_of(thing)._replace(title=title).figure(), plot)
        console(stderr=True).print(f"Wrote {plot}")
