"""One trial as a pure `init` and `step`, for users' own loops. It is the ensemble's own step."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree, UInt32

from nfjax._core.errors import InputError, suggest
from nfjax._core.loops import varying_with
from nfjax._core.notes import warn
from nfjax._core.streams import Stream, stream_key
from nfjax.engine.autodiff.trajectory import repeat
from nfjax.engine.autodiff.undefined import undefined
from nfjax.engine.field_process import FieldProcess, FieldState
from nfjax.engine.path import Path
from nfjax.model.domains.base import Domain
from nfjax.model.functions import Function, evaluate
from nfjax.observe.scene import Scene
from nfjax.observe.trial_scene import TrialScene

Input = ArrayLike | Mapping[str, ArrayLike]
Velocity = ArrayLike | Sequence[ArrayLike]


class State(eqx.Module):
    """All that one trial has at one time, as `System.init` and `System.step` give it.

    It is a JAX tree of arrays. To read the fields in it, use `System.scene`.

    Attributes:
        t: The time.
        key: The two words from which all the trial's noise is drawn.

    Example:
        >>> import nfjax as nf
        >>> model = nf.load_config("wandering-bump").model
        >>> run = nf.Run(dt=0.1, duration=1, record_every=1, trials=1)
        >>> system = nf.make_system(model, run)(model)
        >>> print(system.step(system.init(0)).t)
        0.1
    """

    t: Float[Array, ""]
    key: UInt32[Array, " 2"]
    _trial: UInt32[Array, " 1"]
    _field: FieldState  # as a block of one trial


class _Pushed(eqx.Module):
    """The model's own velocity along one axis, plus a step's."""

    own: Function
    push: Float[Array, ""]

    def __call__(self, t: Array) -> Array:
        return evaluate(self.own, t) + self.push


class System(eqx.Module):
    """A model with its tables computed, whose trials you step yourself.

    It is a JAX tree of arrays, and its methods are pure. So it passes through `jit`, `vmap`,
    `scan`, `grad` and `shard_map`.

    Example:
        An input lifts the field:

        >>> import nfjax as nf
        >>> model = nf.load_config("wandering-bump").model
        >>> run = nf.Run(dt=0.1, duration=1, record_every=1, trials=1)
        >>> system = nf.make_system(model, run)(model)
        >>> state = system.step(system.init(0), input=2.0)
        >>> print(f"{system.scene(state).u().mean():.2f}")
        0.20
    """

    _arrays: list[Array | None]
    _others: tuple[object, ...] = eqx.field(static=True)  # the leaves that are no arrays
    _tree: Any = eqx.field(static=True)
    _lead: int = eqx.field(static=True)  # the steps before t = 0 that each trial takes by itself
    _jumps: tuple[str, ...] = eqx.field(static=True)  # the functions that jump with the state

    def __init__(
        self, process: FieldProcess, driven_path: Path, lead: int, jumps: tuple[str, ...]
    ) -> None:
        leaves, self._tree = jax.tree.flatten((process, driven_path))
        self._arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        self._others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        self._lead = lead
        self._jumps = jumps

    def __repr__(self) -> str:
        return f"System(layers={list(self._parts[0].labels[0])})"

    @property
    def _parts(self) -> tuple[FieldProcess, Path]:
        """Return the process, and the path that it takes in a step with a velocity."""
        pairs = zip(self._arrays, self._others, strict=True)
        leaves = [other if array is None else array for array, other in pairs]
        return jax.tree.unflatten(self._tree, leaves)  # type: ignore[no-any-return]

    def init(self, key: int | Array, trial: ArrayLike = 0) -> State:
        """Begin one trial, and let it settle.

        Args:
            key: A JAX random key. Or give a seed, for the noise that `simulate` has under it.
            trial: The trial's number. Each has its own noise, and its own row of an initial array.

        Returns:
            The `State` at time 0.
        """
        if isinstance(trial, numbers.Integral) and not 0 <= int(trial) < self._listed_trials:
            cure = f"Give a number from 0 to {self._listed_trials - 1:,}"
            raise InputError("trial", f"it is {trial}", cure)
        return _init(self, stream_key(key), jnp.asarray(trial, jnp.uint32))

    def step(
        self, state: State, input: Input | None = None, velocity: Velocity | None = None
    ) -> State:
        """Take one step of the run's `dt`.

        Args:
            state: The trial before the step.
            input: What to add to the layers' input during the step. It is a number or an array
                over the grid, for every layer. Or give a dict of those, by the layers' names.
            velocity: What to add to the model's velocity during the step, and on a torus a pair.

        Returns:
            The `State` after the step.

        Raises:
            InputError: If `input` or `velocity` does not fit the model, or `state` holds several
                trials. Step those with `jax.vmap`.
        """
        _check_single(state)
        process = self._parts[0]
        inputs = {} if input is None else _by_layer(input, process.labels[0], process.domain)
        push = None if velocity is None else _by_axis(velocity, process.domain)
        if self._jumps:
            inputs, push = _through_jumps(self._jumps, (inputs, push))
        return _step(self, state, inputs, push)

    def scene(self, state: State) -> Scene:
        """Read a trial's fields and positions.

        Args:
            state: The trial.

        Returns:
            A `Scene` without the axis for trials. Its `h` leaves out a step's `input`.
        """
        _check_single(state)
        return _scene(self, state)

    @property
    def _listed_trials(self) -> int:
        """Return how many trials have a start."""
        process = self._parts[0]
        initials = process.starts.initials if process.starts else ()
        listed = [len(rows) for rows in initials if process.domain.by_trial(rows)]  # type: ignore[arg-type]
        return min(listed, default=2**32 - 1)


@jax.jit
def _init(system: System, key: Array, trial: Array) -> State:
    process = system._parts[0]
    trials = trial[None]
    field = process.start(Stream(key, trials, jnp.int32(0)))
    if lead := system._lead:
        field = repeat(lambda now, n: process.step(now, Stream(key, trials, n)), field, -lead, lead)
        field = process.begin(field)
    field = field._replace(step=jnp.int32(0))
    # A traced number cannot be refused, and must not get another trial's start.
    has_start = trial < jnp.uint32(system._listed_trials)
    rows = jax.tree.map(lambda row: jnp.where(has_start, row, jnp.nan), field.unknowns)
    state = State(process.times.at(jnp.int32(0)), key, trials, field._replace(unknowns=rows))
    return varying_with(_strongly_typed(state), system)


@jax.jit
def _step(system: System, state: State, inputs: dict[int, Array], push: Array | None) -> State:
    process, driven_path = system._parts
    if push is not None:
        own = driven_path.equation.synapses.velocities  # type: ignore[attr-defined]
        pushed = tuple(_Pushed(velocity, push[axis]) for axis, velocity in enumerate(own))
        path = eqx.tree_at(lambda path: path.equation.synapses.velocities, driven_path, pushed)
        process = replace(process, path=path)
    process = replace(process, controls=inputs)
    number = state._field.step
    assert number is not None
    field = process.step(state._field, Stream(state.key, state._trial, number))
    later = State(process.times.at(number + 1), state.key, state._trial, field)
    return varying_with(_strongly_typed(later), system)


@jax.jit
def _scene(system: System, state: State) -> Scene:
    return TrialScene.of_first(system._parts[0].scene(state._field))


@partial(jax.custom_jvp, nondiff_argnums=[0])
def _through_jumps(jumps: tuple[str, ...], controls: PyTree) -> Any:
    """Return a step's controls, whose derivatives are NaN, since they move a jump of the model."""
    return controls


@_through_jumps.defjvp
def _through_jumps_jvp(jumps: tuple[str, ...], primals: PyTree, tangents: PyTree) -> Any:
    warn(
        f"The derivative by a step's input or velocity is NaN, because {' and '.join(jumps)} has "
        "a jump that they move, and a slope does not show that. Use a sigmoid, or a Heaviside "
        "rate that is not pointwise."
    )
    return primals[0], jax.tree.map(undefined, tangents[0])


def _strongly_typed(state: State) -> State:
    """Return the state without weak types, which would make a user's `jit` compile twice."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), state)  # type: ignore[no-any-return]


def _check_single(state: PyTree) -> None:
    if not isinstance(state, State):
        raise InputError("state", f"it is a {type(state).__name__}", "Give what init or step gave")
    if jnp.ndim(state.t):
        cause = f"it holds a batch of the shape {jnp.shape(state.t)}"
        raise InputError("state", cause, "Map this method over it, with jax.vmap")


def _by_layer(input: Input, layers: Sequence[str], domain: Domain) -> dict[int, Array]:
    """Return each layer's further input over the flat grid, by the layer's index."""
    by_name = input if isinstance(input, Mapping) else dict.fromkeys(layers, input)
    for name in by_name:
        if name not in layers:
            raise InputError("input", f"there is no layer {name!r}", suggest(str(name), layers))
    on_grid = partial(_on_grid, domain)
    return {layers.index(name): on_grid(values) for name, values in by_name.items()}


def _on_grid(domain: Domain, values: ArrayLike) -> Float[Array, " points"]:
    array = jnp.asarray(values, float)
    sides = tuple(side.points for side in domain.sides)
    if array.shape not in ((), sides, (domain.points,)):
        cause = f"it has the shape {array.shape}, and the grid has {sides}"
        raise InputError("input", cause, "Give a number, or a value for each point")
    return jnp.broadcast_to(array.ravel(), (domain.points,))


def _by_axis(velocity: Velocity, domain: Domain) -> Float[Array, " axes"]:
    push = jnp.atleast_1d(jnp.asarray(velocity, float))
    if push.shape != (domain.dimensions,):
        cause = f"it has the shape {push.shape}"
        raise InputError("velocity", cause, "Give one number, or on a torus a pair")
    return push
