"""A neural field as a process: a path, a time stepper, trackers and, on a line, a window."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from nfjax.compiling import setup_jit
from nfjax.engine import window
from nfjax.engine.edges import EdgesPath
from nfjax.engine.grid import GridPath
from nfjax.engine.modal import ModalPath
from nfjax.engine.path import Path, Unknowns
from nfjax.engine.planner import Plan
from nfjax.engine.process import ALIVE, DEAD, DIVERGED, Observation, Process
from nfjax.engine.streams import Stream
from nfjax.model.domains import Domain, Line
from nfjax.model.functions import evaluate
from nfjax.model.network import Model
from nfjax.model.rates import rate_on_grid
from nfjax.model.structure import Structure
from nfjax.numerics import to_host, tree_sum, with_array_leaves
from nfjax.observe.trackers import Tracker

_PATHS: dict[str, type[GridPath | ModalPath | EdgesPath]] = {
    "grid": GridPath,
    "modal": ModalPath,
    "edges": EdgesPath,
}
# A trial has diverged once u is this many times its largest initial value, or 1 if that is more.
DIVERGENCE_FACTOR = 1e6


class FieldState(NamedTuple):
    unknowns: Unknowns
    memories: tuple[Any, ...]  # of each layer's tracker, as of the step before
    offset: Int[Array, " trials"] | None  # cells that a line's window has moved


class FieldProcess(Process):
    path: Path
    tracker: Any
    domain: Domain
    dt: Float[Array, ""]
    steps_per_time: Float[Array, ""]
    ceiling: Float[Array, ""]
    slack: Float[Array, ""] | None
    first: FieldState  # one trial at t = 0
    heun: bool = eqx.field(static=True)

    def start(self, trials: int) -> FieldState:
        return _map_trials(lambda one: jnp.repeat(one, trials, axis=0), self.first)

    def step(self, state: FieldState, stream: Stream) -> FieldState:
        return self.advance(state, stream.step, self.path.increments(stream))

    def advance(self, state: FieldState, step: Int[Array, ""], increments: Any) -> FieldState:
        """Euler-Maruyama, or Heun for Stratonovich noise. No increments means no noise."""
        unknowns, origin = state.unknowns, self.origin(state)

        def change(at: Unknowns, step: Array) -> tuple[Unknowns, Any]:
            # A quotient, unlike step * dt, is exactly 1.0 at step 100 of 0.01.
            slope, views = self.path.drift(at, step / self.steps_per_time, origin)
            drift = jax.tree.map(lambda one: one * self.dt, slope)
            if increments is None:
                return drift, views
            kick = self.path.modulate(at, increments)
            return drift._replace(own=tree_sum([drift.own, kick])), views

        total, views = change(unknowns, step)
        if self.heun:
            corrected, _ = change(tree_sum([unknowns, total]), step + 1)
            total = jax.tree.map(lambda one, other: (one + other) / 2, total, corrected)
        moved = FieldState(tree_sum([unknowns, total]), self._track(state, views), state.offset)
        return self._follow(moved)

    def observe(self, state: FieldState, snapshots: int) -> Observation:
        memories = self._track(state, self.views(state))
        bounded = jnp.stack(
            [
                (jnp.abs(one) < self.ceiling).reshape(len(one), -1).all(axis=1)
                for one in jax.tree.leaves(state.unknowns.own)
            ]
        ).all(axis=0)
        alive = jnp.stack([memory.alive for memory in memories])
        status = jnp.where(bounded, jnp.where(alive, ALIVE, DEAD), DIVERGED).astype(jnp.int8)
        position = jnp.stack(self.positions(memories))
        few = _map_trials(lambda one: one[:snapshots], state)
        origin = self.origin(few)
        snapshot = {
            "field": jnp.stack(self.path.fields(few.unknowns), axis=1),
            "window": jnp.zeros(snapshots) if origin is None else origin,
            "position": jnp.where(status == ALIVE, position, jnp.nan)[:, :snapshots].T,
        }
        return Observation(position, status, snapshot)

    def origin(self, state: FieldState) -> Float[Array, " trials"] | None:
        return None if state.offset is None else state.offset * self.domain.dx

    def views(self, state: FieldState) -> Any:
        return self.path.drift(state.unknowns, jnp.zeros(()), self.origin(state))[1]

    def positions(self, memories: tuple[Any, ...]) -> list[Float[Array, " trials"]]:
        return [self.tracker.position(memory, self.domain) for memory in memories]

    def _track(self, state: FieldState, views: Any) -> tuple[Any, ...]:
        return tuple(
            self.tracker.update(memory, view, self.domain)
            for memory, view in zip(state.memories, views, strict=True)
        )

    def _follow(self, state: FieldState) -> FieldState:
        if state.offset is None or self.slack is None:
            return state
        positions, alive = self.positions(state.memories), [one.alive for one in state.memories]
        fields, offset = window.follow(
            state.unknowns.own, state.offset, positions, alive, self.domain, self.slack
        )
        return FieldState(Unknowns(fields), state.memories, offset)


def _map_trials(function: Any, state: FieldState) -> FieldState:
    own, memories, offset = jax.tree.map(function, (state.unknowns.own, *state[1:]))
    return FieldState(state.unknowns._replace(own=own), memories, offset)


def prepare(
    model: Model, tracker: Tracker, plan: Plan, dt: float, settle_steps: int, precision: str
) -> FieldProcess:
    """Build the process and settle it, in float64, and then round it to `precision`."""
    with jax.enable_x64(True):
        model, tracker, step = with_array_leaves((model, tracker, dt))
        settle = jnp.int32(settle_steps) if settle_steps else None
        return to_host(_build(model, tracker, plan.path, plan.structure, step, settle), precision)


@setup_jit
def _build(
    model: Model,
    tracker: Tracker,
    path_name: str,
    structure: Structure,
    dt: Any,
    settle_steps: Int[Array, ""] | None,
) -> FieldProcess:
    domain = model.domain
    path = _PATHS[path_name](model, structure, tracker.harmonic, dt)
    fields = tuple(evaluate(layer.initial, domain.x) for layer in model.layers)
    follows = isinstance(domain, Line)
    state = FieldState(path.encode(fields), (), jnp.zeros(1, jnp.int32) if follows else None)
    ceiling = DIVERGENCE_FACTOR * jnp.maximum(jnp.abs(jnp.stack(fields)).max(), 1)

    def process(state: FieldState, slack: Array | None = None) -> FieldProcess:
        return FieldProcess(
            path, tracker, domain, dt, 1 / dt, ceiling, slack, state, model.stratonovich
        )

    def with_new_trackers(state: FieldState) -> FieldState:
        layers = zip(
            model.layers, process(state).views(state), path.fields(state.unknowns), strict=True
        )
        memories = tuple(
            tracker.start(
                view, domain, layer, jnp.abs(rate_on_grid(layer.rate, u, domain)).sum() * domain.dx
            )
            for layer, view, u in layers
        )
        return state._replace(memories=memories)

    state, slack = with_new_trackers(state), None
    if follows:
        alive = [memory.alive for memory in state.memories]
        slack = window.slack(process(state).positions(state.memories), alive, domain)
    if settle_steps is not None:
        advance = process(state, slack).advance
        state = jax.lax.fori_loop(-settle_steps, 0, lambda n, now: advance(now, n, None), state)
        state = with_new_trackers(state)
    return process(state, slack)


def values_per_trial(model: Model, plan: Plan) -> int:
    """Roughly how many numbers one step touches for one trial, which sets the block size."""
    return len(model.layers) * (16 if plan.path == "edges" else model.domain.points)
