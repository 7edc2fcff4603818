"""Steps in a model's own functions, which the grid samples at its points alone.

The built-in Heaviside rate counts the active share of each cell. Any other step of the state
switches a whole cell at once, so a slow pattern sticks to the grid. A step is found from the
function's values, and so however it is written. A corner, as in max(u, 0), is no step.
"""

import re
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nfjax._core.compiling import in_float64, once_jit
from nfjax.analysis.magnitude import magnitudes
from nfjax.analysis.samples import local_functions
from nfjax.model.functions import Function, evaluate
from nfjax.model.local import evaluate_local, positional
from nfjax.model.network import Model
from nfjax.model.rates import Heaviside, ReLU, Sigmoid
from nfjax.studies.job import Point

# The operations that a step can be made of, as a jaxpr prints them. u/abs(u) is one, and so is
# whatever passes through an integer or a bool.
SWITCHING = re.compile(r"= (abs|sign|floor|ceil|round|rem|atan2|max|min|clamp)\b|:(bool|[iu]\d+)\[")
# Each part of the state is scanned over this many times its size, on both sides of 0.
REACH = 3.1
INTERVALS = 512
# Halving so often leaves about 1e-5 of the state's size, which no grid resolves.
HALVINGS = 10
# Across what is then left, a step changes the function by at least this share of its range.
LEAST_STEP = 1e-4
ROUNDING = 1e-9
# While one part is scanned the others are held at these shares of their sizes, in turn.
HELD_SHARES = (0.83, 0.29, -0.41)


def jumping_keys(point: Point, *, with_pointwise: bool = True) -> list[str]:
    """Return the keys of the functions that jump as the state changes."""
    model = point.experiment.model
    keys = []
    for layer in model.layers:
        if with_pointwise and isinstance(layer.rate, Heaviside) and layer.rate.pointwise:
            keys.append(f"layer.{layer.name}.rate")
    if _may_jump(model):
        starts = np.array([np.abs(row).max() for row in point.survey.samples.cued])
        jumping = in_float64(_jumping_functions, model, starts, point.experiment.run.duration)
        keys += [key for key, jumps in jumping.items() if jumps]
    return keys


def steps_of_the_state(point: Point) -> dict[str, str]:
    """Return a note on the functions that jump as the state changes, if there are any."""
    if not (point.plan.method.has_fields and _has_shape(point)):
        return {}
    if not (keys := jumping_keys(point, with_pointwise=False)):  # That has a note of its own.
        return {}
    return {
        "steps": f"There is a step of the state in {' and '.join(keys)}. It is sampled pointwise, "
        "which can pin a pattern to the grid or slow it. Use f with a rate of the kind "
        '"heaviside", which counts the active share of each cell, or use a sigmoid.'
    }


def _is_own_rate(rate: Function) -> bool:
    return not isinstance(rate, Heaviside | Sigmoid | ReLU)


def _may_jump(model: Model) -> bool:
    """Return whether any of its own functions has an operation that can make a step.

    Most have none, and are spared compiling the scan.
    """
    programs = [
        jax.make_jaxpr(lambda u, rate=layer.rate: rate(u))(0.5)
        for layer in model.layers
        if _is_own_rate(layer.rate)
    ]
    for index, local in model.locals.items():
        for _, function in local_functions(model, index):
            of_scalars = positional(function, local.names)
            if callable(of_scalars):
                programs.append(jax.make_jaxpr(of_scalars)(*[0.5] * len(local.names)))
    return any(SWITCHING.search(str(program)) for program in programs)


def _has_shape(point: Point) -> bool:
    """Return whether there may be a pattern to pin, as there is not in a uniform population."""
    model, samples = point.experiment.model, point.survey.samples
    varied = any(np.ptp(field) > 0 for field in (*samples.cued, *samples.inputs))
    placed = bool(model.stimuli or model.seeding) or any(point.plan.structure.timed_inputs)
    return varied or placed or point.experiment.track.has_positions


@once_jit
def _jumping_functions(
    model: Model, starts: Float[Array, " rows"], duration: Float[Array, ""]
) -> dict[str, Bool[Array, ""]]:
    """Return whether each function has a step, by its key. `starts` are the rows' first sizes."""
    of_layers = magnitudes(model, duration)
    # A variable that starts at 0 is taken to follow its layer, or to be a share of 1.
    guesses = jnp.maximum(of_layers[np.array(model.row_layers)], 1)
    sizes = starts.at[: len(model.layers)].set(of_layers)
    sizes = jnp.where(sizes > 0, sizes, guesses)
    jumping = {}
    for index, layer in enumerate(model.layers):
        if _is_own_rate(layer.rate):
            size = _input_size(model, index, sizes) if layer.in_rate_form else sizes[index]
            jumping[f"layer.{layer.name}.rate"] = _has_step(_through(layer.rate), size)
        for key, function in local_functions(model, index):
            scans = _local_scans(model, index, function, sizes, duration)
            jumping[key] = jnp.array([_has_step(*scan) for scan in scans]).any()
    return jumping


def _through(rate: Function) -> Callable[[Array], Array]:
    return lambda levels: evaluate(rate, levels)


def _input_size(model: Model, index: int, sizes: Float[Array, " rows"]) -> Float[Array, ""]:
    """Return a rough size of h, which is what the rate takes in rate form."""
    place = model.domain.coordinates
    size = sizes[index] + jnp.abs(evaluate(model.inputs[index], *place, jnp.zeros(()))).max()
    for connection, source, target in model.links:
        if target == index:
            strength = jnp.abs(model.connections[connection].filter(model.domain)[0]).max()
            size += strength * sizes[source]
    return size


def _local_scans(
    model: Model, index: int, function: Function, sizes: Array, duration: Array
) -> Iterator[tuple[Callable[[Array], Array], Array]]:
    """Yield the function of each part of the local state alone, with that part's size."""
    layer, local = model.layers[index], model.locals[index]
    variables = [variable.name for variable in layer.variables]
    state_sizes = {"u": sizes[index]} | dict(
        zip(variables, sizes[np.array(local.rows, int)], strict=True)
    )
    # The built-in step passes smoothly from 0 to 1 across a cell, so it counts as a part itself.
    own_step = isinstance(layer.rate, Heaviside) and not layer.in_rate_form
    if own_step:
        state_sizes["f"] = jnp.ones(())
    shares = jnp.array(HELD_SHARES)[:, None]
    held = {name: shares * size for name, size in state_sizes.items()}
    held |= dict.fromkeys(model.axes, (shares - 0.3) * model.domain.sides[0].length / 2)
    held |= {"t": jnp.abs(shares) * duration, "total": jnp.abs(shares)}

    def along(name: str) -> Callable[[Array], Array]:
        def values(levels: Array) -> Array:
            state = held | {name: levels}
            if layer.in_rate_form:
                state["f"] = state["u"]
            elif not own_step:
                state["f"] = evaluate(layer.rate, state["u"])
            return evaluate_local(function, {part: state[part] for part in local.names})

        return values

    for name, size in state_sizes.items():
        yield along(name), size


def _has_step(function: Callable[[Array], Array], size: Array) -> Bool[Array, ""]:
    """Return whether the function's change across some interval survives repeated halving.

    Each interval keeps the half with the larger change. That of a continuous function halves too.
    """
    edges = jnp.linspace(-REACH, REACH * 1.001, INTERVALS + 1) * size
    edges = jnp.tile(edges, (len(HELD_SHARES), 1))
    values = function(edges)

    def halve(_: int, interval: tuple[Array, ...]) -> tuple[Array, ...]:
        left, right, at_left, at_right = interval
        middle = (left + right) / 2
        at_middle = function(middle)
        in_left = jnp.abs(at_middle - at_left) > jnp.abs(at_right - at_middle)
        halves = (left, middle, at_left, at_middle), (middle, right, at_middle, at_right)
        return tuple(jnp.where(in_left, *pair) for pair in zip(*halves, strict=True))

    whole = edges[:, :-1], edges[:, 1:], values[:, :-1], values[:, 1:]
    _, _, at_left, at_right = jax.lax.fori_loop(0, HALVINGS, halve, whole)
    before = jnp.abs(jnp.diff(values))
    after = jnp.abs(at_right - at_left)
    extent = jnp.nanmax(values, axis=1, keepdims=True) - jnp.nanmin(values, axis=1, keepdims=True)
    # At a pole the change grows as the interval shrinks, and at a step it stays.
    stays = (after > 0.75 * before) & (after < 2 * before)
    least = LEAST_STEP * extent + ROUNDING * jnp.abs(at_left)
    return (stays & (after > least)).any()
