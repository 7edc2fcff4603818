"""How a step's change is made from the equation's, at one state or at several."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax

from nfjax._core.numerics import tree_sum
from nfjax.analysis.structure import Structure
from nfjax.engine.path import Unknowns
from nfjax.equations.synapses import Filters
from nfjax.model.network import Model
from nfjax.observe.trackers.tracker import View


class Stage(NamedTuple):
    """Where in a step the equation is evaluated."""

    state: Unknowns
    past: Filters | None
    noise_state: Unknowns  # at which the noise's amplitude is taken
    at_end: bool = False  # of the step, and not at its start
    with_spikes: bool = True


class Stepped(NamedTuple):
    """The change over one step, with its noise."""

    change: Unknowns
    views: tuple[View, ...]  # what the trackers see of the state that gave it
    past: Filters | None  # with that state in it


Increment = Callable[[Stage], Stepped]


class Stepper(eqx.Module):
    centred: ClassVar[bool]  # whether it looks at the end of a step as much as at its start

    @abc.abstractmethod
    def __call__(self, increment: Increment, state: Unknowns, past: Filters | None) -> Stepped:
        """Return one step's change, and the trackers' views of the state before it."""


class Euler(Stepper):
    """The Euler-Maruyama method for Ito noise: du = F(u) dt + G(u) dW."""

    centred = False

    def __call__(self, increment: Increment, state: Unknowns, past: Filters | None) -> Stepped:
        return increment(Stage(state, past, noise_state=state))


class Heun(Stepper):
    """Heun's method, which averages the drift F at u and at Euler's prediction v.

    du = (F(u) + F(v)) dt / 2 + G dW. For Stratonovich noise G is (G(u) + G(v)) / 2, and for Ito
    noise it is G(u).
    """

    centred = True

    stratonovich: bool = eqx.field(static=True)
    spiking: bool = eqx.field(static=True)

    def __call__(self, increment: Increment, state: Unknowns, past: Filters | None) -> Stepped:
        start = Stage(state, past, noise_state=state)
        first = increment(start)
        predicted = tree_sum([state, first.change])
        noise_state = predicted if self.stratonovich else state
        second = increment(Stage(predicted, first.past, noise_state, True, with_spikes=False))
        if not self.spiking:
            change = jax.tree.map(lambda a, b: (a + b) / 2, first.change, second.change)
            return Stepped(change, first.views, second.past)
        # Spikes are Ito noise inside F. They are counted once, at u, and only the rest is averaged.
        calm = increment(start._replace(with_spikes=False))
        changes = first.change, second.change, calm.change
        change = jax.tree.map(lambda a, b, c: a + (b - c) / 2, *changes)
        return Stepped(change, first.views, second.past)


def stepper_for(model: Model, structure: Structure) -> Stepper:
    """Return the stepper that the run asks for. Stratonovich noise always needs Heun's."""
    if structure.heun or model.stratonovich:
        return Heun(model.stratonovich, spiking=model.spikes is not None)
    return Euler()
