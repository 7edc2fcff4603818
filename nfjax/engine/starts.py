"""Initial states that differ from trial to trial."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from nfjax.engine.streams import Purpose, Stream
from nfjax.model.equation import Fields
from nfjax.model.network import Model
from nfjax.model.placement import Placement


def draw_targets(placement: Placement, stream: Stream) -> Float[Array, "trials items"]:
    """An item's place depends on its number and not on how many follow it."""
    uniform, _ = stream.of(Purpose.ITEMS).uniforms(0, np.arange(len(placement.homes)))
    return placement.targets(uniform)


class Starts(eqx.Module):
    placement: Placement
    x: Float[Array, " points"]

    def __init__(self, model: Model) -> None:
        self.placement, self.x = Placement(model), model.domain.x

    def draw(self, stream: Stream) -> tuple[Fields, Float[Array, "trials items"]]:
        targets, layers = draw_targets(self.placement, stream), len(self.placement.initials)
        return tuple(self.placement.field(k, targets, self.x[None]) for k in range(layers)), targets
