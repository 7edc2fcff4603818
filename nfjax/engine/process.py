"""The protocol that the ensemble loop runs. Fields and reduced equations both meet it."""

import abc
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int8, PyTree

from nfjax._core.streams import Stream
from nfjax.engine.settings import Run

ALIVE, DEAD, DIVERGED = 0, 1, 2


class Observation(NamedTuple):
    position: Float[Array, "tracks trials"]
    status: Int8[Array, "tracks trials"]
    # Anything else worth keeping for a few trials, each array with trials on its first axis.
    snapshot: dict[str, Array]
    # Further quantities whose statistics are wanted. NaN where a trial has none.
    measures: dict[str, Float[Array, "rows trials"]]


class Process(eqx.Module):
    """A stochastic system, stepped for a whole block of trials at once."""

    @property
    def unrolled(self) -> int:
        """At most how many steps a GPU's compiler sees at once, to fuse their launches."""
        return 5

    def lead(self, run: Run) -> int:
        """How many steps before t = 0 its `start` is."""
        return 0

    @abc.abstractmethod
    def start(self, stream: Stream) -> PyTree:
        """The first state of the stream's trials."""

    def settler(self) -> "Process":
        """Return the process that takes the steps before t = 0."""
        return self

    def begin(self, state: PyTree) -> PyTree:
        """A state that has just settled, made ready for t = 0."""
        return state

    def origin(self, state: PyTree) -> Float[Array, " trials"] | None:
        """The centre of each trial's window, if that moves."""
        return None

    def for_gradients(self) -> "Process":
        """With whatever keeps lost trials from spoiling the others' derivatives."""
        return self

    @abc.abstractmethod
    def step(self, state: PyTree, stream: Stream) -> PyTree:
        """The state one step on from step `stream.step`."""

    @abc.abstractmethod
    def observe(self, state: PyTree, snapshots: int) -> Observation:
        """Unwrapped positions, and snapshots of the first `snapshots` trials."""
