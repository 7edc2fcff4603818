"""A neural field as a process: a path, a stepper, noise, a tracker and, on a line, a window."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from nfjax._core.devices import branch
from nfjax._core.numerics import add_with_residue, tree_sum
from nfjax._core.streams import Purpose, Stream
from nfjax.analysis.delays import Past
from nfjax.analysis.time_courses import Clock
from nfjax.engine import window
from nfjax.engine.drawn_stimuli import DrawnStimuli
from nfjax.engine.noise.inside import Swings, UnresolvedNoise
from nfjax.engine.noise.modulation import Modulation
from nfjax.engine.noise.sources import Deviates, Pairs
from nfjax.engine.path import Instant, Path, Unknowns
from nfjax.engine.process import ALIVE, DEAD, DIVERGED, Observation, Process
from nfjax.engine.settings import Run
from nfjax.engine.starts import Starts, Traits
from nfjax.engine.step_times import StepTimes
from nfjax.engine.steppers import Stage, Stepped, Stepper
from nfjax.equations.field import ByLayer
from nfjax.equations.synapses import Filters
from nfjax.model.domains.base import Domain, Fields
from nfjax.observe.observable import Observer
from nfjax.observe.scene import LastStep, Scene
from nfjax.observe.trackers.tracker import Follower, View


class FieldState(NamedTuple):
    unknowns: Unknowns
    residues: Unknowns  # what rounding has dropped from the undithered rows
    step: Int[Array, ""] | None  # kept only for observables
    offset: Int[Array, " trials"] | None  # cells that a line's window has moved
    traits: Traits
    past: Filters | None  # the transforms that delayed connections have yet to deliver
    memory: PyTree = ()  # the tracker's, as of the step before
    observed: tuple[PyTree, ...] = ()  # the observables' memories
    noise: Pairs | None = None  # the sources' memories


class FieldProcess(Process):
    """Trials that start alike share `first`, settled once. Otherwise `starts` draws each one."""

    path: Path
    stepper: Stepper
    deviates: Deviates
    follower: Follower
    observers: tuple[Observer, ...]
    domain: Domain
    clock: Clock
    ceiling: Float[Array, ""]
    labels: tuple[tuple[str, ...], ...] = eqx.field(static=True)  # of layers, variables and tracks
    undithered: tuple[int, ...] = eqx.field(static=True)
    modulation: Modulation
    times: StepTimes
    slack: Float[Array, ""] | None = None
    first: FieldState | None = None
    starts: Starts | None = None
    stimuli: DrawnStimuli | None = None
    unresolved: UnresolvedNoise | None = None
    controls: ByLayer | None = None  # further input, which a user gives to one step
    # Holds a diverged trial at the ceiling, since an infinite one would spoil every gradient.
    clipped: bool = eqx.field(static=True, default=False)

    @property
    def unrolled(self) -> int:
        """More take longer to compile. Only a window's many small parts repay that."""
        return 10 if self.domain.unbounded else 5

    def lead(self, run: Run) -> int:
        return run.noise_steps if self.starts is None else run.settle_steps

    def for_gradients(self) -> "FieldProcess":
        return replace(self, clipped=self.path.may_diverge)

    def start(self, stream: Stream) -> FieldState:
        if self.starts is not None:
            fields, targets, traits = self.starts.draw(stream, self.path.dense)
            state = self.state_of(Unknowns(fields), targets, traits, stream)
        else:
            assert self.first is not None
            state = map_trials(lambda one: jnp.repeat(one, len(stream.trials), axis=0), self.first)
        return state._replace(noise=self.deviates.start(self.path.channels(), stream))

    def state_of(
        self,
        unknowns: Unknowns,
        targets: Array | None,
        traits: Traits,
        stream: Stream | None = None,
    ) -> FieldState:
        """Delayed connections take the first state to have held forever."""
        fields = self._layers(unknowns)
        state = FieldState(
            unknowns,
            jax.tree.map(jnp.zeros_like, self._undithered(unknowns)),
            jnp.zeros((), jnp.int32) if self.observers else None,
            jnp.zeros(len(fields[0]), jnp.int32) if self.domain.unbounded else None,
            traits._replace(stimuli=self.stimuli.centres(stream) if self.stimuli else None),
            self.path.remember(unknowns, Instant(jnp.zeros(()))),
        )
        return self._observing(state, self.follower.start(self._views(state), fields, targets))

    def begin(self, state: FieldState) -> FieldState:
        fields = self._layers(state.unknowns)
        return self._observing(
            state, self.follower.restart(state.memory, self._views(state), fields)
        )

    def _observing(self, state: FieldState, memory: PyTree) -> FieldState:
        scene = self.scene(state := state._replace(memory=memory))
        return state._replace(observed=tuple(one.start(scene) for one in self.observers))

    def step(self, state: FieldState, stream: Stream) -> FieldState:
        later = self._noisy_step(state, stream)
        if not self.observers:
            return later
        scene = replace(self.scene(later), _last_step=self._last_step(state, stream))
        memories = []
        for observer, memory in zip(self.observers, state.observed, strict=True):
            updated = observer.update(memory, scene)
            if self.path.may_diverge and observer.observable._decided(memory) is not None:
                # Nothing is decided by a trial that has already diverged.
                updated = _by_trial(self.bounded(state), updated, memory)
            memories.append(updated)
        return later._replace(observed=tuple(memories))

    def _noisy_step(self, state: FieldState, stream: Stream) -> FieldState:
        noise, deviates = self.deviates.draw(state.noise or {}, self.path.channels(), stream)
        increments = self._increments(deviates, stream)
        return self.advance(state._replace(noise=noise), stream.step, increments, stream)

    def _increments(self, deviates: Pairs, stream: Stream) -> tuple[PyTree, ...]:
        increments = self.path.increments(deviates)
        if not self.starts:
            return increments
        quiet = stream.step < self.clock.noise_from
        return jax.tree.map(lambda increment: jnp.where(quiet, 0, increment), increments)

    def _last_step(self, start: FieldState, stream: Stream) -> LastStep:
        # These steps all have the drift of the real one, which XLA computes once.
        @cache
        def other_outcomes() -> tuple[Scene, ...]:
            streams = [stream.independent(number) for number in (1, 2, 3)]
            return tuple(self.scene(self._noisy_step(start, other)) for other in streams)

        uniforms = cache(lambda: stream.of(Purpose.CROSSING).uniforms(0, 0))
        return LastStep(jnp.asarray(self.clock.dt), other_outcomes, uniforms)

    def advance(
        self,
        state: FieldState,
        step: Int[Array, ""],
        increments: tuple[PyTree, ...] | None = None,
        stream: Stream | None = None,
    ) -> FieldState:
        """Return the state one step on, without its observables. No increments means no noise."""
        increment = partial(self._increment, state, step, increments, stream)
        total, views, past = self.stepper(increment, state.unknowns, state.past)
        moved, residues = self._added(state, total)
        memory = self.follower.update(state.memory, views)
        if state.offset is not None and (self.stimuli or self.starts):
            # The window must also follow a pattern that is born while settling.
            def afresh(followed: PyTree = memory) -> PyTree:
                fresh = self.follower.restart(followed, views, self._layers(state.unknowns))
                return jax.tree.map(partial(jnp.where, step < 0), fresh, followed)

            memory = branch(step < 0, afresh, lambda: memory)
        if self.clipped:
            ceiling = jax.lax.stop_gradient(self.ceiling)
            moved = jax.tree.map(lambda u: jnp.where(abs(u) < ceiling, u, ceiling), moved)
            residues = jax.tree.map(lambda one: jnp.where(abs(one) < ceiling, one, 0), residues)
        reached = None if state.step is None else jnp.asarray(step + 1, jnp.int32)
        state = state._replace(unknowns=moved, residues=residues, memory=memory, past=past)
        return self._follow(state._replace(step=reached))

    def _increment(
        self,
        state: FieldState,
        step: Int[Array, ""],
        increments: tuple[PyTree, ...] | None,
        stream: Stream | None,
        stage: Stage,
    ) -> Stepped:
        """Return F dt + G dW at one stage of a step."""
        staged = state._replace(unknowns=stage.state, past=stage.past)
        now = self._instant(staged, step, stream if stage.with_spikes else None, stage.at_end)
        kicks: tuple[PyTree, ...] = ()
        if increments and stream:
            kicks, inside = self.modulation(stage.noise_state.own, increments, now, self.clock.dt)
            swings = self._swings(stage, now, stream)
            now = now._replace(extra=_summed(now.extra or {}, inside), swings=swings)
        slope, views = self.path.drift(stage.state, now)
        change = jax.tree.map(lambda rate: rate * self.clock.dt, slope)
        if kicks:
            change = change._replace(own=tree_sum([change.own, kicks]))
        if self.starts:
            change = change._replace(own=self.starts.pulsed(change.own, state.traits, step))
        return Stepped(change, views, now.past.transforms if now.past else None)

    def _swings(self, stage: Stage, now: Instant, stream: Stream) -> Swings | None:
        if (unresolved := self.unresolved) is None:
            return None

        def inputs(draw: Array) -> ByLayer:
            deviates = unresolved.deviates(self.path.channels(), stream, draw)
            increments = self._increments(deviates, stream)
            return self.modulation(stage.noise_state.own, increments, now, self.clock.dt)[1]

        return Swings(unresolved.draws, inputs)

    def _instant(
        self, state: FieldState, step: Array, stream: Stream | None = None, at_end: bool = False
    ) -> Instant:
        """Return the instant at the start of a step, or at its end."""
        t = self.times.just_before(step + 1) if at_end else self.times.just_after(step)
        now = Instant(t, self.origin(state), stream, state.traits.weights)
        extra = self.starts.inputs(state.traits, step) if self.starts else {}
        if self.stimuli and state.traits.stimuli is not None:
            extra = _summed(extra, self.stimuli.inputs(state.traits.stimuli, now.t, now.origin))
        extra = _summed(extra, self.controls or {})
        now = now._replace(extra=extra, noise_from=self.clock.noise_from)
        if state.past:
            slot = step + 1 if at_end else step
            past = self.path.remember(state.unknowns, now._replace(past=Past(state.past, slot)))
            now = now._replace(past=Past(past or {}, slot))
        return now

    def _undithered(self, unknowns: Unknowns) -> Unknowns:
        """No noise reaches the part that all trials have in common."""
        return Unknowns(tuple(unknowns.own[row] for row in self.undithered), unknowns.common)

    def _added(self, state: FieldState, change: Unknowns) -> tuple[Unknowns, Unknowns]:
        parts = map(self._undithered, (state.unknowns, change))
        careful, residues = add_with_residue(*parts, state.residues)  # type: ignore[call-arg]
        own = dict(enumerate(tree_sum([state.unknowns.own, change.own])))
        own |= zip(self.undithered, careful.own, strict=True)
        return Unknowns(tuple(own.values()), careful.common), residues

    def observe(self, state: FieldState, snapshots: int) -> Observation:
        scene = self.scene(state)
        position, alive, measures = scene._reading()
        bounded = self.bounded(state)
        measures = {name: jnp.where(bounded, rows, jnp.nan) for name, rows in measures.items()}
        for observer, memory in zip(self.observers, state.observed, strict=True):
            decided = observer.observable._decided(memory)
            counted = bounded if decided is None else bounded | decided
            for name, rows in observer.measures(memory, scene).items():
                measures[name] = jnp.where(counted, rows, jnp.nan)
        status = jnp.where(bounded, jnp.where(alive, ALIVE, DEAD), DIVERGED).astype(jnp.int8)
        few, layers = map_trials(lambda one: one[:snapshots], state), len(self.path.dynamics)
        origin, fields = self.origin(few), self.path.fields(few.unknowns)
        snapshot = {
            "field": jnp.stack(fields[:layers], axis=1),
            "window": jnp.zeros(snapshots) if origin is None else origin,
            "position": jnp.where(status == ALIVE, position, jnp.nan)[:, :snapshots].T,
        }
        if variables := fields[layers:]:
            snapshot["variable"] = jnp.stack(variables, axis=1)
        return Observation(position, status, snapshot, measures)

    def bounded(self, state: FieldState) -> Bool[Array, " trials"]:
        rows = (one.reshape(len(one), -1) for one in jax.tree.leaves(state.unknowns.own))
        return jnp.stack([(jnp.abs(one) < self.ceiling).all(axis=1) for one in rows]).all(axis=0)

    def scene(self, state: FieldState) -> Scene:
        step = jnp.zeros((), jnp.int32) if state.step is None else state.step
        fields = cache(lambda: self.path.fields(state.unknowns))
        reading = cache(lambda: self.follower.read(state.memory, self._views(state)))

        def activities() -> Fields:
            return tuple(
                one.activity(fields()[k], self.domain) for k, one in enumerate(self.path.dynamics)
            )

        def offsets() -> tuple[Array, Array]:
            assert self.stimuli is not None and state.traits.stimuli is not None
            offset, places = self.stimuli.offsets(
                self.stimuli.moved(state.traits.stimuli, self.times.at(step)), reading().position
            )
            offset = self.follower.within_period(state.memory, offset)
            return offset.transpose(2, 0, 1), places.transpose(2, 0, 1)

        inputs = cache(lambda: self.path.inputs(state.unknowns, self._instant(state, step)))
        trials = len(jax.tree.leaves(state.unknowns.own)[0])
        (layers, variables, tracks), origin = self.labels, self.origin(state)
        return Scene(
            self.times.at(step),
            self.domain,
            layers,
            variables,
            tracks,
            trials,
            origin,
            fields,
            activities,
            inputs,
            reading,
            offsets,
            self.path.waves(state.unknowns),
        )

    def _layers(self, unknowns: Unknowns) -> Fields:
        return self.path.fields(unknowns)[: len(self.path.dynamics)]

    def origin(self, state: FieldState) -> Float[Array, " trials"] | None:
        return None if state.offset is None else state.offset * self.domain.dx

    def _views(self, state: FieldState) -> tuple[View, ...]:
        return self.path.drift(state.unknowns, Instant(jnp.zeros(()), self.origin(state)))[1]

    def _follow(self, state: FieldState) -> FieldState:
        if state.offset is None or self.slack is None:
            return state
        cells = window.moves(
            state.offset, *self.follower.locate(state.memory), self.domain, self.slack
        )

        def shifted() -> tuple[Fields, Filters | None]:
            fields = tuple(window.shifted(one, cells) for one in state.unknowns.own)
            return fields, self.path.shifted(state.past, cells)

        fields, past = branch(cells.any(), shifted, lambda: (state.unknowns.own, state.past))
        return state._replace(unknowns=Unknowns(fields), offset=state.offset + cells, past=past)


def _by_trial(chosen: Bool[Array, " trials"], first: PyTree, second: PyTree) -> PyTree:
    """Return `first` in the chosen trials and `second` in the rest. Each has one number a trial."""
    return jax.tree.map(partial(jnp.where, chosen), first, second)


def _summed(first: ByLayer, second: ByLayer) -> dict[int, Array]:
    return {**first, **second} | {k: first[k] + second[k] for k in first.keys() & second.keys()}


def map_trials(function: Callable[[Array], Array], state: FieldState) -> FieldState:
    """The first three entries have parts that all trials share."""
    unknowns, residues = (one._replace(own=jax.tree.map(function, one.own)) for one in state[:2])
    return FieldState(unknowns, residues, state.step, *jax.tree.map(function, state[3:]))
