"""The grid path: fields on the grid, convolved by FFT. It serves every model."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from nfjax.engine.noise import GridNoise, Mixer, grid_noise, waves
from nfjax.engine.path import Path, Unknowns
from nfjax.engine.streams import Stream
from nfjax.model.equation import FieldEquation, Fields
from nfjax.model.functions import Function, evaluate
from nfjax.model.network import Model
from nfjax.model.structure import Structure
from nfjax.numerics import contract
from nfjax.observe.trackers import View


class GridPath(Path):
    equation: FieldEquation
    probe: Float[Array, "points 2"]
    mixer: Mixer
    noises: tuple[GridNoise | None, ...]
    amplitudes: tuple[Function | None, ...]

    def __init__(self, model: Model, structure: Structure, harmonic: int, dt: Array) -> None:
        self.equation = FieldEquation(model, structure)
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

    def drift(
        self, unknowns: Unknowns, t: Float[Array, ""], origin: Float[Array, " trials"] | None
    ) -> tuple[Unknowns, tuple[View, ...]]:
        firing = self.equation.firing(unknowns.own)
        moments = [contract(rate, self.probe) for rate in firing]
        views = tuple(
            View(moment[:, 0], moment[:, 1], field, origin)
            for moment, field in zip(moments, unknowns.own, strict=True)
        )
        return Unknowns(self.equation(unknowns.own, t, origin, firing)), views

    def increments(self, stream: Stream) -> Any:
        return tuple(
            0.0 if noise is None else noise(*self.mixer.pair(stream, layer, noise.indices))
            for layer, noise in enumerate(self.noises)
        )

    def modulate(self, unknowns: Unknowns, increments: Any) -> Any:
        return tuple(
            increment if amplitude is None else increment * evaluate(amplitude, field)
            for field, increment, amplitude in zip(
                unknowns.own, increments, self.amplitudes, strict=True
            )
        )

    def fields(self, unknowns: Unknowns) -> tuple[Float[Array, "trials points"], ...]:
        return unknowns.own
