"""The noise-free right-hand side on the grid, which the engine and the theory share."""

from collections import defaultdict
from dataclasses import replace
from operator import mul
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfjax.model.dense import Dense
from nfjax.model.domains import Domain, Line, Transform
from nfjax.model.functions import Function, depends_on, evaluate
from nfjax.model.network import Model
from nfjax.model.rates import Rate, rate_on_grid
from nfjax.model.structure import Structure
from nfjax.numerics import tree_sum

Fields = tuple[Float[Array, "... points"], ...]
# A layer, and the connection whose gain multiplies its rate.
Source = tuple[int, int]
NO_GAIN = -1


def frozen_inputs(model: Model, structure: Structure) -> tuple[Function, ...]:
    """Each layer's input: as samples where these never change, and else as its function."""
    moving = isinstance(model.domain, Line)
    return tuple(
        layer.input
        if timed or (moving and depends_on(layer.input, 0, of=2))
        else evaluate(layer.input, model.domain.x, jnp.zeros(()))
        for layer, timed in zip(model.layers, structure.timed_inputs, strict=True)
    )


class FieldEquation(eqx.Module):
    """du/dt for every layer. Fields may have leading batch axes."""

    domain: Domain
    x: Float[Array, " points"]
    # Where convolutions are taken. On a line with gains that vary, it has half a window more on
    # each side, because beyond the window only the rate stays at its end value.
    wide: Domain
    rates: tuple[Rate, ...]
    taus: tuple[Any, ...]
    inputs: tuple[Function, ...]
    velocity: Function
    gains: dict[int, Function]
    filters: tuple[dict[Source, Transform], ...]
    drive_filters: tuple[dict[Source, Transform], ...]
    dense: Dense | None
    groups: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(self, model: Model, structure: Structure) -> None:
        self.domain, self.x, self.groups = model.domain, model.domain.x, structure.groups
        self.rates = tuple(layer.rate for layer in model.layers)
        self.taus = tuple(layer.tau for layer in model.layers)
        self.inputs = frozen_inputs(model, structure)
        self.velocity = model.velocity if structure.driven else 0.0
        gains = {k: model.connections[k].gain for k in structure.gain_of if k is not None}
        moving = isinstance(model.domain, Line)
        self.gains = {k: gain if moving else evaluate(gain, self.x) for k, gain in gains.items()}
        self.wide, self.dense = model.domain, Dense(model) if model.dense_layers else None
        if moving and gains:
            points = model.domain.points + model.domain.points // 2 * 2
            self.wide = Line(model.domain.dx * points, points)
        model = replace(model, domain=self.wide)
        self.filters = tuple(_filters(model, structure, group[0]) for group in self.groups)
        self.drive_filters = tuple(
            _drive_filters(model, group[0]) if structure.driven else {} for group in self.groups
        )

    @property
    def sources(self) -> set[Source]:
        return {source for group in self.filters + self.drive_filters for source in group}

    def firing(self, fields: Fields) -> Fields:
        return tuple(
            rate_on_grid(rate, u, self.domain) for rate, u in zip(self.rates, fields, strict=True)
        )

    def synaptic(self, firing: Fields, t: Float[Array, ""], x: Array) -> Fields:
        """Each layer's input from all connections, including the velocity term."""
        points, sources = self.domain.points, firing
        if margin := (self.wide.points - points) // 2:
            x = self.wide.x + (x[..., :1] - self.x[0])
            nearest = np.clip(np.arange(-margin, points + margin), 0, points - 1)
            sources = tuple(one[..., nearest] for one in firing)
        transforms = {
            (layer, gain): self.wide.transform(
                sources[layer] * (1 if gain == NO_GAIN else evaluate(self.gains[gain], x))
            )
            for layer, gain in sorted(self.sources)
        }
        velocity = evaluate(self.velocity, t)
        totals = [jnp.zeros_like(one) for one in firing]
        for group, still, drive in zip(self.groups, self.filters, self.drive_filters, strict=True):
            filters = dict(still)
            for source, slope in drive.items():
                push = tuple(velocity * part for part in slope)
                filters[source] = tree_sum([filters[source], push]) if source in filters else push
            if filters:
                total = self.wide.invert(
                    tree_sum(jax.tree.map(mul, one, transforms[k]) for k, one in filters.items())
                )
                for layer in group:
                    totals[layer] = total[..., margin : margin + points]
        return tuple(totals)

    def __call__(
        self,
        fields: Fields,
        t: Float[Array, ""],
        origin: Float[Array, "..."] | None = None,
        firing: Fields | None = None,
        weights: Float[Array, "trials size size"] | None = None,
    ) -> Fields:
        """`origin` is the position of a moving window's centre, and `weights` each trial's own."""
        x = self.x if origin is None else self.x + origin[..., None]
        firing = firing or self.firing(fields)
        synaptic = list(self.synaptic(firing, t, x))
        for layer, extra in self.dense(firing, weights).items() if self.dense else ():
            synaptic[layer] += extra
        return tuple(
            (total - u + evaluate(external, x, t)) / tau
            for u, total, external, tau in zip(
                fields, synaptic, self.inputs, self.taus, strict=True
            )
        )


def _filters(model: Model, structure: Structure, layer: int) -> dict[Source, Transform]:
    found = defaultdict(list)
    for index, source, target in model.links:
        if target == layer:
            connection, gain = model.connections[index], structure.gain_of[index]
            uniform = evaluate(connection.gain, model.domain.x[0]) if gain is None else 1
            parts = connection.filter(model.domain)
            key = source, NO_GAIN if gain is None else gain
            found[key].append(tuple(uniform * part for part in parts))
    return {source: tree_sum(filters) for source, filters in found.items()}


def _drive_filters(model: Model, layer: int) -> dict[Source, Transform]:
    found = defaultdict(list)
    for index, source, target in model.links:
        if target == layer:
            parts = model.connections[index].filter(model.domain, slope=True)
            found[source, NO_GAIN].append(tuple(-model.layers[layer].tau * one for one in parts))
    return {source: tree_sum(filters) for source, filters in found.items()}
