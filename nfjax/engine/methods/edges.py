"""The edges path: u = c0 + c1 cos + c2 sin with a Heaviside rate, and no grid.

The active set is then one arc, of centre phi and half-width a in ring angle y, over which
exp(i k y) integrates to exp(i k phi) 2 sin(k a) / k. Every value is its own array over trials:
XLA's CPU backend does not vectorise a loop that stacks them.
"""

from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from nfjax._core.fastmath import arccos
from nfjax._core.numerics import contract, gauge, safe_sqrt, tree_sum
from nfjax.analysis.conditions import Case, Conditions
from nfjax.analysis.magnitude import magnitudes
from nfjax.analysis.structure import Harmonics, Structure
from nfjax.analysis.time_courses import Clock, peak_spectrum
from nfjax.engine.field_method import FieldMethod
from nfjax.engine.methods.modal import (
    LINEAR_FEATURES,
    in_basis_order,
    spanned_harmonics,
    within_span,
)
from nfjax.engine.noise.sources import Channels, Pairs, drawing_cost
from nfjax.engine.noise.spatial import combine, harmonic_scales, waves
from nfjax.engine.path import Instant, Path, Unknowns
from nfjax.equations.field import frozen_inputs
from nfjax.model.domains.base import Domain, Fields
from nfjax.model.domains.ring import Ring
from nfjax.model.dynamics import Dynamics
from nfjax.model.functions import Function, Scalar, evaluate
from nfjax.model.network import Model
from nfjax.model.parts import named
from nfjax.observe.trackers.item_tracker import Items
from nfjax.observe.trackers.tracker import View
from nfjax.observe.waves import ActiveArc, Wave

SPAN = (0, 1)
# It writes out a term for each harmonic of a gain, by repeated multiplication.
MAX_GAIN_HARMONICS = 12
MAX_GAIN_ORDER = 128
Phasor = tuple[Array, Array]
# (source, target, coefficient of the target, harmonic of the arc)
Term = tuple[int, int, int, int]


def arc_terms(model: Model, structure: Structure) -> tuple[Term, ...]:
    """The integrals over arcs that the kernels and gains call for."""
    terms: set[Term] = set()
    for index, source, target in model.links:
        kernel, gain = structure.kernel_harmonics[index], structure.gain_harmonics[index]
        if 0 in kernel:
            terms |= {(source, target, 0, k) for k in gain}
        if 1 in kernel:
            mixed = {abs(k + side) for k in gain for side in (-1, 1)}
            mixed |= {1} if structure.driven else set()
            terms |= {(source, target, row, k) for row in (1, 2) for k in mixed}
    return tuple(sorted(terms))


class Arc:
    """The active arc of one layer, in every trial."""

    def __init__(self, coefficients: tuple[Array, ...], threshold: Scalar, gauge: Array) -> None:
        level, cosine, sine = (one * gauge for one in coefficients)
        # The floor keeps a flat layer finite: its arc is empty, or the whole ring.
        inverse = jax.lax.rsqrt(jnp.maximum(cosine**2 + sine**2, 1e-20))
        edge = jnp.clip((threshold * gauge - level) * inverse, -1, 1)
        self.half_width = arccos(edge)
        self._centres = {1: (cosine * inverse, sine * inverse)}
        self._edges = {1: (edge, safe_sqrt((1 - edge) * (1 + edge)))}

    def integral(self, harmonic: int) -> Phasor:
        """Of cos(k y) and sin(k y) over the arc."""
        if harmonic == 0:
            return 2 * self.half_width, jnp.zeros_like(self.half_width)
        cosine, sine = _power(self._centres, harmonic)
        size = _power(self._edges, harmonic)[1] * (2 / harmonic)
        return cosine * size, sine * size


def _power(known: dict[int, Phasor], exponent: int) -> Phasor:
    if exponent not in known:
        (a, b), (c, d) = _power(known, exponent // 2), _power(known, exponent - exponent // 2)
        known[exponent] = a * c - b * d, a * d + b * c
    return known[exponent]


class EdgesPath(Path):
    may_diverge = False

    domain: Domain
    x: Float[Array, " points"]
    basis: Float[Array, "3 points"]
    projector: Float[Array, "points 3"]
    length_per_radian: Scalar
    thresholds: tuple[Scalar, ...]
    gauges: tuple[Array, ...]  # bring u to about 1, whatever its unit
    dynamics: tuple[Dynamics, ...]
    externals: tuple[Function, ...]
    velocity: Function
    weights: Float[Array, "terms 2"]
    drive_weights: Float[Array, "terms 2"] | None
    scales: tuple[Float[Array, " 2"] | None, ...]
    terms: tuple[Term, ...] = eqx.field(static=True)
    noisy_harmonics: tuple[Harmonics, ...] = eqx.field(static=True)

    def __init__(self, model: Model, structure: Structure, harmonic: int, dt: Array) -> None:
        ring = self.domain = model.domain
        self.x, self.length_per_radian = ring.x, ring.length / (2 * jnp.pi)
        self.basis = in_basis_order(*waves(ring, SPAN), SPAN)
        self.projector = self.basis.T / (self.basis**2).sum(axis=1)
        self.thresholds = Items().levels(model)
        self.gauges = tuple(gauge(magnitudes(model, 0.0)))
        self.dynamics = tuple(layer.dynamics for layer in model.layers)
        self.externals = tuple(
            external if callable(external) else contract(jnp.asarray(external), self.projector)
            for external in frozen_inputs(model, structure)
        )
        self.velocity = model.velocities[0] if structure.driven else 0.0
        self.terms = arc_terms(model, structure)
        self.weights = _weights(model, self.terms, drive=False)
        self.drive_weights = _weights(model, self.terms, drive=True) if structure.driven else None
        self.noisy_harmonics = tuple(form.harmonics if form else () for form in structure.noises)
        self.scales = tuple(
            harmonic_scales(model, layer, form, dt)[:2] if form else None
            for layer, form in enumerate(structure.noises)
        )

    def encode(self, fields: Fields) -> Unknowns:
        return Unknowns(tuple(tuple(contract(one[None], self.projector).T) for one in fields))

    def drift(self, unknowns: Unknowns, now: Instant) -> tuple[Unknowns, tuple[View, ...]]:
        arcs = [Arc(*one) for one in zip(unknowns.own, self.thresholds, self.gauges, strict=True)]
        inputs = [
            list(
                contract(evaluate(one, self.x, now.t), self.projector)
                if callable(one)
                else jnp.asarray(one)
            )
            for one in self.externals
        ]
        weights = self.weights
        if self.drive_weights is not None:
            weights = weights + evaluate(self.velocity, now.t) * self.drive_weights
        for number, (source, target, row, harmonic) in enumerate(self.terms):
            cosine, sine = arcs[source].integral(harmonic)
            inputs[target][row] += weights[number, 0] * cosine + weights[number, 1] * sine
        views = tuple(
            View(cosine * self.length_per_radian, sine * self.length_per_radian, None)
            for cosine, sine in (arc.integral(1) for arc in arcs)
        )
        slopes = (
            tuple(one.slope(u, h, self.domain) for u, h in zip(*layer, strict=True))
            for one, *layer in zip(self.dynamics, unknowns.own, inputs, strict=True)
        )
        return Unknowns(tuple(slopes)), views

    def channels(self) -> Channels:
        return {(layer, k): k for layer, some in enumerate(self.noisy_harmonics) for k in some}

    def increments(self, deviates: Pairs) -> tuple[tuple[Scalar, ...], ...]:
        def increment(layer: int, harmonic: int) -> tuple[Scalar, ...]:
            if (scales := self.scales[layer]) is None or (layer, harmonic) not in deviates:
                return 0.0, 0.0
            return tuple(scales[harmonic] * one for one in deviates[layer, harmonic])

        return tuple(
            (increment(layer, 0)[0], *increment(layer, 1)) for layer in range(len(self.scales))
        )

    def waves(self, unknowns: Unknowns) -> tuple[tuple[Wave, ActiveArc], ...]:
        fields = [Wave(a[:, None], b[:, None], c[:, None], self.domain) for a, b, c in unknowns.own]
        return tuple(
            (u, ActiveArc(u.plus(-level))) for u, level in zip(fields, self.thresholds, strict=True)
        )

    def fields(self, unknowns: Unknowns) -> tuple[Float[Array, "trials points"], ...]:
        return tuple(combine(jnp.stack(own, axis=1), self.basis) for own in unknowns.own)


def _weights(model: Model, terms: tuple[Term, ...], *, drive: bool) -> Float[Array, "terms 2"]:
    """The weights of each term's two integrals: the Fourier series of the modal readout."""
    ring = cast(Ring, model.domain)
    series: dict[tuple[int, int], Complex[Array, "3 harmonics"]] = {
        (source, target): ring.expand(_readout(model, source, target, SPAN, drive=drive))
        for source, target in sorted({term[:2] for term in terms})
    }
    picked = jnp.array([series[source, target][row, k] for source, target, row, k in terms])
    return jnp.stack([picked.real, -picked.imag], axis=-1) * ring.points / (2 * jnp.pi)


class EdgesMethod(FieldMethod):
    name, path = "edges", EdgesPath
    supports = LINEAR_FEATURES | named(
        "track.bump track.layers track.none observable event.between_steps event.race"
    )

    def conditions(self, case: Case, clock: Clock) -> Conditions:
        model, samples, structure = case.model, case.samples, case.structure
        yield from within_span(case)
        highest = spanned_harmonics(structure)[-1]
        yield highest <= 1, f"a kernel or the noise has harmonic {highest}"
        resolved = min(MAX_GAIN_ORDER, model.domain.points // 2 - 2)
        for index, harmonics in enumerate(structure.gain_harmonics):
            few = len(harmonics) <= MAX_GAIN_HARMONICS and max(harmonics, default=0) <= resolved
            clause = f"the gain of connection {index + 1} has too many harmonics, or too high a one"
            yield few and case.spans(samples.gains[index], harmonics), clause
        for index, name in enumerate(model.names):
            clause = f"of layer '{name}' has harmonics above the first"
            yield case.spans(samples.initials[index], SPAN), f"'initial' {clause}"
            yield case.spans(samples.inputs[index], SPAN), f"'input' {clause}"
            if structure.timed_inputs[index]:
                peaks = case.compute(peak_spectrum, model.inputs[index], model.domain, clock)
                yield case.only(peaks, SPAN), f"'input' {clause} at some time"

    def cost(self, model: Model, structure: Structure) -> float:
        return 5e-9 * len(model.layers) + drawing_cost(model, structure)

    def values(self, model: Model, structure: Structure) -> int:
        return 16 * len(model.layers)

    def reason(self, structure: Structure, passed_over: dict[str, str]) -> str:
        return "the rates are Heaviside, and each field stays within harmonics 0 and 1"


def _readout(
    model: Model, source: int, target: int, harmonics: Harmonics, *, drive: bool = False
) -> Float[Array, "basis points"]:
    """Summed against the source's rate, this gives its share of the target's input, in the basis.

    With `drive`, it gives the velocity term's share at unit velocity.
    """
    ring = model.domain.host
    cosines, sines = waves(ring, harmonics)
    shares = []
    for index, *ends in model.links:
        if ends == [source, target]:
            connection = model.connections[index]
            (spectrum,) = connection.filter(ring, slope=drive)
            weight = -model.layers[target].tau if drive else evaluate(connection.gain, ring.x)
            series = ring.series(spectrum)[np.array(harmonics), None]
            shares.append(series * (cosines - 1j * sines) * weight)
    total = tree_sum(shares)
    return in_basis_order(total.real, -total.imag, harmonics)
