"""Showing a prediction: as a table, as JSON, and as a figure."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from rich.console import RenderableType

from nfjax.report.style import COLOURS, literal, panels
from nfjax.report.terminal import plain_table
from nfjax.theory.continuation import Branch
from nfjax.theory.prediction import Prediction, with_phases
from nfjax.theory.steady import Solution

SHOWN_EIGENVALUES = 6
# Speeds and eigenvalues below this are rounding error, and are shown as 0 in tables.
ROUNDING = 1e-8


def _listed(values: Any) -> list[Any]:
    """JSON has no NaN or infinity."""
    return [float(one) if math.isfinite(one) else None for one in values]


def _limits(prediction: Prediction) -> dict[str, Any]:
    return {name: _listed(getattr(prediction, name)) for name in ("velocity", "variance_rate")}


def as_json(prediction: Prediction, tracks: Sequence[str]) -> dict[str, Any]:
    solution = prediction.solution
    document = {
        "tracks": list(tracks),
        "applies": prediction.reason is None,
        "reason": prediction.reason,
        "method": prediction.method or None,
        **_limits(prediction),
        "eigenvalues": [[one.real, one.imag] for one in prediction.eigenvalues.tolist()],
        "notes": list(prediction.notes),
    }
    if solution:
        document["stable"] = solution.stable
        document["speed"] = _listed(solution.speed)
        document["half_width"] = _listed(solution.width / 2)
        document["peak"] = _listed(solution.profile.max(axis=1))
    if prediction._motion:
        document["weights"] = prediction.weights.tolist()
        document["single_phase"] = _limits(with_phases(prediction, "single"))
    return document


def _shown(value: float) -> str:
    return f"{0 if abs(value) < ROUNDING else value:.6g}" if math.isfinite(value) else "-"


def as_text(prediction: Prediction, tracks: Sequence[str]) -> list[RenderableType]:
    solution, lines = prediction.solution, list[RenderableType]()
    if solution:
        table = plain_table("track", "peak", "half-width", "speed", "velocity", "variance rate")
        columns = solution.profile.max(axis=1), solution.width / 2, solution.speed
        for track, *values, rate in zip(
            tracks, *columns, prediction.velocity, prediction.variance_rate, strict=True
        ):
            table.add_row(track, *map(_shown, values), f"{rate:.6g}" if rate >= 0 else "-")
        modes = [
            _shown(one.real) + (f" ± {one.imag:.3g}i" if one.imag > ROUNDING else "")
            for one in solution.eigenvalues
            if one.imag > -ROUNDING
        ]
        stability = "Stable" if solution.stable else "Unstable"
        lines += [
            "",
            table,
            "",
            f"{stability}. Eigenvalues: {', '.join(modes[:SHOWN_EIGENVALUES])}",
        ]
    if prediction.reason:
        return [*lines, f"No theory, because {prediction.reason}."]
    lines.append(
        f"Method: {prediction.method}. Speed is the steady pattern's own; velocity and variance "
        "rate are the long-time limits of mean/t and variance/t."
    )
    return lines + [f"Note: {note}" for note in prediction.notes]


def theory_figure(prediction: Prediction, tracks: Sequence[str], title: str) -> Figure:
    solution = prediction.solution
    assert solution is not None
    figure, ((profile, adjoint), (spectrum, potential)) = panels(2, 2, title)
    _draw_layers(profile, solution, solution.profile, tracks)
    profile.set(xlabel="x", ylabel="steady profile u")
    profile.legend(frameon=False, fontsize=8)
    spectrum.axvline(0, color="0.7", lw=0.8)
    spectrum.plot(solution.eigenvalues.real, solution.eigenvalues.imag, "o", color=COLOURS[0])
    spectrum.set(xlabel="eigenvalue, real part", ylabel="imaginary part")
    if np.abs(solution.eigenvalues.imag).max() < 1e-6:
        spectrum.set_ylim(-1, 1)
    if prediction._motion is None:
        adjoint.set_visible(False)
        potential.set_visible(False)
        return figure
    # A Heaviside rate's adjoint holds delta functions, which only its integral can show.
    running = np.cumsum(prediction.adjoint.sum(axis=0), axis=1) * (solution.x[1] - solution.x[0])
    _draw_layers(adjoint, solution, running, tracks)
    adjoint.set(xlabel="x", ylabel="adjoint, integrated up to x")
    for mode in range(len(prediction.weights)):
        board, colour = prediction.washboard(mode), COLOURS[mode % len(COLOURS)]
        z = np.linspace(-1.5, 1.5, 600) * board.period
        potential.plot(z, board.potential(z).round(12), color=colour)
        wells = (board.attractors + board.period * np.arange(-1, 2)[:, None]).ravel()
        if np.ptp(board.samples):
            potential.plot(wells, board.potential(wells), "o", color=colour)
    potential.set(xlabel="phase", ylabel="potential, with attractors")
    return figure


def _draw_layers(axes: Axes, solution: Solution, curves: np.ndarray, tracks: Sequence[str]) -> None:
    slope = np.abs(np.gradient(solution.profile, axis=1)).max(axis=0)
    first, *_, last = np.flatnonzero(slope > 2e-3 * slope.max())
    shown = slice(first, last + 1)
    for index, (track, curve) in enumerate(zip(tracks, curves, strict=True)):
        style = {"color": COLOURS[index % len(COLOURS)], "ls": "--" if index % 2 else "-"}
        axes.plot(solution.x[shown], curve[shown], label=literal(f"layer {track}"), **style)  # type: ignore[arg-type]


def branch_json(branch: Branch, name: str, tracks: Sequence[str]) -> dict[str, Any]:
    return {
        "tracks": list(tracks),
        "parameter": name,
        "values": branch.parameter.tolist(),
        "folds": branch.folds.tolist(),
        "stable": branch.stable.tolist(),
        "speed": [_listed(row) for row in branch.speed],
        "half_width": [_listed(row / 2) for row in branch.width],
        "peak": [_listed(one.profile.max(axis=1)) for one in branch.solutions],
    }


def branch_text(branch: Branch, name: str, tracks: Sequence[str]) -> list[RenderableType]:
    table = plain_table(name, "stable", *(f"{what} ({', '.join(tracks)})" for what in _ALONG))
    for value, one in zip(branch.parameter, branch.solutions, strict=True):
        cells = (", ".join(map(_shown, measure(one))) for measure in _ALONG.values())
        table.add_row(f"{value:.6g}", "yes" if one.stable else "no", *cells)
    folds = ", ".join(f"{name} = {fold:.6g}" for fold in branch.folds) or "none"
    return ["", table, "", f"Folds: {folds}"]


_ALONG = {
    "peak": lambda solution: solution.profile.max(axis=1),
    "half-width": lambda solution: solution.width / 2,
    "speed": lambda solution: solution.speed.round(10),
}


def branch_figure(branch: Branch, name: str, tracks: Sequence[str], title: str) -> Figure:
    figure, (row,) = panels(1, len(_ALONG), title)
    for axes, (label, measure) in zip(row, _ALONG.items(), strict=True):
        for index, values in enumerate(np.array([measure(one) for one in branch.solutions]).T):
            colour = COLOURS[index % len(COLOURS)]
            axes.plot(branch.parameter, values, "--", color=colour, lw=1)
            stable = np.where(branch.stable, values, np.nan)
            axes.plot(
                branch.parameter,
                stable,
                color=colour,
                lw=2,
                label=literal(f"layer {tracks[index]}"),
            )
        axes.set(xlabel=literal(name), ylabel=label)
    row[0].legend(title="dashed: unstable", frameon=False, fontsize=8, title_fontsize=8)
    return figure
