"""The grid path: fields on the grid, convolved by FFT. It serves every model."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nfjax._core.devices import branch
from nfjax._core.numerics import Values, contract, namespace, tree_sum
from nfjax.analysis.conditions import Case, Conditions
from nfjax.analysis.structure import Structure, Survey
from nfjax.analysis.time_courses import Clock
from nfjax.engine import window
from nfjax.engine.field_method import FieldMethod
from nfjax.engine.methods.crossings import Crossings, expected_crossings
from nfjax.engine.noise.sources import Channels, Pairs, drawing_cost
from nfjax.engine.noise.spatial import GridNoise, grid_noise, waves
from nfjax.engine.noise.spikes import Spiking
from nfjax.engine.path import Instant, Path, Unknowns
from nfjax.engine.settings import Run
from nfjax.equations.dense import Dense
from nfjax.equations.field import ByLayer, FieldEquation
from nfjax.equations.synapses import NO_GAIN, Filters, Source
from nfjax.model.domains.base import Fields
from nfjax.model.dynamics import Dynamics
from nfjax.model.functions import Scalar
from nfjax.model.network import Model
from nfjax.observe.trackers.item_tracker import Items
from nfjax.observe.trackers.plane import plane_view
from nfjax.observe.trackers.tracker import View


class GridPath(Path):
    equation: FieldEquation
    dynamics: tuple[Dynamics, ...]
    probe: Float[Array, "points 2"] | None
    noises: tuple[GridNoise | None, ...]
    spiking: Spiking | None
    crossings: Crossings | None
    harmonic: Int[Array, ""]

    def __init__(self, model: Model, structure: Structure, harmonic: int, dt: Array) -> None:
        self.equation, self.harmonic = FieldEquation(model, structure, dt), jnp.int32(harmonic)
        self.spiking = Spiking(model, dt) if model.spikes else None
        self.dynamics, self.probe, self.crossings = self.equation.dynamics, None, None
        if model.domain.dimensions == 1:
            self.probe = jnp.concatenate(waves(model.domain, [harmonic])).T * model.domain.dx
            if most := structure.crossings:
                levels = Items().levels(model)
                self.crossings = Crossings(self.equation.synapses, levels, self.probe, most)
        self.noises = tuple(
            grid_noise(model, layer, form, dt) if form else None
            for layer, form in enumerate(structure.noises)
        )

    @property
    def dense(self) -> Dense | None:
        return self.equation.dense

    def encode(self, fields: Fields) -> Unknowns:
        return Unknowns(tuple(field[None] for field in fields))

    def drift(self, unknowns: Unknowns, now: Instant) -> tuple[Unknowns, tuple[View, ...]]:
        if self.crossings:
            return self._drift_by_crossings(self.crossings, unknowns.own, now)
        fields, firing = unknowns.own, self.equation.firing(unknowns.own)
        views = tuple(self._view(k, rate, fields[k], now) for k, rate in enumerate(firing))
        sent, trains = self._sent(fields, firing, now)
        currents = self._currents(sent, fields, firing, now)

        def slopes_at(currents: Fields) -> Fields:
            return self.equation.slopes(currents, fields, firing, now.t, now.origin, trains)

        slopes = now.swings.averaged(slopes_at, currents) if now.swings else slopes_at(currents)
        return Unknowns(slopes), views

    def inputs(self, unknowns: Unknowns, now: Instant) -> Fields:
        firing = self.equation.firing(fields := unknowns.own)
        return self._currents(self._sent(fields, firing, now)[0], fields, firing, now)

    def _currents(self, sent: Fields, fields: Fields, firing: Fields, now: Instant) -> Fields:
        synaptic = self.equation.synaptic(sent, now.t, now.origin, now.weights, now.past)
        return self.equation.currents(synaptic, fields, firing, now.t, now.origin, now.extra)

    def _drift_by_crossings(
        self, crossings: Crossings, fields: Fields, now: Instant
    ) -> tuple[Unknowns, tuple[View, ...]]:
        """In a step when any trial has more crossings than planned, the block takes the FFT.

        A GPU always does.
        """
        equation, probe = self.equation, jnp.asarray(self.probe)
        found = crossings.find(fields, equation.domain)

        def by_steps() -> tuple[Fields, list[Array]]:
            return crossings.synaptic(found, equation.synapses, now.t), list(
                map(crossings.sums, found)
            )

        def by_transform() -> tuple[Fields, list[Array]]:
            firing = equation.firing(fields)
            return equation.synapses(firing, now.t), [contract(rate, probe) for rate in firing]

        complete = jnp.stack([one.complete for one in found]).all()
        synaptic, sums = branch(~complete, by_transform, by_steps)
        views = (
            View(one[:, 0], one[:, 1], u, now.origin) for one, u in zip(sums, fields, strict=True)
        )
        currents = equation.currents(synaptic, fields, (), now.t, now.origin, now.extra)
        return Unknowns(equation.slopes(currents, fields, (), now.t)), tuple(views)

    def remember(self, unknowns: Unknowns, now: Instant) -> Filters | None:
        synapses, past = self.equation.synapses, now.past
        if not (depths := synapses.depths):
            return None
        sent, _ = self._sent(unknowns.own, self.equation.firing(unknowns.own), now)

        def kept(source: Source, part: int, present: Array) -> Array:
            if past is None:
                return jnp.repeat(present[:, None], depths[source], axis=1)
            slots, slot = past.transforms[source][part], past.step % depths[source]
            return jax.lax.dynamic_update_index_in_dim(slots, present, slot, 1)

        return {
            source: tuple(kept(source, part, one) for part, one in enumerate(parts))
            for source, parts in synapses.transforms(sent, now.origin, depths).items()
        }

    def shifted(self, past: Filters | None, cells: Int[Array, " trials"]) -> Filters | None:
        wide = self.equation.synapses.wide
        return past and {k: window.shifted_transform(one, cells, wide) for k, one in past.items()}

    def _sent(self, fields: Fields, firing: Fields, now: Instant) -> tuple[Fields, ByLayer]:
        """With the spike trains that also drive the layers' variables."""
        spiking = self.spiking if now.stream else None
        trains = spiking(firing, now) if spiking and spiking.plastic else {}
        sent = self.equation.outgoing(fields, firing, now.t, now.origin, trains)
        counted = spiking(sent, now) if spiking and not spiking.plastic else {}
        return tuple(counted.get(layer, one) for layer, one in enumerate(sent)), trains

    def _view(self, layer: int, rate: Array, field: Array, now: Instant) -> View:
        """Where the convolution takes the rate's transform too, XLA computes it once."""
        equation, domain = self.equation, self.equation.domain
        if domain.dimensions > 1:
            return plane_view(domain.transform(rate)[0], field, domain.host)
        sent_as_it_is = not (self.spiking or equation.locals)
        if domain.closed and sent_as_it_is and (layer, NO_GAIN) in equation.synapses.sources:
            term = jax.lax.dynamic_index_in_dim(domain.transform(rate)[0], self.harmonic, 1, False)
            term *= jnp.where(self.harmonic % 2, -domain.dx, domain.dx)
            return View(term.real, -term.imag, field, now.origin)
        assert self.probe is not None
        sums = contract(rate, self.probe)
        return View(sums[:, 0], sums[:, 1], field, now.origin)

    def channels(self) -> Channels:
        return {(k, 0): np.asarray(one.indices) for k, one in enumerate(self.noises) if one}

    def increments(self, deviates: Pairs) -> tuple[Scalar, ...]:
        return tuple(one(*deviates[k, 0]) if one else 0.0 for k, one in enumerate(self.noises))

    def fields(self, unknowns: Unknowns) -> tuple[Float[Array, "trials points"], ...]:
        return unknowns.own


class GridMethod(FieldMethod):
    name, supports, path = "grid", None, GridPath

    def conditions(self, case: Case, clock: Clock) -> Conditions:
        """Every layer of a group gets the synaptic input of the first."""
        for first, *others in case.structure.groups:
            for layer in others:
                own, planned = (_incoming(case, one) for one in (layer, first))
                yield from ((case.near(own[key], planned[key]), "its layers differ") for key in own)

    def cost(self, model: Model, structure: Structure) -> float:
        points = (
            1e-9 * model.domain.points if structure.crossings else 3e-9 * model.domain.host.points
        )
        return (
            len(model.row_layers) * points
            + drawing_cost(model, structure)
            + 2e-11 * model.dense_values
        )

    def refined(
        self, structure: Structure, surveys: Sequence[Survey], runs: Sequence[Run]
    ) -> Structure:
        most = expected_crossings(surveys, structure) if runs[0].path == "auto" else 0
        return replace(structure, crossings=most)

    def reason(self, structure: Structure, passed_over: dict[str, str]) -> str:
        summed = "; convolutions are summed over the threshold crossings" * bool(
            structure.crossings
        )
        return list(passed_over.values())[-1] + summed


def _incoming(case: Case, layer: int) -> dict[tuple[int | None, ...], Values]:
    """Its filters, summed over the connections that share a source, a gain and no delay."""
    samples, structure = case.samples, case.structure
    found = defaultdict[tuple[int | None, ...], list[Values]](list)
    for index, source, target in case.model.links:
        if target == layer:
            whole = namespace(samples.sharing).concatenate(samples.filters[index])
            shared, delayed = structure.gain_of[index], index in dict(structure.delays)
            gain = samples.gains[index][0] if shared is None else 1
            found[source, shared, index if delayed else None].append(whole * gain)
            found[(source,)].append(whole * case.model.layers[layer].tau * structure.driven)
    return {key: tree_sum(some) for key, some in found.items()}
