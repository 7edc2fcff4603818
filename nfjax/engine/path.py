"""What the grid, modal and edges paths have in common."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from nfjax.engine.streams import Stream
from nfjax.observe.trackers import View


class Unknowns(NamedTuple):
    """What a path integrates. `own` has trials on the first axis; `common` serves all trials."""

    own: Any
    common: Any = None


class Path(eqx.Module):
    """One way to represent the fields, and their equation in that representation."""

    @abc.abstractmethod
    def drift(
        self, unknowns: Unknowns, t: Float[Array, ""], origin: Float[Array, " trials"] | None
    ) -> tuple[Unknowns, tuple[View, ...]]:
        """The noise-free time derivative, and what trackers may see of each layer."""

    @abc.abstractmethod
    def increments(self, stream: Stream) -> Any:
        """One step's noise, shaped like `own`, before any amplitude that depends on u."""

    def modulate(self, unknowns: Unknowns, increments: Any) -> Any:
        """Apply amplitudes that depend on u."""
        return increments

    @abc.abstractmethod
    def fields(self, unknowns: Unknowns) -> tuple[Float[Array, "trials points"], ...]:
        """Each layer on the grid."""
