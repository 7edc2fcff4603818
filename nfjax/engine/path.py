"""What the grid, modal and edges paths have in common."""

import abc
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int, PyTree

from nfjax._core.numerics import Values
from nfjax._core.streams import Stream
from nfjax.analysis.delays import Past
from nfjax.analysis.structure import Structure
from nfjax.engine.noise.inside import Swings
from nfjax.engine.noise.sources import Channels, Pairs
from nfjax.equations.dense import Dense
from nfjax.equations.synapses import Filters
from nfjax.model.domains.base import Fields
from nfjax.model.dynamics import Dynamics
from nfjax.model.network import Model
from nfjax.observe.trackers.tracker import View
from nfjax.observe.waves import ActiveArc, Wave


class Unknowns(NamedTuple):
    """What a path integrates. `own` has trials on the first axis; `common` serves all trials."""

    own: tuple[PyTree, ...]  # for each row
    common: Fields | None = None


class Instant(NamedTuple):
    """When and where a derivative is taken, and with which trials' chances."""

    t: Float[Array, ""]
    origin: Float[Array, " trials"] | None = None  # the centre of a moving window
    stream: Stream | None = None  # without one, there are no spikes
    weights: Float[Array, "trials size size"] | None = None
    past: Past | None = None  # it holds this instant too
    extra: Mapping[int, Array] | None = None  # input that differs between trials, by layer
    noise_from: int | Values = 0  # the first step with spikes
    swings: Swings | None = None  # of the noise inside rates, about its mean over the step


class Path(eqx.Module):
    """One way to represent the fields, and their equation in that representation."""

    may_diverge: ClassVar[bool] = True
    dynamics: eqx.AbstractVar[tuple[Dynamics, ...]]

    @abc.abstractmethod
    def __init__(self, model: Model, structure: Structure, harmonic: int, dt: Array) -> None:
        """Trackers are shown the rate's `harmonic`."""

    @property
    def dense(self) -> Dense | None:
        """It draws each trial's own weights."""
        return None

    @abc.abstractmethod
    def encode(self, fields: Fields) -> Unknowns:
        """As one trial."""

    @abc.abstractmethod
    def fields(self, unknowns: Unknowns) -> tuple[Float[Array, "trials points"], ...]:
        """Each row on the grid."""

    @abc.abstractmethod
    def drift(self, unknowns: Unknowns, now: Instant) -> tuple[Unknowns, tuple[View, ...]]:
        """The time derivative without the noise term, and what trackers may see of each layer."""

    def inputs(self, unknowns: Unknowns, now: Instant) -> Fields:
        """Each layer's h on the grid."""
        rows = map(self.fields, (unknowns, self.drift(unknowns, now)[0]))
        return tuple(
            u + one.tau * slope for one, u, slope in zip(self.dynamics, *rows, strict=False)
        )

    @abc.abstractmethod
    def channels(self) -> Channels:
        """The deviates that it needs."""

    @abc.abstractmethod
    def increments(self, deviates: Pairs) -> tuple[PyTree, ...]:
        """One step's noise, shaped like `own`, before any amplitude that depends on u."""

    def waves(self, unknowns: Unknowns) -> tuple[tuple[Wave, ActiveArc], ...] | None:
        """Each layer's u and f in closed form, if it has one."""
        return None

    def remember(self, unknowns: Unknowns, now: Instant) -> Filters | None:
        """The past's transforms with the present put in. Without a past, it fills every slot."""
        return None

    def shifted(self, past: Filters | None, cells: Int[Array, " trials"]) -> Filters | None:
        """The past, as seen from a window that has moved."""
        return past
