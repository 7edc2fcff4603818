"""A phase equation as a process, stepped by Heun's method."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from nfjax._core.numerics import to_host, with_array_leaves
from nfjax._core.streams import Stream
from nfjax.analysis.structure import Structure
from nfjax.engine.method import Method
from nfjax.engine.process import ALIVE, DEAD, Observation, Process
from nfjax.equations.phase_equation import PhaseEquation
from nfjax.model.network import Model
from nfjax.model.parts import named

PHASE_VALUES_PER_TRIAL = 32

PhaseState = tuple[tuple[Array, ...], Array]


class PhaseProcess(Process):
    """The state is each phase's distance from its start, less the equation's own velocity times t.

    That keeps small steps from being lost to rounding once a wave has travelled far.
    """

    equation: PhaseEquation
    first: Float[Array, " phases"]
    kick: Float[Array, "phases phases"]  # a square root of one step's noise covariance
    dt: Float[Array, ""]

    def start(self, stream: Stream) -> PhaseState:
        trials = len(stream.trials)
        return tuple(jnp.zeros(trials, self.first.dtype) for _ in self.first), jnp.zeros(
            (), jnp.int32
        )

    def step(self, state: PhaseState, stream: Stream) -> PhaseState:
        pairs = range(-(-len(self.first) // 2))
        return self.kicked(state, [one for pair in pairs for one in stream.pair(0, pair)])

    def kicked(self, state: PhaseState, normals: Sequence[Array]) -> PhaseState:
        """A step under these deviates, one for each phase."""
        (lags, step), count = state, len(self.first)
        kicked = [
            lag + sum(self.kick[k, source] * normals[source] for source in range(count))
            for k, lag in enumerate(lags)
        ]
        before = self._pull(lags, step)
        guess = tuple(one + pull * self.dt for one, pull in zip(kicked, before, strict=True))
        pulls = zip(kicked, before, self._pull(guess, step + 1), strict=True)
        return tuple(one + (a + b) * self.dt / 2 for one, a, b in pulls), step + 1

    def places(self, lags: Sequence[Array], step: Array) -> tuple[Array, ...]:
        travelled = self.first + jnp.asarray(self.equation.velocity) * (step * self.dt)
        return tuple(lag + travelled[k] for k, lag in enumerate(lags))

    def _pull(self, lags: Sequence[Array], step: Array) -> list[Array]:
        velocity = jnp.asarray(self.equation.velocity)
        drift = self.equation.drift(self.places(lags, step))
        return [one - velocity[k] for k, one in enumerate(drift)]

    def observe(self, state: PhaseState, snapshots: int) -> Observation:
        readout = jnp.asarray(self.equation.readout)
        position = sum(readout[:, k, None] * one for k, one in enumerate(self.places(*state)))
        # A layer with no pattern has NaN in its row of the readout.
        status = jnp.where(jnp.isfinite(position), ALIVE, DEAD).astype(jnp.int8)
        return Observation(jnp.asarray(position), status, {}, {})


def prepare_phases(
    equation: PhaseEquation, first: np.ndarray, dt: float, precision: str
) -> PhaseProcess:
    variances, directions = np.linalg.eigh(np.asarray(equation.covariance))
    kick = directions * np.sqrt(np.maximum(variances, 0) * dt) @ directions.T
    fields: PyTree = with_array_leaves((equation, first, kick, dt))
    return to_host(PhaseProcess(*fields), precision)


class PhaseMethod(Method):
    """The theory decides on the rest, when it derives the equation."""

    name, from_theory = "phases", True
    supports = named("""
        ring line torus layer.smooth_rate layer.pointwise_rate layer.variables layer.feedback
        layer.output connection.delay noise.white noise.multiplicative spikes weights disorder
        track.bump track.bumps track.each track.front track.lattice track.threshold
        layer.rate_form spikes.plastic run.method
    """)

    def cost(self, model: Model, structure: Structure) -> float:
        return 8e-9 * len(model.layers)

    def values(self, model: Model, structure: Structure) -> int:
        return PHASE_VALUES_PER_TRIAL
