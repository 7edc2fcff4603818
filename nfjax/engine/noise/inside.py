"""The part of coloured noise that a step does not resolve, where a rate is applied to it.

A step gives the noise's mean m over it. That is all that a linear equation feels, but a rate f
also feels the rest r, by which the noise swings about m. So the step takes the mean of
f(h + m + r) and f(h + m - r) over a few independent draws of r. Then m + r has exactly the noise's
variance, and the part of f that is linear is left exactly as it was.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfjax._core import loops
from nfjax._core.numerics import tree_sum
from nfjax._core.streams import Purpose, Stream
from nfjax.analysis.structure import Structure, Survey
from nfjax.engine.noise.sources import Channels, Mixer, Pairs
from nfjax.engine.settings import Run
from nfjax.equations.field import ByLayer
from nfjax.model.domains.base import Fields
from nfjax.model.network import Model
from nfjax.model.parts import with_fields

# Below this dt / tau, the rest holds under 1% of the noise's variance, and is left out.
RESOLVED = 0.03
MOST_DRAWS = 32
# Beyond this dt / tau, float32 would lose the mean beside the rest.
LONGEST_STEP = 1e6


def draws_needed(surveys: Sequence[Survey], runs: Sequence[Run]) -> int:
    """Return how often a step draws the rest. Its square is renewed about once in each tau."""
    longest = 0.0
    for survey, run in zip(surveys, runs, strict=True):
        for noise in survey.model.noises:
            if noise and noise.inside and noise.tau is not None:
                longest = max(longest, run.dt / max(float(noise.tau), run.dt / LONGEST_STEP))
    if longest <= RESOLVED:
        return 0
    return min(max(round(longest), 1), MOST_DRAWS)


class UnresolvedNoise(eqx.Module):
    """Draws the rest r, in the units of a source's deviates."""

    mixer: Mixer
    sizes: dict[int, Float[Array, ""]]  # by layer
    draws: int = eqx.field(static=True)

    def __init__(self, model: Model, structure: Structure, dt: Array) -> None:
        self.mixer = with_fields(Mixer(model, structure), signs=(False,) * len(model.layers))
        self.draws = structure.unresolved_draws
        self.sizes = {}
        for layer, noise in enumerate(model.noises):
            if noise and noise.inside and noise.tau is not None:
                # With x = dt / tau, the noise has the variance x / 2 in these units, and its mean
                # over a step has 1 - (1 - exp(-x)) / x.
                x = dt / jnp.maximum(noise.tau, dt / LONGEST_STEP)
                variance = x / 2 - 1 - jnp.expm1(-x) / x
                self.sizes[layer] = jnp.sqrt(jnp.maximum(variance, 1e-12))

    def deviates(self, channels: Channels, stream: Stream, draw: Array) -> Pairs:
        """Return the deviates of one of the step's draws."""
        # The first few independent streams are those of a step's other outcomes.
        own = stream.of(Purpose.UNRESOLVED).independent(4 * (draw + 1))
        deviates = {}
        for channel, index in channels.items():
            layer = channel[0]
            size = self.sizes.get(layer, 0.0)
            deviates[channel] = tuple(size * half for half in self.mixer.pair(own, layer, index))
        return deviates


class Swings(NamedTuple):
    """What each draw of the rest adds to the layers' inputs, in one step."""

    draws: int
    inputs: Callable[[Array], ByLayer]

    def averaged(self, slopes_at: Callable[[Fields], Fields], currents: Fields) -> Fields:
        """Return the mean of the slopes, with each draw added to the inputs and taken from them."""

        def both_ways(draw: Array) -> Fields:
            swings = self.inputs(draw)
            raised = tuple(h + swings.get(layer, 0) for layer, h in enumerate(currents))
            lowered = tuple(h - swings.get(layer, 0) for layer, h in enumerate(currents))
            return tree_sum([slopes_at(raised), slopes_at(lowered)])

        total = both_ways(jnp.asarray(0))
        if self.draws > 1:
            total = loops.fori_loop(
                1, self.draws, lambda draw, so_far: tree_sum([so_far, both_ways(draw)]), total
            )
        return tuple(slope / (2 * self.draws) for slope in total)
