"""What a run lacks if it continues another from an array, since a field is not the whole state."""

import numpy as np

from nfjax._core.devices import in_setup
from nfjax._core.numerics import with_array_leaves
from nfjax.analysis.samples import local_functions
from nfjax.model.functions import Function, depends_on
from nfjax.model.local import reads
from nfjax.model.network import Model
from nfjax.studies.job import Point
from nfjax.theory.steady.profiles import row_sizes
from nfjax.theory.steady.relaxation import slope_on_grid

# A field is at rest if it changes by less than this share of its size in its tau.
AT_REST = 0.003


def lost_state(point: Point) -> dict[str, str]:
    """Return a note on all that an initial array leaves out, if the model has any such thing."""
    model, run = point.experiment.model, point.experiment.run
    if not any(_is_array(layer.initial) for layer in model.layers):
        return {}
    by_trial = any(model.domain.by_trial(layer.initial) for layer in model.layers)
    # One array that is left to settle is a first guess, and not the end of a run.
    if run.settle and not by_trial:
        return {}
    losses = _lost_past(point)
    if losses and not by_trial and _at_rest(point):
        losses = []
    if by_trial and any(noise and noise.tau is not None for noise in model.noises):
        losses.append("coloured noise is drawn afresh, without its memory")
    if _reads_time(point):
        losses.append("t starts again, and with it all that depends on time")
    if model.domain.unbounded and _reads_place(point):
        losses.append("the line's window is back at x = 0, without the offset in field_window")
    if model.seeding and (model.seeding.jitter or model.seeding.pulse is not None):
        losses.append("the seeding's jitter and pulse are added once more")
    if not losses:
        return {}
    return {
        "restart": "The initial state is an array. If it continues an earlier run, the two differ "
        f"from one long run: {'; '.join(losses)}."
    }


def _is_array(initial: Function) -> bool:
    return not callable(initial) and np.ndim(initial) > 0


def _lost_past(point: Point) -> list[str]:
    losses = []
    if point.plan.structure.delays:
        losses.append("the delay's history is lost, and is taken to be constant")
    rows = point.experiment.model.rows
    if names := [f"'{row.name}'" for row in rows if not _is_array(row.initial)]:
        losses.append(f"no array gives the state of {', '.join(names)}")
    return losses


def _at_rest(point: Point) -> bool:
    """Return whether the start is a steady state, whose past really is constant."""
    profile = np.stack(point.survey.samples.initials)
    with in_setup():
        model = with_array_leaves(point.experiment.model)
        slope = slope_on_grid(model, profile)
    taus = np.array([[float(row.tau)] for row in model.rows])
    return bool((np.abs(slope) * taus < AT_REST * row_sizes(model, profile)).all())


def _reads_time(point: Point) -> bool:
    model = point.experiment.model
    if {"layer.timed_input", "drive.timed"} & point.survey.features.keys() or model.stimuli:
        return True
    return _state_functions_read(model, "t")


def _reads_place(point: Point) -> bool:
    """Return whether the equation on a line changes with the place."""
    model = point.experiment.model
    inputs = any(depends_on(layer.input, 0, of=2) for layer in model.layers)
    gains = any(depends_on(connection.gain) for connection in model.connections)
    return inputs or gains or bool(model.stimuli) or _state_functions_read(model, "x")


def _state_functions_read(model: Model, name: str) -> bool:
    """Return whether a local function or the noise's amplitude reads that name."""
    for index, local in model.locals.items():
        if any(reads(function, name, local.names) for _, function in local_functions(model, index)):
            return True
    arguments = ["u", *model.axes, "t"]
    envelopes = [noise.envelope for noise in model.noises if noise and noise.envelope is not None]
    return any(
        depends_on(envelope, arguments.index(name), of=len(arguments)) for envelope in envelopes
    )
