"""The modal path: each trial is a few Fourier coefficients, with the rate taken on the grid.

A layer is u = common(x, t) + coefficients @ basis. Synaptic input and noise lie in the span of
the basis. The common part carries the initial state and the input, whatever their shape: it
obeys tau d(common)/dt = input - common, and is the same for all trials.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import cycle
from operator import or_
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nfjax._core.devices import branch
from nfjax._core.numerics import contract
from nfjax.analysis.conditions import Case, Conditions
from nfjax.analysis.placement import initial_fields
from nfjax.analysis.structure import Harmonics, Structure, Survey
from nfjax.analysis.time_courses import Clock
from nfjax.engine.field_method import FieldMethod
from nfjax.engine.method import OBSERVING
from nfjax.engine.methods.quadrature import (
    guard_columns,
    is_held,
    is_too_sharp,
    on_fewer_points,
    points_needed,
)
from nfjax.engine.noise.sources import Channels, Pairs, drawing_cost
from nfjax.engine.noise.spatial import combine, harmonic_scales, waves
from nfjax.engine.path import Instant, Path, Unknowns
from nfjax.engine.settings import Run
from nfjax.equations.field import frozen_inputs
from nfjax.model.domains.base import Domain, Fields, Periodic
from nfjax.model.dynamics import Dynamics
from nfjax.model.functions import Function, Scalar, evaluate
from nfjax.model.network import Model
from nfjax.model.parts import named
from nfjax.observe.trackers.tracker import View

# An FFT costs about as much, per point and per halving, as this many rows of a matrix product.
ROWS_PER_FFT_STAGE = 4
# A layer on fewer points is no smaller, with its coefficients, sums and deviates.
FEWEST_VALUES = 128
# The models that stay linear in a few harmonics of the ring.
LINEAR_FEATURES = named("""
    ring layer.timed_input drive.timed connection.delay connection.speed item
    stimulus stimulus.endless stimulus.moving noise.tau noise.envelope run.noise_from run.method
""")


def spanned_harmonics(structure: Structure) -> Harmonics:
    """The harmonics that synaptic input or noise can excite. Never empty."""
    noises = (form.harmonics for form in structure.noises if form)
    return tuple(sorted({k for some in (*structure.kernel_harmonics, *noises) for k in some})) or (
        0,
    )


def targets_of(model: Model) -> tuple[tuple[int, ...], ...]:
    """For each layer, the layers it projects to."""
    return tuple(
        tuple(sorted({target for _, source, target in model.links if source == layer}))
        for layer in range(len(model.layers))
    )


def in_basis_order(cosines: Array, sines: Array, harmonics: Sequence[int], axis: int = 0) -> Array:
    """All cosines, then the sines of the harmonics above 0."""
    skip = int(harmonics[0] == 0)
    return jnp.concatenate([cosines, jax.lax.slice_in_dim(sines, skip, None, axis=axis)], axis)


def _convolution(
    spectrum: Array, ring: Periodic, harmonics: Harmonics
) -> Float[Array, "basis basis"]:
    """From a source's sums against the basis to its convolution's coefficients."""
    series = jnp.diag(ring.series(spectrum)[np.array(harmonics)])
    from_cosines = in_basis_order(series.real, -series.imag, harmonics, axis=1)
    return in_basis_order(
        from_cosines, in_basis_order(series.imag, series.real, harmonics, axis=1), harmonics
    )


class _Source(NamedTuple):
    """A rate is summed against `columns`: the basis times each distinct gain, and the tracker's.

    `mixing` makes two sums for the tracker of those, and then a basis's worth for each target.
    """

    columns: Float[Array, "points columns"]
    mixing: Float[Array, "columns outputs"]
    drive_mixing: Float[Array, "columns outputs"] | None  # at unit velocity


def _source(
    model: Model, structure: Structure, source: int, basis: Array, harmonic: int
) -> _Source:
    ring, harmonics, size = model.domain.host, spanned_harmonics(structure), len(basis)
    links = [(index, target) for index, own, target in model.links if own == source]
    gains = [structure.gain_of[index] for index, _ in links] + [None] * structure.driven
    gains, targets = list(dict.fromkeys(gains)), targets_of(model)[source]
    columns = [
        basis * (1 if k is None else evaluate(model.connections[k].gain, ring.x)) for k in gains
    ]
    if None in gains and harmonic in harmonics:
        probe = (
            size * gains.index(None)
            + harmonics.index(harmonic)
            + np.array([0, size - len(harmonics)])
        )
    else:
        probe, columns = size * len(gains) + np.arange(2), [*columns, *waves(ring, [harmonic])]
    mixing = drive = jnp.zeros((sum(map(len, columns)), 2 + size * len(targets)))
    for index, target in links:
        connection, shared, first = (
            model.connections[index],
            structure.gain_of[index],
            2 + size * targets.index(target),
        )
        weight, row = (
            evaluate(connection.gain, ring.x[0]) if shared is None else 1,
            size * gains.index(shared),
        )
        mixing = mixing.at[row : row + size, first : first + size].add(
            weight * _convolution(connection.filter(ring)[0], ring, harmonics)
        )
        if structure.driven:
            row, slope = (
                size * gains.index(None),
                _convolution(connection.filter(ring, slope=True)[0], ring, harmonics),
            )
            drive = drive.at[row : row + size, first : first + size].add(
                -model.layers[target].tau * slope
            )
    return _Source(
        jnp.concatenate(columns).T,
        mixing.at[probe, np.arange(2)].set(ring.dx),
        drive if structure.driven else None,
    )


class _Grid(NamedTuple):
    """Points on which rates are summed."""

    basis: Float[Array, "basis points"]
    columns: tuple[Float[Array, "points columns"], ...]  # of each source

    def coarser(self, points: int, dx: Scalar) -> "_Grid":
        """It has two more columns, for its guard."""
        ratio, guard = self.basis.shape[1] / points, guard_columns(points) * dx
        columns = (
            jnp.hstack([on_fewer_points(one.T, points).T, guard]) * ratio for one in self.columns
        )
        return _Grid(on_fewer_points(self.basis, points), tuple(columns))


class ModalPath(Path):
    """With a `coarse` grid, the common part and the inputs list each layer on that one too."""

    domain: Domain
    x: Float[Array, " points"]
    mixings: tuple[tuple[Array, Array | None], ...]
    whole: _Grid
    coarse: _Grid | None
    held: Bool[Array, ""] | None  # whether the coarse grid holds all that is given on the whole one
    dynamics: tuple[Dynamics, ...]
    externals: tuple[Function, ...]
    velocity: Function
    scales: tuple[Float[Array, " harmonics"] | None, ...]
    harmonics: Harmonics = eqx.field(static=True)
    targets: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(self, model: Model, structure: Structure, harmonic: int, dt: Array) -> None:
        self.domain, self.x = model.domain, model.domain.x
        self.harmonics, self.targets = spanned_harmonics(structure), targets_of(model)
        self.dynamics = tuple(layer.dynamics for layer in model.layers)
        self.externals = frozen_inputs(model, structure)
        self.velocity = model.velocities[0] if structure.driven else 0.0
        basis = in_basis_order(*waves(model.domain, self.harmonics), self.harmonics)
        sources = [_source(model, structure, k, basis, harmonic) for k in range(len(model.layers))]
        self.whole, self.mixings = (
            _Grid(basis, tuple(one.columns for one in sources)),
            tuple(one[1:] for one in sources),
        )
        self.coarse = self.held = None
        if few := structure.quadrature:
            given = jnp.stack([*initial_fields(model), *map(jnp.asarray, self.externals)])
            self.coarse = self.whole.coarser(few, model.domain.dx)
            self.held = jnp.stack(
                [is_held(one, few) for one in (given, *(each.T for each in self.whole.columns))]
            ).all()
            self.externals += tuple(on_fewer_points(given[len(model.layers) :], few))
        self.scales = tuple(
            harmonic_scales(model, layer, form, dt)[np.array(self.harmonics)] if form else None
            for layer, form in enumerate(structure.noises)
        )

    def encode(self, fields: Fields) -> Unknowns:
        own = tuple(jnp.zeros((1, len(self.whole.basis))) for _ in fields)
        coarse = (
            (on_fewer_points(one, self.coarse.basis.shape[1]) for one in fields)
            if self.coarse
            else ()
        )
        return Unknowns(own, (*fields, *coarse))

    def _sums(self, grid: _Grid, unknowns: Unknowns, source: int, t: Array) -> tuple[Array, Array]:
        """With whether the grid is too coarse for the rate."""
        assert unknowns.common is not None
        common, (mixing, drive) = (
            unknowns.common[source + len(self.dynamics) * (grid is self.coarse)],
            self.mixings[source],
        )
        rate = self.dynamics[source].activity(
            common + combine(unknowns.own[source], grid.basis), self.domain
        )
        sums, mixing = (
            contract(rate, grid.columns[source]),
            mixing if drive is None else mixing + evaluate(self.velocity, t) * drive,
        )
        mixed = contract(sums[:, : len(mixing)], mixing)
        return mixed, is_too_sharp(sums[:, -2:], mixed[:, :2], rate[:, 0] * self.domain.length)

    def _all_sums(self, unknowns: Unknowns, t: Array) -> list[Array]:
        def on_whole() -> list[Array]:
            return [self._sums(self.whole, unknowns, k, t)[0] for k in range(len(self.dynamics))]

        if self.coarse is None:
            return on_whole()
        sums, sharp = zip(
            *(self._sums(self.coarse, unknowns, k, t) for k in range(len(self.dynamics))),
            strict=True,
        )
        return branch(reduce(or_, sharp, ~jnp.asarray(self.held)), on_whole, lambda: list(sums))

    def drift(self, unknowns: Unknowns, now: Instant) -> tuple[Unknowns, tuple[View, ...]]:
        size, views, inputs = len(self.whole.basis), [], [jnp.zeros(())] * len(self.dynamics)
        for sums, field, targets in zip(
            self._all_sums(unknowns, now.t), self.fields(unknowns), self.targets, strict=True
        ):
            views.append(View(sums[:, 0], sums[:, 1], field))
            for slot, target in enumerate(targets):
                inputs[target] += sums[:, 2 + slot * size : 2 + (slot + 1) * size]
        externals = [
            evaluate(one, self.x, now.t) if callable(one) else jnp.asarray(one)
            for one in self.externals
        ]
        own, common = (
            tuple(one.slope(u, h, self.domain) for one, u, h in zip(cycle(self.dynamics), *part))
            for part in ((unknowns.own, inputs), (unknowns.common or (), externals))
        )
        return Unknowns(own, common), tuple(views)

    def channels(self) -> Channels:
        noisy = (k for k, one in enumerate(self.scales) if one is not None)
        return {(layer, 0): np.array(self.harmonics) for layer in noisy}

    def increments(self, deviates: Pairs) -> tuple[Scalar, ...]:
        def increment(layer: int, scales: Array) -> Array:
            first, second = deviates[layer, 0]
            return in_basis_order(scales * first, scales * second, self.harmonics, axis=1)

        return tuple(0.0 if one is None else increment(k, one) for k, one in enumerate(self.scales))

    def fields(self, unknowns: Unknowns) -> tuple[Float[Array, "trials points"], ...]:
        return tuple(
            common + combine(own, self.whole.basis)
            for own, common in zip(unknowns.own, unknowns.common or (), strict=False)
        )


class ModalMethod(FieldMethod):
    name, path = "modal", ModalPath
    supports = LINEAR_FEATURES | OBSERVING | named("layer.smooth_rate layer.pointwise_rate")

    def conditions(self, case: Case, clock: Clock) -> Conditions:
        return within_span(case)

    def cost(self, model: Model, structure: Structure) -> float:
        return len(model.layers) * (
            1e-8 + 0.5e-9 * (structure.quadrature or model.domain.points)
        ) + drawing_cost(model, structure)

    def values(self, model: Model, structure: Structure) -> int:
        return len(model.layers) * max(structure.quadrature or model.domain.points, FEWEST_VALUES)

    def refined(
        self, structure: Structure, surveys: Sequence[Survey], runs: Sequence[Run]
    ) -> Structure:
        if any(run.precision != "float32" for run in runs):
            return structure
        needs = [
            points_needed(one, structure, spanned_harmonics(structure)[-1])
            for one in surveys[:: -(-len(surveys) // 8)]
        ]
        return replace(structure, quadrature=max(needs) * all(needs))

    def drawback(self, model: Model, structure: Structure) -> str | None:
        basis, points = 2 * len(spanned_harmonics(structure)), model.domain.points
        rows = basis * sum(1 + len(targets) for targets in targets_of(model))
        sources = {(source, structure.gain_of[index]) for index, source, _ in model.links}
        stages = (len(sources) + len(structure.groups)) * math.log2(points)
        cheaper = basis < points and rows <= stages * ROWS_PER_FFT_STAGE
        return None if cheaper else f"{_span(structure)}, too many for the modal path to gain"

    def reason(self, structure: Structure, passed_over: dict[str, str]) -> str:
        others = (f"not {name}, because {why}" for name, why in passed_over.items())
        return "; ".join([_span(structure), *others])


def within_span(case: Case) -> Conditions:
    yield not case.structure.delays, "a connection has a delay"
    for (spectrum,) in case.samples.filters:
        yield case.only(spectrum, spanned_harmonics(case.structure)), "a kernel has a new harmonic"


def _span(structure: Structure) -> str:
    count = len(spanned_harmonics(structure))
    return f"the kernels and the noise span {count} Fourier harmonic{'s' * (count > 1)}"
