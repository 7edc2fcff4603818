"""Which derivatives of which statistics would be wrong, and why.

A derivative follows each trial under fixed noise. It therefore misses a jump that the parameter
moves, and a second derivative also misses a corner.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Bool, Float

from nfjax._core.callbacks import untraced
from nfjax._core.constants import with_copied_arrays
from nfjax._core.devices import in_setup
from nfjax._core.numerics import is_traced
from nfjax.analysis.capture import trace_afresh
from nfjax.analysis.continuity import Movers, movers_of_jumps
from nfjax.analysis.piecewise import Flow, needed_for
from nfjax.analysis.structure import Survey
from nfjax.engine.method import Method
from nfjax.engine.methods.edges import EdgesMethod
from nfjax.engine.settings import Run
from nfjax.model.functions import Function, depends_on
from nfjax.model.network import Model
from nfjax.model.parts import features_of, named, unsupported
from nfjax.model.rates import Heaviside
from nfjax.model.slots import Slot, with_functions
from nfjax.observe.clusters import SPLIT_CAUSE
from nfjax.observe.observable import Observable, bound
from nfjax.observe.trackers.tracker import Tracker
from nfjax.studies.gradients import pieces
from nfjax.studies.gradients.pieces import Nodes, Piece, TracedModel, downstream, nodes_of

Mask = Bool[np.ndarray, " parameters"]

# Trackers whose positions are smooth functions of the rates. The others join points by lines.
SMOOTH_TRACKERS = named("track.bump track.bumps track.each track.layers track.none")
# A theory describes the steady pattern, whichever way that was begun.
_STARTING = (".initial", ".profile", "seeding.pulse")
_DIFFERENCES = "Take differences between runs that have the same seed, as in a sweep"


class Flaw(NamedTuple):
    """A reason why the derivatives of some statistics, by some parameters, cannot be trusted."""

    cause: str
    cure: str
    parameters: Mask
    nodes: Nodes = frozenset()  # of the model, if it lies there. It spoils all that reads them
    observable: str | None = None  # its name, if it lies there
    is_noise: bool = False  # the derivative is right on average, and is kept

    def note(self, subject: str) -> str:
        """Return the sentences to tell, about a subject such as "The derivative by theta"."""
        verdict = "can scatter widely from seed to seed" if self.is_noise else "is NaN"
        return f"{subject} {verdict}, because {self.cause}. {self.cure}."


@dataclass(frozen=True)
class Examination:
    """The search for the flaws of a model whose parameters are near `vector`.

    Without a `method` it is for their theory. Its work is done on first use, clear of any tracing.
    """

    trace: Callable[[], TracedModel]
    vector: Float[np.ndarray, " parameters"]
    checked: Survey  # of the model or of one like it, for the sizes of its fields
    model: Model  # its parts and their names count, and not its numbers
    run: Run
    track: Tracker
    method: Method | None = None
    observe: Callable[[Array], Sequence[Observable]] = lambda vector: ()
    events: frozenset[str] = frozenset()  # observables that jump with all that they read

    @cached_property
    def first(self) -> list[Flaw]:
        """The flaws of first derivatives."""
        return self._search(self._in_functions(1), self._in_steps(), self._in_observed(1))

    @cached_property
    def second(self) -> list[Flaw]:
        """The further flaws of second derivatives."""
        if self.method is None or self.method.from_theory:
            return []  # Those are refused in any case.
        return self._search(self._in_functions(2), self._in_method(), self._in_observed(2))

    def _search(self, *searches: Iterator[Flaw]) -> list[Flaw]:
        def in_float64() -> list[Flaw]:
            with in_setup():
                if not len(self.vector) or not self._traced.layout:
                    return []
                # These two are asked for later, perhaps while JAX is tracing.
                _ = self._influences, self._observed_nodes
                return [flaw for flaw in chain(*searches) if flaw.parameters.any()]

        return untraced(in_float64)

    def spoils(self, flaw: Flaw, key: str, observable: str | None = None) -> np.ndarray:
        """Return whether it spoils each row of the quantity `key` of that observable."""
        if flaw.observable is not None:
            return np.array([flaw.observable == observable])
        if observable is not None and observable in self._observed_nodes:
            return np.array([bool(flaw.nodes & self._observed_nodes[observable])])
        if key == "displacement" and not self.track.has_positions:
            return np.array([False])
        by_track = key == "displacement" and len(self.model.axes) == 1
        tracks = self.track.labels(self.model) if by_track else [""]
        return np.array([bool(flaw.nodes & pieces.track_nodes(self.model, one)) for one in tracks])

    @cached_property
    def _traced(self) -> TracedModel:
        return self.trace()

    def split_flaw(self, key: str, observable: str | None) -> Flaw | None:
        """Return the flaw that a quantity has wherever its trials split in two by chance."""
        model = self.model
        has_own_starts = any(model.domain.by_trial(row.initial) for row in model.rows)
        has_places = model.seeding is not None and np.any(model.seeding.count > 1)
        if (
            not self._traced.layout
            or has_own_starts
            or has_places
            or self.run.increments == "signs"
        ):
            return None  # They may be split by design.
        rates = nodes_of("rate", range(len(model.layers)))
        nodes = self._observed_nodes.get(observable or "", rates)
        parameters = self._moving(nodes)
        return Flaw(SPLIT_CAUSE, _DIFFERENCES, parameters, observable=observable or key)

    @property
    def _is_example(self) -> bool:
        return self.model is self.checked.model

    @property
    def _steps_fields(self) -> bool:
        return self.method is not None and self.method.has_fields

    @property
    def _as_waves(self) -> bool:
        return isinstance(self.method, EdgesMethod)

    @cached_property
    def _programs(self) -> list[tuple[Piece, ClosedJaxpr]]:
        """Each piece of the model, as a program of the parameters and of the named arguments."""
        programs = []
        start = 0
        for piece, count in self._traced.layout:
            outputs = range(start, start + count)
            programs.append((piece, needed_for(self._traced.program, outputs)))
            start += count
        return programs

    @cached_property
    def _influences(self) -> list[tuple[Mask, Nodes]]:
        """For each piece, the parameters that it holds and the nodes that they come to move."""
        return [
            (self._held_by(program), downstream(self.model, piece.changes))
            for piece, program in self._programs
        ]

    def _held_by(self, program: ClosedJaxpr) -> Mask:
        return Flow(program).into_results().mask(len(self.vector))

    def _moving(self, nodes: Nodes) -> Mask:
        """Return whether each parameter moves any of these nodes."""
        mask = np.zeros(len(self.vector), bool)
        for parameters, moved in self._influences:
            if moved & nodes:
                mask |= parameters
        return mask

    def _entering(self, key: str) -> Mask:
        """Return whether each parameter enters the piece that has this key."""
        return self._held_by(next(program for piece, program in self._programs if piece.key == key))

    def _in_functions(self, order: int) -> Iterator[Flaw]:
        names = self._traced.names
        arguments = pieces.model_arguments(self.checked, names, self.run)
        for piece, program in self._programs:
            by_theory = self.method is None or self.method.from_theory
            if by_theory and piece.key.endswith(_STARTING):
                continue
            movers = movers_of_jumps(program, self.vector, arguments, order)
            parameters = movers.parameters | self._moving(piece.reads if movers.states else Nodes())
            if parameters.any():
                cause, cure = _wording(piece.key, order)
                if self.method is None:
                    cure = "Take differences of the theory's values, across several grid points"
                yield Flaw(cause, cure, parameters, downstream(self.model, piece.changes))

    def _in_steps(self) -> Iterator[Flaw]:
        """Yield the flaws that come from the grid, the time step and the spikes."""
        if not self._steps_fields:
            return
        model = self.model
        everything = downstream(model, nodes_of("field", range(len(model.layers))))
        cause = f"{pieces.PULSE_DURATION} is rounded to whole steps"
        yield Flaw(cause, _DIFFERENCES, self._entering(pieces.PULSE_DURATION), everything)
        for number, layer in enumerate(model.layers):
            rate = nodes_of("field" if layer.in_rate_form else "rate", [number])
            spoilt = downstream(model, rate)
            if isinstance(layer.rate, Heaviside) and layer.rate.pointwise:
                cause = f"the rate of layer '{layer.name}' jumps at each point, with pointwise set"
                cure = "Leave pointwise unset, so that each cell's active share changes smoothly"
                yield Flaw(cause, cure, self._moving(rate), spoilt)
            elif (
                isinstance(layer.rate, Heaviside)
                and self._is_example
                and _stays_flat(self.checked, number)
            ):
                cause = f"layer '{layer.name}' is uniform, so its Heaviside rate jumps all at once"
                yield Flaw(cause, _DIFFERENCES, self._moving(rate), spoilt)
            is_spiking = number in model.chosen_by(model.spikes)
            if is_spiking and (not self._is_example or _starts_abruptly(self.checked, number)):
                cause = (
                    f"the spike noise of layer '{layer.name}' is the root of a rate that falls to "
                    "0, where a root is infinitely steep"
                )
                cure = f"{_DIFFERENCES}, or use a sigmoid rate"
                yield Flaw(cause, cure, self._moving(rate), spoilt, is_noise=True)

    def _in_method(self) -> Iterator[Flaw]:
        """Yield the corners that come from how the model is solved."""
        model = self.model
        cure = "Take differences of the gradient under the same key"
        everything = downstream(model, nodes_of("field", range(len(model.layers))))
        by_lines = not self._steps_fields or model.items or model.domain.unbounded
        if by_lines or unsupported(features_of(self.track), SMOOTH_TRACKERS):
            cause = "positions and edges are found by joining points with straight lines"
            yield Flaw(cause, cure, self._moving(everything), everything)
        for number, layer in enumerate(model.layers):
            if isinstance(layer.rate, Heaviside) and not self._as_waves:
                rate = nodes_of("field" if layer.in_rate_form else "rate", [number])
                cause = f"on a grid, the Heaviside rate of layer '{layer.name}' has corners"
                yield Flaw(cause, cure, self._moving(rate), downstream(model, rate))
        cause = "a delay is shared between two steps by a straight line"
        yield Flaw(cause, cure, self._entering(pieces.DELAYS), everything)

    @cached_property
    def _scene_inputs(self) -> dict[tuple[str, int], pieces.SceneInput]:
        return pieces.scene_inputs(self.checked, self.run, self._tracks, self._as_waves)

    @property
    def _tracks(self) -> tuple[str, ...]:
        return self.track.labels(self.model) if self.track.has_positions else ()

    @cached_property
    def _observed_programs(self) -> dict[str, ClosedJaxpr]:
        """Each observable, as a program of the parameters and of the arrays of a few scenes."""
        keys = list(self._scene_inputs)
        layout: list[tuple[str, int]] = []

        def values(vector: Array, *arrays: Array) -> list[Array]:
            scenes = []
            for start in range(0, len(arrays), len(keys)):
                by_key = dict(zip(keys, arrays[start:], strict=False))
                scenes.append(pieces.scene_of(self.model, self._tracks, by_key))
            results = []
            for observable in bound(self.observe(vector), self.model, self.track):
                own = pieces.observed_values(with_copied_arrays(observable), scenes)
                layout.append((observable.name, len(own)))
                results += own
            return results

        blanks = [np.zeros(entry.shape) for entry in self._scene_inputs.values()]
        whole = trace_afresh(values, [self.vector, *blanks * pieces.SCENES])
        programs = {}
        start = 0
        for name, count in layout:
            programs[name] = needed_for(whole, range(start, start + count))
            start += count
        return programs

    def _nodes_behind(self, arguments: frozenset[int]) -> Nodes:
        inputs = list(self._scene_inputs.values()) * pieces.SCENES
        return Nodes().union(*(inputs[number].reads for number in arguments))

    @cached_property
    def _observed_nodes(self) -> dict[str, Nodes]:
        return {
            name: self._nodes_behind(Flow(program).into_results().arguments)
            for name, program in self._observed_programs.items()
        }

    def _in_observed(self, order: int) -> Iterator[Flaw]:
        arguments = [entry.argument for entry in self._scene_inputs.values()] * pieces.SCENES
        # An angle that wraps has moved by no more than its derivative says.
        periods = [2 * np.pi]
        if self.model.domain.periodic:
            periods += [float(side.length) for side in self.model.domain.sides]
        for name, program in self._observed_programs.items():
            if name in self.events:
                inputs = Flow(program).into_results()
                movers = Movers(inputs.mask(len(self.vector)), inputs.arguments)
            else:
                movers = movers_of_jumps(program, self.vector, arguments, order, periods)
            parameters = movers.parameters | self._moving(self._nodes_behind(movers.states))
            if parameters.any():
                cause, cure = _wording(f"'{name}'", order)
                yield Flaw(cause, cure, parameters, observable=name)


def examined_anew(
    example: Examination, model: Model, method: Method
) -> tuple[Examination, list[Array]]:
    """Return the search for a model that is unlike the example, and the traced values in it."""
    with jax.enable_x64(True):
        traced, tracers = pieces.trace_with_tracers(model, example.run.dt)
    vector = np.concatenate([np.zeros(0), *map(_known_values, tracers)])
    # The search runs after the trace has ended, so it must keep no tracer.
    outline = jax.tree.map(lambda leaf: np.ones(leaf.shape) if is_traced(leaf) else leaf, model)
    outline = with_functions(outline, _without_closure)
    observables = example.observe(example.vector)  # type: ignore[arg-type]
    search = replace(
        example,
        trace=lambda: traced,
        vector=vector,
        model=outline,
        method=method,
        observe=lambda vector: observables,
    )
    return search, tracers


def _without_closure(slot: Slot, function: Function) -> Function:
    return 0.0 if callable(function) and not isinstance(function, Heaviside) else function


def _known_values(tracer: Array) -> np.ndarray:
    """Return a traced array's numbers, or NaN under jit and vmap, where it has none."""
    values = jax.lax.stop_gradient(tracer)
    return np.full(tracer.size, np.nan) if is_traced(values) else np.ravel(values).astype(float)


def _wording(subject: str, order: int) -> tuple[str, str]:
    if order == 1:
        cause = f"{subject} has a jump that the parameter moves, and a slope does not show that"
        return cause, _DIFFERENCES
    cause = f"{subject} has a corner that the parameter moves, whose curvature would be missed"
    return cause, "Take differences of the gradient under the same key"


def _stays_flat(checked: Survey, layer: int) -> bool:
    """Tell whether nothing can make a layer's field differ from point to point."""
    model = checked.model
    samples = checked.samples
    axes = len(model.axes)
    if model.stimuli or model.seeding or model.spikes or model.dense_layers or model.items:
        return False
    for number, source in enumerate(model.layers):
        if ("field", layer) not in downstream(model, nodes_of("field", [number])):
            continue
        noise = model.noises[number]
        correlation = samples.correlations[number]
        if noise and (correlation is None or np.ptp(correlation) or noise.envelope is not None):
            return False
        is_placed = any(depends_on(source.input, axis, of=axes + 1) for axis in range(axes))
        if is_placed or number in model.locals or np.ptp(samples.initials[number]):
            return False
    is_even = model.domain.periodic or not model.connections
    return is_even and not any(np.ptp(gain) for gain in samples.gains)


def _starts_abruptly(checked: Survey, layer: int) -> bool:
    """Tell whether a layer's rate leaves 0 with a jump or a corner, as a sigmoid never does."""
    reach = 10 * (1 + np.abs(checked.samples.cued[layer]).max())
    u = jnp.linspace(-reach, reach, 20_001)
    rates = np.asarray(jax.vmap(checked.model.layers[layer].rate)(u), float)
    # Two samples on, a straight rise has reached about 1e-4 of its height, and a square 1e-8.
    is_active = rates > 1e-6 * np.nanmax(rates)
    is_silent = rates <= 0
    return bool((is_silent[:-2] & is_active[2:]).any() or (is_active[:-2] & is_silent[2:]).any())
