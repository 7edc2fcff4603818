"""What was made of recorded series and their files."""

from collections.abc import Iterator

import numpy as np

from nfjax._core.programs import own_constants
from nfjax.analysis.capture import Captured
from nfjax.engine.settings import Run
from nfjax.model.network import Model
from nfjax.model.signals import VelocityTrace, signals_in
from nfjax.model.slots import functions_of
from nfjax.model.wrapping import find_wraps
from nfjax.studies.job import Point


def recordings(point: Point) -> dict[str, str]:
    experiment = point.experiment
    notes: list[str] = []
    for signal in signals_in((experiment.model, experiment.observables)):
        notes += signal._notes
        if (first := float(signal.time[0])) > 1e-9 * experiment.run.dt:
            notes.append(
                f"A recording begins at t = {first:.6g}, and its first sample holds until then. A "
                "signal's start shifts its clock."
            )
        # A velocity is no angle, even if it is a sawtooth.
        if signal.derivative or not isinstance(signal, VelocityTrace):
            notes += _wrap_notes(np.asarray(signal.time), np.asarray(signal.value), experiment.run)
    for times, values in _enclosed_series(experiment.model):
        notes += _wrap_notes(times, values, experiment.run)
    return {note: note for note in notes}


def _wrap_notes(times: np.ndarray, values: np.ndarray, run: Run) -> list[str]:
    """Return a note if the series seems to wrap while the run lasts."""
    if not (wraps := find_wraps(values)):
        return []
    before = wraps.before
    before = before[(times[before + 1] > -run.settle) & (times[before] < run.duration)]
    if not before.size:
        return []
    k = before[0]
    return [
        f"A recording jumps from {values[k]:.4g} to {values[k + 1]:.4g} at t = {times[k]:.6g}, "
        f"like an angle that wraps with a period of about {wraps.period:.3g}. The jump is taken as "
        "a real, fast motion. If it is an angle, give the signal its period."
    ]


def _enclosed_series(model: Model) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the times and values of the signals that a user's own functions of time call.

    Such a function has been captured, so a signal is left as two arrays among its constants.
    """
    for _, function in functions_of(model):
        if not (isinstance(function, Captured) and "t" in function.variables):
            continue
        constants = [*function.numbers, *own_constants(function.program.by_precision[True])]
        arrays = [np.asarray(constant) for constant in constants if np.ndim(constant) == 1]
        for times in (array for array in arrays if (np.diff(array) > 0).all()):
            yield from ((times, values) for values in arrays if values.shape == times.shape)
