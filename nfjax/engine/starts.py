"""What differs from trial to trial before the first step."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfjax.model.dense import Dense
from nfjax.model.domains import Domain, Ring
from nfjax.model.equation import Fields
from nfjax.model.functions import Function, evaluate
from nfjax.model.network import Model
from nfjax.model.placement import Placement
from nfjax.model.variability import Seeding
from nfjax.numerics import wrap
from nfjax.streams import Purpose, Stream


class Traits(NamedTuple):
    """What a trial keeps throughout."""

    pulse: Float[Array, "trials points"] | None = None
    weights: Float[Array, "trials size size"] | None = None


def draw_targets(placement: Placement, stream: Stream) -> Float[Array, "trials items"]:
    """An item's place depends on its number and not on how many follow it."""
    uniform, _ = stream.of(Purpose.ITEMS).uniforms(0, np.arange(len(placement.homes)))
    return placement.targets(uniform)


class Starts(eqx.Module):
    domain: Domain
    initials: tuple[Function, ...]
    placement: Placement | None
    seeding: Seeding | None
    pulse_gains: tuple[Any, ...]  # dt / tau
    pulse_end: Any  # a step

    def __init__(self, model: Model, dt: Array, settle_steps: Any) -> None:
        self.domain, self.seeding = model.domain, model.seeding
        self.initials = tuple(layer.initial for layer in model.layers)
        self.placement = Placement(model) if model.items else None
        self.pulse_gains = tuple(dt / layer.tau for layer in model.layers)
        duration = model.seeding.pulse_duration if model.seeding else 0.0
        self.pulse_end = jnp.round(duration / dt).astype(jnp.int32) - settle_steps

    def draw(self, stream: Stream, dense: Dense | None) -> tuple[Fields, Any, Traits]:
        """The fields, the items' targets and the traits."""
        x, targets, pulse = self._distances(stream), None, None
        if self.placement:
            targets = draw_targets(self.placement, stream)
            fields = [self.placement.field(k, targets, x) for k in range(len(self.initials))]
        else:
            fields = [evaluate(initial, x) for initial in self.initials]
        if self.seeding:
            points, own = self.domain.points, stream.of(Purpose.JITTER)
            for layer in range(len(fields)):
                noise = jnp.concatenate(own.pair(layer, np.arange(-(-points // 2))), axis=1)
                fields[layer] += self.seeding.jitter * noise[:, :points]
            pulse = None if self.seeding.pulse is None else evaluate(self.seeding.pulse, x)
        weights = (
            jax.vmap(lambda one: dense.of_trial(one))(stream.trials)
            if dense and dense.disorder
            else None
        )
        return tuple(fields), targets, Traits(pulse, weights)

    def _distances(self, stream: Stream) -> Float[Array, "trials points"]:
        """From each trial's place to the grid's points."""
        domain, seeding = self.domain, self.seeding
        if seeding is None or not isinstance(domain, Ring):
            return jnp.broadcast_to(domain.x, (len(stream.trials), domain.points))
        if seeding.position is None:
            place = (stream.of(Purpose.PLACE).uniforms(0, 0)[0] - 0.5) * domain.length
        else:
            place = seeding.position + seeding.spacing * (stream.trials % seeding.count)
        return wrap(domain.x - place[:, None], domain.length)

    def pulses(self, traits: Traits, step: Array) -> Fields:
        """What the seeding pulse adds to each layer in one step."""
        assert traits.pulse is not None
        on = step < self.pulse_end
        return tuple(jnp.where(on, gain, 0) * traits.pulse for gain in self.pulse_gains)
