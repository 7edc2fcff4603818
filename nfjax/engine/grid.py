"""The grid path: fields on the grid, convolved by FFT. It serves every model."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from nfjax.engine.noise import GridNoise, Mixer, grid_noise, waves
from nfjax.engine.path import Moment, Path, Unknowns
from nfjax.engine.spikes import Spiking
from nfjax.model.domains import Ring
from nfjax.model.equation import NO_GAIN, FieldEquation, Fields
from nfjax.model.functions import Function, evaluate
from nfjax.model.network import Model
from nfjax.model.structure import Structure
from nfjax.numerics import contract
from nfjax.observe.trackers import View
from nfjax.streams import Stream

TINY = 1e-30


class GridPath(Path):
    equation: FieldEquation
    probe: Float[Array, "points 2"]
    mixer: Mixer
    noises: tuple[GridNoise | None, ...]
    amplitudes: tuple[Function | None, ...]
    spiking: Spiking | None
    harmonic: Int[Array, ""]

    def __init__(self, model: Model, structure: Structure, harmonic: int, dt: Array) -> None:
        self.equation, self.harmonic = FieldEquation(model, structure), jnp.int32(harmonic)
        self.spiking = Spiking(model, dt) if model.spikes else None
        self.probe = jnp.concatenate(waves(model.domain, [harmonic])).T * model.domain.dx
        self.mixer = Mixer(model, structure)
        self.noises = tuple(
            grid_noise(model, layer, form, dt) if form else None
            for layer, form in enumerate(structure.noises)
        )
        self.amplitudes = tuple(
            noise.amplitude if noise and form and form.multiplicative else None
            for noise, form in zip(model.noises, structure.noises, strict=True)
        )

    def encode(self, fields: Fields) -> Unknowns:
        return Unknowns(tuple(field[None] for field in fields))

    def drift(self, unknowns: Unknowns, now: Moment) -> tuple[Unknowns, tuple[View, ...]]:
        firing = self.equation.firing(unknowns.own)
        views = tuple(
            View(*self._tracked_harmonic(layer, firing[layer]), field, now.origin)
            for layer, field in enumerate(unknowns.own)
        )
        if self.spiking and now.stream:
            firing = tuple(self.spiking(k, rate, now.stream) for k, rate in enumerate(firing))
        return Unknowns(self.equation(unknowns.own, now.t, now.origin, firing, now.weights)), views

    def _tracked_harmonic(self, layer: int, rate: Array) -> tuple[Array, Array]:
        domain = self.equation.domain
        if (
            isinstance(domain, Ring)
            and (layer, NO_GAIN) in self.equation.sources
            and not self.spiking
        ):
            # The convolution takes this transform too, and XLA computes it once.
            term = jax.lax.dynamic_index_in_dim(domain.transform(rate)[0], self.harmonic, 1, False)
            term *= jnp.where(self.harmonic % 2, -domain.dx, domain.dx)
            return term.real, -term.imag
        sums = contract(rate, self.probe)
        return sums[:, 0], sums[:, 1]

    def increments(self, stream: Stream) -> Any:
        return tuple(
            0.0 if noise is None else noise(*self.mixer.pair(stream, layer, noise.indices))
            for layer, noise in enumerate(self.noises)
        )

    def modulate(self, unknowns: Unknowns, increments: Any) -> Any:
        return tuple(
            increment if amplitude is None else increment * evaluate(amplitude, _off_zero(field))
            for field, increment, amplitude in zip(
                unknowns.own, increments, self.amplitudes, strict=True
            )
        )

    def fields(self, unknowns: Unknowns) -> tuple[Float[Array, "trials points"], ...]:
        return unknowns.own


def _off_zero(field: Array) -> Array:
    """An amplitude such as sqrt(abs(u)) has no slope at 0, and would make every gradient NaN."""
    return jnp.where(jnp.abs(field) < TINY, TINY, field)
