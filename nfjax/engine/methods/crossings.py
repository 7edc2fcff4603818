"""Convolving Heaviside rates without a transform.

Such a rate is a few steps, one at each threshold crossing, and its convolution is the sum of the
kernel's responses to them. That is the grid's own sum, regrouped, so the two agree to rounding.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from nfjax._core import loops
from nfjax._core.numerics import contract, tree_sum
from nfjax.analysis.structure import Structure, Survey
from nfjax.equations.synapses import Filters, Synapses
from nfjax.model.domains.base import Domain, Fields, Transform
from nfjax.model.functions import Scalar, evaluate
from nfjax.model.parts import named, unsupported
from nfjax.observe.trackers.item_tracker import Items

# Points whose signs are packed into one word, which leaves that many times fewer to search.
WORD = 16
# In stages of an FFT: finding a layer's crossings, and adding the response to one of them.
SEARCH_STAGES, CROSSING_STAGES = 5, 1
FEWEST_POINTS_FOR_CROSSINGS = 128
CROSSING_FEATURES = named("""
    ring line layer.timed_input drive.timed noise.multiplicative connection.delay connection.speed
    item item.random seeding stimulus stimulus.drawn stimulus.endless stimulus.moving
    noise.tau noise.envelope noise.local_envelope layer.own_initial
""")


class Steps(NamedTuple):
    """A crossing changes the rate by `early` at `cell`, and by `late` at the next."""

    cell: Int[Array, "trials crossings"]
    early: Float[Array, "trials crossings"]
    late: Float[Array, "trials crossings"]
    level: Float[Array, " trials"]  # the rate's mean on a ring, or its left end on a line
    complete: Bool[Array, ""]  # whether these are all, in every trial


class StepResponse(NamedTuple):
    to_step: Float[Array, " lags"]  # at cell 0, over lags from -points - 1 to points - 1
    to_level: Float[Array, ""]


def _changes(excess: Float[Array, "trials points"], unbounded: bool) -> Int[Array, "trials words"]:
    """A bit for each point whose sign differs from the next one's."""
    end = excess[:, -1:] if unbounded else excess[:, :1]
    if spare := -excess.shape[1] % WORD:
        excess = jnp.concatenate([excess, jnp.repeat(end, spare, axis=1)], axis=1)
    active = jnp.where(excess.reshape(len(excess), -1, WORD) > 0, 1.0, 0.0)
    words = contract(active, (1 << jnp.arange(WORD)[:, None]).astype(float))
    words = words[..., 0].astype(jnp.int32)
    following = jnp.concatenate([words[:, 1:] & 1, (end > 0).astype(jnp.int32)], axis=1)
    return words ^ (words >> 1 | following << (WORD - 1))


def _first_set(words: Int[Array, "trials words"], count: int) -> Int[Array, "trials count"]:
    """The places of the first bits that are set. Where there are no more, one beyond them all."""
    starts, found = WORD * jnp.arange(words.shape[1], dtype=jnp.int32), []
    onward, beyond = jnp.zeros((len(words), 1), jnp.int32), WORD * words.shape[1]
    for _ in range(count):
        left = words & (-1 << jnp.clip(onward - starts, 0, WORD))
        places = jnp.where(left == 0, beyond, starts + 31 - jax.lax.clz(left & -left))
        found.append(places.astype(jnp.float32).min(axis=1, keepdims=True).astype(jnp.int32))
        onward = found[-1] + 1
    return jnp.concatenate(found, axis=1)


def find_steps(excess: Float[Array, "trials points"], most: int, unbounded: bool) -> Steps:
    points = excess.shape[1]
    places = _first_set(_changes(jax.lax.stop_gradient(excess), unbounded), most + 1)
    before, real, beyond = places[:, :-1], places[:, :-1] < points, places[:, -1] < points
    here, there = (jnp.take_along_axis(excess, (before + k) % points, axis=1) for k in (0, 1))
    part, sign = here / jnp.where(real, here - there, 1), jnp.where(here > 0, -1.0, 1.0) * real
    late = sign * jnp.where(part < 0.5, part + 0.5, part - 0.5)
    level = jnp.where(excess[:, 0] > 0, 1.0, 0.0)
    if unbounded:
        # An end cell's rate stands for all that lies beyond, so it must be whole.
        beyond |= (real & ((before == 0) | (before == points - 2))).any(axis=1)
    else:
        whole = level * points + (sign * (points - before)).sum(axis=1)
        level = (whole - (sign * part).sum(axis=1)) / points
    cell = jnp.where(real, before + (part >= 0.5), 0)
    return Steps(cell, sign - late, late, level, ~beyond.any())


def _response(domain: Domain, parts: Transform) -> StepResponse:
    points = domain.points
    if not domain.unbounded:
        (spectrum,) = parts
        turn = -jnp.expm1(-2j * jnp.pi * jnp.arange(1, len(spectrum)) / points)
        ripple = jnp.fft.irfft(jnp.pad(spectrum[1:] / turn, (1, 0)), points)
        return StepResponse(jnp.concatenate([ripple[-1:], ripple, ripple]), spectrum[0].real)
    steps = jnp.asarray(np.arange(points) >= np.array([[points - 1], [1], [0]]), float)
    products = (a * b for a, b in zip(parts, domain.transform(steps), strict=True))
    behind, ahead, level = domain.invert(tuple(products))
    return StepResponse(jnp.pad(jnp.concatenate([behind, ahead[2:]]), (2, 1), "edge"), level[0])


class Crossings(eqx.Module):
    """For trials with at most `most` crossings in each layer."""

    thresholds: tuple[Scalar, ...]
    still: tuple[dict[int, StepResponse], ...]  # by group, and then by source
    driven: tuple[dict[int, StepResponse], ...]
    tails: Float[Array, "points 2"]  # the tracker's probe, summed from each point on
    most: int = eqx.field(static=True)

    def __init__(
        self, synapses: Synapses, levels: Sequence[Scalar], probe: Array, most: int
    ) -> None:
        def responses(filters: Filters) -> dict[int, StepResponse]:
            return {layer: _response(synapses.domain, one) for (layer, _), one in filters.items()}

        self.thresholds, self.most = tuple(levels), most
        self.still = tuple(map(responses, synapses.filters))
        self.driven = tuple(responses(one[0] if one else {}) for one in synapses.drive_filters)
        self.tails = loops.scan(lambda rest, one: (rest - one, rest), probe.sum(axis=0), probe)[1]

    def find(self, fields: Fields, domain: Domain) -> list[Steps]:
        pairs = zip(fields, self.thresholds, strict=True)
        return [find_steps(u - level, self.most, domain.unbounded) for u, level in pairs]

    def synaptic(self, found: list[Steps], synapses: Synapses, t: Array) -> Fields:
        totals = [jnp.zeros((len(found[0].level), len(self.tails)))] * len(found)
        for group, still, driven in zip(synapses.groups, self.still, self.driven, strict=True):
            for source, response in still.items():
                if source in driven:
                    velocity = evaluate(synapses.velocities[0], t)
                    response = jax.tree.map(
                        lambda a, b, v=velocity: a + v * b, response, driven[source]
                    )
                for layer in group:
                    totals[layer] += self._convolved(found[source], response)
        return tuple(totals)

    def sums(self, steps: Steps) -> Float[Array, "trials 2"]:
        """The rate against the tracker's probe. On a ring, the whole probe sums to 0."""
        tails = jnp.asarray(self.tails)
        first, second = (tails[(steps.cell + k) % len(tails)] for k in (0, 1))
        stepped = steps.early[..., None] * first + steps.late[..., None] * second
        return steps.level[:, None] * tails[0] + stepped.sum(axis=1)

    def _convolved(self, steps: Steps, response: StepResponse) -> Float[Array, "trials points"]:
        points = len(self.tails)

        def at(cell: Array) -> Array:
            return jax.lax.dynamic_slice(response.to_step, (points + 1 - cell,), (points,))

        return steps.level[:, None] * response.to_level + tree_sum(
            size[:, k, None] * jax.vmap(at)(steps.cell[:, k] + later)
            for k in range(self.most)
            for later, size in enumerate((steps.early, steps.late))
        )


def expected_crossings(surveys: Sequence[Survey], structure: Structure) -> int:
    """How many a layer is expected to have, or 0 if transforms are the better way."""
    model, points = surveys[0].model, surveys[0].model.domain.points
    plain = not structure.delays and all(gain is None for gain in structure.gain_of)
    declined = any(unsupported(one.features, CROSSING_FEATURES) for one in surveys)
    if declined or not plain or points < FEWEST_POINTS_FOR_CROSSINGS:
        return 0
    most = max(2 * max(model.item_layers.count(k), 1) for k in range(len(model.layers)))
    for one in surveys:
        for level, u in zip(Items().levels(one.model), one.samples.cued, strict=True):
            most = max(most, int(np.diff(u > level, append=u[:1] > level).sum()))
    pairs = {(source, target) for _, source, target in model.links}
    transforms = len({source for source, _ in pairs}) + len(structure.groups)
    stages = transforms * math.log2(points) * model.domain.host.points / points
    return most * (SEARCH_STAGES * len(model.layers) + CROSSING_STAGES * most * len(pairs) < stages)
