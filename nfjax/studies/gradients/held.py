"""The numbers of a whole model that have no gradient, and the times that a run must cover."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from nfjax._core.errors import InputError
from nfjax._core.notes import warn
from nfjax._core.numerics import is_float, is_traced
from nfjax.engine.run_checks import LATE_START
from nfjax.engine.settings import Run
from nfjax.model.network import Model
from nfjax.model.signals import signals_in
from nfjax.model.stimuli import Stimulus
from nfjax.model.variability import Seeding

# Times that differ by this share are the same, as far as float32 can tell.
SAME_TIME = 1e-6
HELD_NOTE = (
    "The length of the domain, the times of stimuli and the duration of a seeding pulse are held "
    "fixed, so their gradients are given as 0. Leave them as Python floats, as in this function's "
    "example, and use equinox.filter_grad."
)


def held_numbers(model: Model) -> list[PyTree]:
    """Return the numbers that set the grid, or that fall on whole steps."""
    # tree_at shows an empty tuple as a leaf, so the stimuli are found among the leaves.
    stimuli = filter(_is_stimulus, jax.tree.leaves(model.stimuli, _is_stimulus))
    switches = [(stimulus.start, stimulus.stop) for stimulus in stimuli]
    pulse = model.seeding.pulse_duration if isinstance(model.seeding, Seeding) else None
    return jax.tree.leaves([model.domain, switches, pulse])


def _is_stimulus(node: object) -> bool:
    return isinstance(node, Stimulus)


@jax.custom_jvp
def _watched(number: Array) -> Array:
    return number


@_watched.defjvp
def _watched_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    warn(HELD_NOTE)
    return primals[0], tangents[0]


def warning_of_held(model: Model) -> PyTree:
    """Return a whole model that warns if a derivative by one of its held numbers is taken."""
    if not is_traced(held_numbers(model)):
        return model
    return eqx.tree_at(
        held_numbers, model, replace_fn=lambda number: jax.lax.stop_gradient(_watched(number))
    )


class WholeModel(eqx.Module):
    """The builder whose argument is the model itself. No derivative passes its held numbers."""

    def __call__(self, model: Model) -> Model:
        def hold(number: PyTree) -> PyTree:
            return jax.lax.stop_gradient(number) if is_traced(number) else number

        return eqx.tree_at(held_numbers, model, replace_fn=hold)


def held_entries(model: Model) -> Bool[np.ndarray, " parameters"]:
    """Return whether each of a model's floats is held, in the order of its vector."""
    marked = eqx.tree_at(held_numbers, model, replace_fn=lambda number: "held")
    pairs = zip(jax.tree.leaves(model), jax.tree.leaves(marked), strict=True)
    entries = [
        np.full(np.size(leaf), isinstance(mark, str)) for leaf, mark in pairs if is_float(leaf)
    ]
    return np.concatenate([np.zeros(0, bool), *entries])


def with_plain_held(model: Model, exact: Model) -> PyTree:
    """Return a model with the held numbers of `exact` as floats, which Equinox leaves alone."""
    return eqx.tree_at(held_numbers, model, list(map(float, held_numbers(exact))))


def check_rows(model: Model, run: Run) -> None:
    """Refuse a model that has fewer initial states of its own than the run has trials."""
    for row in model.rows:
        if model.domain.by_trial(row.initial) and len(row.initial) < run.trials:  # type: ignore[arg-type]
            cause = f"it has {len(row.initial):,} rows, and run.trials is {run.trials:,}"  # type: ignore[arg-type]
            raise InputError(f"layer.{row.name}.initial", cause, "Give a row for each trial")


def times_fit(model: Model, run: Run) -> Bool[Array, ""]:
    """Tell whether a model's times suit the run, as `check_run` asks of numbers that it can see."""
    settle = run.settle * (1 + SAME_TIME)
    conditions = [model.seeding.pulse_duration <= settle] if model.seeding else []
    for stimulus in model.stimuli:
        conditions.append(stimulus.start >= -settle)
        if stimulus.stop is not None:
            length = stimulus.stop - stimulus.start
            least = run.dt - SAME_TIME * (jnp.abs(stimulus.stop) + run.dt)
            conditions.append((length == 0) | (length >= least))
    for signal in signals_in(model):
        start = signal.time[0]
        end = signal.time[-1]
        conditions.append((jnp.diff(signal.time) >= 0).all())
        conditions.append(start <= LATE_START * (end - start) * (1 + SAME_TIME))
        conditions.append(end >= run.duration * (1 - SAME_TIME) - run.dt)
    return jnp.array(conditions, bool).all()
