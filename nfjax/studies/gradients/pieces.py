"""A model and its observables as separate functions, with what each one reads and changes.

Dependence is followed between nodes. A layer has two: its field with its variables, and its rate.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, PyTree

from nfjax._core.numerics import is_float, is_traced
from nfjax.analysis.capture import trace_afresh
from nfjax.analysis.continuity import Argument
from nfjax.analysis.structure import Survey
from nfjax.engine.settings import Run
from nfjax.model.functions import Function
from nfjax.model.local import positional
from nfjax.model.network import Model
from nfjax.model.rates import Heaviside
from nfjax.model.signals import by_steps
from nfjax.model.slots import Slot, functions_of
from nfjax.observe.observable import Observable
from nfjax.observe.scene import Scene
from nfjax.observe.trackers.tracker import Reading
from nfjax.observe.waves import ActiveArc, Wave

Node = tuple[str, int]  # "field" or "rate", and the layer's number
Nodes = frozenset[Node]
# An observable starts from one scene, and is updated with each of the others.
SCENES = 3
DELAYS = "the delays"
PULSE_DURATION = "seeding.pulse_duration"


class Piece(NamedTuple):
    """One function of a model, or the plain numbers of one of its parts."""

    key: str
    changes: Nodes
    reads: Nodes = frozenset()  # through its arguments that are states


class TracedModel(NamedTuple):
    """One program for all the pieces of a model."""

    program: ClosedJaxpr
    layout: list[tuple[Piece, int]]  # with the number of each one's results
    names: list[str]  # of its arguments after the parameters


def nodes_of(kind: str, layers: Sequence[int] | range) -> Nodes:
    return frozenset((kind, layer) for layer in layers)


def downstream(model: Model, nodes: Nodes) -> Nodes:
    """Return the nodes that these act on, directly or not, and themselves."""
    layers = range(len(model.layers))
    edges = [(("field", layer), ("rate", layer)) for layer in layers]
    edges += [(("rate", layer), ("field", layer)) for layer in model.locals]
    edges += [(("rate", source), ("field", target)) for _, source, target in model.links]
    dense = model.dense_layers
    edges += [(("rate", source), ("field", target)) for source in dense for target in dense]
    reached = set(nodes)
    while further := {end for start, end in edges if start in reached} - reached:
        reached |= further
    return frozenset(reached)


def _fields_named(model: Model, names: Sequence[str] | None) -> Nodes:
    return nodes_of("field", [model.names.index(name) for name in names or model.names])


def _floats(tree: PyTree) -> list[Array]:
    """Return a part's own numbers, without those of its functions."""
    leaves = jax.tree.leaves(tree, is_leaf=callable)
    return [leaf for leaf in leaves if is_float(leaf)]


def _numbers_by_part(model: Model) -> list[tuple[Piece, list[Array]]]:
    everywhere = _fields_named(model, None)
    parts: list[tuple[str, Nodes, PyTree]] = []
    for number, layer in enumerate(model.layers):
        parts.append((f"layer.{layer.name}", nodes_of("field", [number]), layer))
    for number, connection in enumerate(model.connections, 1):
        parts.append((f"connection.{number}", _fields_named(model, connection.target), connection))
    for stimulus in model.stimuli:
        parts.append((f"stimulus.{stimulus.name}", _fields_named(model, stimulus.target), stimulus))
    listed = {id(part) for _, _, part in parts}
    rest = jax.tree.leaves(model, is_leaf=lambda part: callable(part) or id(part) in listed)
    parts.append(("the model", everywhere, [leaf for leaf in rest if id(leaf) not in listed]))
    # A layer's share of the noise enters the others' deviates too.
    parts.append(("noise.shared", everywhere, model.sharing()))
    # These two have flaws of their own, so the search must know which parameters they hold.
    timing = [(connection.delay, connection.speed) for connection in model.connections]
    parts.append((DELAYS, Nodes(), timing))
    seeding = model.seeding
    is_pulsed = seeding is not None and seeding.pulse is not None
    parts.append(
        (PULSE_DURATION, Nodes(), seeding.pulse_duration if seeding and is_pulsed else None)
    )
    return [(Piece(key, nodes), _floats(part)) for key, nodes, part in parts]


def _piece_of(model: Model, slot: Slot, parts: Sequence[Piece]) -> Piece:
    """Return a function's piece, which changes what the part that holds it does."""
    owners = [part for part in parts if slot.key.startswith(f"{part.key}.")]
    longest = max(owners, key=lambda part: len(part.key), default=None)
    fields = longest.changes if longest else _fields_named(model, None)
    layers = [layer for _, layer in fields]
    if longest and slot.key == f"{longest.key}.rate" and not model.layers[layers[0]].in_rate_form:
        return Piece(slot.key, nodes_of("rate", layers), fields)
    return Piece(slot.key, fields, fields | nodes_of("rate", layers if slot.local else []))


def _value(function: Function, *point: Array) -> Array:
    return jnp.asarray(function(*point) if callable(function) else function, float)


def _centres(model: Model, t: Array) -> dict[str, list[Array]]:
    """Return a typical centre for each part whose functions take the distance from one."""
    origin = [jnp.zeros(())] * len(model.axes)
    centres: dict[str, list[Array]] = {}
    for stimulus in model.stimuli:
        own = [_value(part, t) for part in stimulus.position] if stimulus.position else origin
        base = centres.get(f"stimulus.{stimulus.relative_to}.shape", origin)
        spread = 0.0 if stimulus.spread is None else stimulus.spread / 3
        centres[f"stimulus.{stimulus.name}.shape"] = [
            start + step + spread for start, step in zip(base, own, strict=True)
        ]
    for number, item in enumerate(model.items, 1):
        if item.position is not None:
            centres[f"item.{number}.profile"] = [jnp.asarray(item.position + item.spacing / 3)]
    seeding = model.seeding
    if seeding and seeding.position is not None and model.domain.closed:
        seeded = [slot.key for slot, _ in functions_of(model) if slot.key.endswith(".initial")]
        centre = jnp.asarray(seeding.position + seeding.spacing / 3)
        centres.update({key: [centre] for key in (*seeded, "seeding.pulse")})
    return centres


def model_variables(model: Model) -> list[str]:
    """Return the names of all the arguments that the model's functions take."""
    names = [name for slot, _ in functions_of(model) for name in slot.variables]
    return list(dict.fromkeys(names))


def model_pieces(
    model: Model, point: dict[str, Array], dt: float
) -> list[tuple[Piece, list[Array]]]:
    """Return each piece with its values at a point, as a simulation would call it."""
    pieces = _numbers_by_part(model)
    parts = [piece for piece, _ in pieces]
    model = by_steps(model, dt, dt / 2)
    centres = _centres(model, point["t"])
    for slot, function in functions_of(model):
        arguments = [point[name] for name in slot.variables]
        piece = _piece_of(model, slot, parts)
        if slot.key in centres:
            arguments = model.domain.separation(arguments, centres[slot.key])
        if isinstance(function, Heaviside) and slot.key.endswith(".rate"):
            # Whether it acts as a step depends on how the model is solved.
            pieces.append((piece, [arguments[0] - function.threshold]))
        elif callable(function):
            call = positional(function, slot.variables) if slot.local else function
            pieces.append((piece, [_value(call, *arguments)]))
    return pieces


def _uniform(low: float, high: float, is_state: bool = False) -> Argument:
    return Argument(lambda random, shape: random.uniform(low, high, shape), is_state)


def _place(model: Model, is_state: bool = False) -> Argument:
    """Return a place or a lag. A line's window may travel many of its lengths."""
    domain = model.domain
    copies = max((domain.kernel_copies(link.images) for link in model.connections), default=1)
    reach = copies * max(float(side.length) for side in domain.sides) / 2

    def draw(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        further = random.choice([1, 1, 10, 100], shape) if domain.unbounded or is_state else 1
        return np.asarray(random.uniform(-reach, reach, shape) * further)

    return Argument(draw, is_state)


def _state(checked: Survey) -> Argument:
    """Return a field or a rate, which is mostly of the model's size or of 1, but not always."""
    samples = checked.samples
    arrays = [*samples.cued, *samples.inputs, *samples.amplitudes]
    size = max(float(np.abs(array).max()) for array in arrays) or 1.0

    def draw(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        column = (shape[0], 1)
        is_usual = random.random(column) < 0.5
        scale = random.choice([size, 1.0], column)
        scale *= np.where(is_usual, 1, 10 ** random.uniform(-4, 4, column))
        roughness = random.choice([0.01, 0.3, 1], column)
        return np.asarray(
            scale * (random.normal(size=column) + roughness * random.normal(size=shape))
        )

    return Argument(draw, True)


def model_arguments(checked: Survey, names: Sequence[str], run: Run) -> list[Argument]:
    """Return how to draw each of the arguments that have these names."""
    places = dict.fromkeys(checked.model.axes, _place(checked.model))
    fixed = places | {"t": _uniform(-run.settle, run.duration)}
    return [fixed.get(name) or _state(checked) for name in names]


class SceneInput(NamedTuple):
    """One of the arrays from which a stand-in for a scene is made."""

    shape: tuple[int, ...]
    argument: Argument
    reads: Nodes


def scene_inputs(
    checked: Survey, run: Run, tracks: Sequence[str], as_waves: bool
) -> dict[tuple[str, int], SceneInput]:
    """Return the arrays of one scene of one trial, by their kind and their row."""
    model = checked.model
    state = _state(checked)
    profile = (1, model.domain.points)
    inputs = {("t", 0): SceneInput((), _uniform(0, run.duration), frozenset())}
    for row, layer in enumerate(model.row_layers):
        inputs["u", row] = SceneInput(profile, state, nodes_of("field", [layer]))
    for layer in range(len(model.layers)):
        inputs["f", layer] = SceneInput(profile, state, nodes_of("rate", [layer]))
        inputs["h", layer] = SceneInput(profile, state, nodes_of("field", [layer]))
        if as_waves:
            inputs["wave", layer] = SceneInput((3, 1, 1), state, nodes_of("rate", [layer]))
    for number, track in enumerate(tracks):
        inputs["position", number] = SceneInput(
            (1,), _place(model, True), track_nodes(model, track)
        )
    return inputs


def track_nodes(model: Model, track: str) -> Nodes:
    """Return the nodes that a track's position is read from."""
    is_layer = track in model.names
    return nodes_of("rate", [model.names.index(track)] if is_layer else range(len(model.layers)))


def scene_of(model: Model, tracks: tuple[str, ...], arrays: dict[tuple[str, int], Array]) -> Scene:
    """Return the scene that the arrays of `scene_inputs` stand for."""

    def rows(kind: str) -> Callable[[], tuple[Array, ...]]:
        return lambda: tuple(array for (name, _), array in arrays.items() if name == kind)

    def reading() -> Reading:
        places = jnp.stack(rows("position")())
        return Reading(places, jnp.ones(places.shape, bool), {})

    def offsets() -> tuple[Array, Array]:
        distances = jnp.tile(reading().position.T[..., None], len(model.stimuli))
        return distances, distances

    waves = [Wave(terms[0], terms[1], terms[2], model.domain) for terms in rows("wave")()]
    return Scene(
        t=arrays["t", 0],
        _domain=model.domain,
        _layers=model.names,
        _variables=model.variable_names,
        _tracks=tracks,
        _trials=1,
        _origin=None,
        _fields=rows("u"),
        _activities=rows("f"),
        _inputs=rows("h"),
        _reading=reading,
        _offsets=offsets,
        _waves=tuple((wave, ActiveArc(wave)) for wave in waves) or None,
    )


def observed_values(observable: Observable, scenes: Sequence[Scene]) -> list[Array]:
    """Return what an observable reads after these scenes, and the memory that it carries on."""
    memory = observable.start(scenes[0])
    for scene in scenes[1:]:
        memory = observable.update(memory, scene)
    leaves = jax.tree.leaves((observable.read(memory, scenes[-1]), memory))
    return [jnp.asarray(leaf, float) for leaf in leaves]


def trace_model(
    build: Callable[[Array], Model], vector: np.ndarray, names: Sequence[str], dt: float
) -> TracedModel:
    """Trace every piece of the model, as a program of the vector and of the named arguments."""
    layout: list[tuple[Piece, int]] = []

    def values(vector: Array, *point: Array) -> list[Array]:
        evaluated = model_pieces(build(vector), dict(zip(names, point, strict=True)), dt)
        layout.extend((piece, len(arrays)) for piece, arrays in evaluated)
        return [array for _, arrays in evaluated for array in arrays]

    try:
        program = trace_afresh(values, [vector, *[0.5] * len(names)])
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError):
        # The builder needs plain numbers, so only a theory's differences can serve it.
        return TracedModel(trace_afresh(lambda: [], []), [], [])
    return TracedModel(program, layout, list(names))


def trace_with_tracers(model: Model, dt: float) -> tuple[TracedModel, list[Array]]:
    """Trace a model whose parameters are all the traced values in it, in closures too.

    Returns the program, and those values in the order of its vector.
    """
    closed = trace_model(lambda _: model, np.zeros(0), model_variables(model), dt)
    jaxpr = closed.program.jaxpr
    constants = closed.program.consts
    tracers = [constant for constant in constants if is_traced(constant)]

    def values(vector: Array, *point: Array) -> list[Array]:
        opened = []
        start = 0
        for constant in constants:
            if is_traced(constant):
                entries = vector[start : start + constant.size]
                start += constant.size
                opened.append(entries.reshape(constant.shape).astype(constant.dtype))
            else:
                opened.append(constant)
        return jax.core.eval_jaxpr(jaxpr, opened, jnp.zeros(0), *point)

    blank = np.zeros(sum(tracer.size for tracer in tracers))
    program = trace_afresh(values, [blank, *[0.5] * len(closed.names)])
    return closed._replace(program=program), tracers
