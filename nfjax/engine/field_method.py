"""The methods that step the whole field, and how their process is built and settled."""

import abc
from dataclasses import replace
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfjax.analysis.magnitude import magnitudes
from nfjax.analysis.placement import Placement, initial_fields
from nfjax.analysis.structure import Structure
from nfjax.analysis.time_courses import Clock
from nfjax.engine import window
from nfjax.engine.autodiff.trajectory import repeat
from nfjax.engine.drawn_stimuli import DrawnStimuli
from nfjax.engine.field_process import FieldProcess
from nfjax.engine.method import Method, Setup
from nfjax.engine.noise.inside import UnresolvedNoise
from nfjax.engine.noise.modulation import Modulation
from nfjax.engine.noise.sources import Deviates
from nfjax.engine.path import Path
from nfjax.engine.process import Process
from nfjax.engine.settling import LONG_SETTLING_SECONDS, settled
from nfjax.engine.starts import Starts, Traits
from nfjax.engine.step_times import StepTimes
from nfjax.engine.steppers import stepper_for
from nfjax.model.functions import Scalar
from nfjax.model.network import Model
from nfjax.model.parts import with_fields
from nfjax.model.signals import by_steps

# A trial has diverged once u is this many times the largest size that the model gives for it.
DIVERGENCE_FACTOR = 1e6


class FieldMethod(Method):
    has_fields = True
    path: ClassVar[type[Path]]

    def drawback(self, model: Model, structure: Structure) -> str | None:
        """Why a later path is faster, though this one solves the model."""
        return None

    @abc.abstractmethod
    def reason(self, structure: Structure, passed_over: dict[str, str]) -> str:
        """Why it is chosen, given why each earlier path is not."""

    def values(self, model: Model, structure: Structure) -> int:
        own_weights = model.dense_values if model.disorder and model.disorder.each_trial else 0
        rows = len(model.row_layers) + sum(delay.depth for _, delay in structure.delays)
        return rows * model.domain.points + own_weights

    def prepare(self, model: Model, setup: Setup, precision: str) -> Process:
        first = int(setup.clock.first)
        end = int(setup.clock.noise_from)
        seconds = (end - first) * self.cost(model, setup.structure)
        if model.trials_differ_at_start or seconds < LONG_SETTLING_SECONDS:
            return super().prepare(model, setup, precision)
        unsettled = replace(setup, clock=replace(setup.clock, settle_steps=None))
        process = super().prepare(model, unsettled, "float64")
        assert isinstance(process, FieldProcess)
        return settled(process, first, end, precision)

    def build(self, model: Model, setup: Setup) -> FieldProcess:
        """For reverse mode, the clock's counts must be Python integers."""
        clock, structure, tracker = setup.clock, setup.structure, setup.tracker
        dt = jnp.asarray(clock.dt, float)
        stepper = stepper_for(model, structure)
        # The drive's steps add up to its integral, and any other signal is centred on t.
        velocity = by_steps(model.velocity, dt, stepper.centred * dt / 2)
        model = by_steps(with_fields(model, velocity=velocity), dt, dt / 2)
        # Euler's method sees a stimulus's edges rightly without help.
        has_switches = stepper.centred and bool(model.stimuli) and structure.timing != "impulses"
        times = StepTimes(dt, has_edges=structure.timing == "edges" or has_switches)
        if has_switches:
            model = with_fields(model, stimuli=tuple(map(times.switching_on_steps, model.stimuli)))
        path = self.path(model, structure, tracker.harmonic, dt)
        process = FieldProcess(
            path,
            stepper,
            Deviates(model, structure, dt),
            tracker.follower(model),
            setup.observers,
            model.domain,
            Clock(
                dt,
                0,
                None,
                None if clock.noise_steps is None else jnp.asarray(clock.noise_steps, jnp.int32),
            ),
            _ceiling(model, dt * clock.steps),
            (model.names, model.variable_names, tracker.labels(model) * tracker.has_positions),
            structure.undithered,
            Modulation(model, structure),
            times,
            stimuli=DrawnStimuli(model) if model.stimuli else None,
            unresolved=UnresolvedNoise(model, structure, dt)
            if structure.unresolved_draws
            else None,
        )
        targets = Placement(model).positions[None] if model.items else None
        state = process.state_of(path.encode(initial_fields(model)), targets, Traits())
        if model.domain.unbounded and tracker.has_positions:
            slack = window.slack(*process.follower.locate(state.memory), model.domain)
            process = replace(process, slack=slack)
        if model.trials_differ_at_start:
            return replace(process, starts=Starts(model, dt, clock.first))
        first, last = clock.first, clock.noise_from
        if clock.settle_steps is None:
            return replace(process, first=state)
        if not isinstance(first, int) or not isinstance(last, int):
            state = jax.lax.fori_loop(
                first, jnp.int32(last), lambda n, now: process.advance(now, n), state
            )
        elif first < last:
            state = repeat(process.advance, state, first, last - first)
        return replace(process, first=process.begin(state))


def _ceiling(model: Model, duration: Scalar) -> Float[Array, ""]:
    """Local functions and matrices may have a scale that does not show, so they get at least 1."""
    size = magnitudes(model, duration).max()
    if model.locals or model.dense_layers:
        size = jnp.abs(jnp.stack(initial_fields(model))).max(initial=jnp.maximum(size, 1))
    return DIVERGENCE_FACTOR * jnp.where(size > 0, size, 1)
