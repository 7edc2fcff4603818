"""The functions that turn a profile into a number, or into another profile.

A value is a number for each trial, as (trials, 1), or runs over the grid or over harmonics.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfjax._core.errors import InputError
from nfjax._core.numerics import gauge, safe_sqrt
from nfjax.model.domains.base import Domain
from nfjax.model.functions import Scalar
from nfjax.observe.waves import ActiveArc, Column, Wave, arc_harmonic

ClosedForm = Wave | ActiveArc
Spatial = Array | float | ClosedForm


def as_array(value: Spatial) -> Array:
    return jnp.atleast_2d(
        value.on_grid() if isinstance(value, ClosedForm) else jnp.asarray(value, float)
    )


def _argument(cosine: Column, sine: Column) -> Column:
    return jnp.arctan2(sine, jnp.where((cosine == 0) & (sine == 0), 1, cosine))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _phase_of_arc(k: float, level: Column, cosine: Column, sine: Column) -> Column:
    """Return the phase of harmonic k of the arc on which a wave is positive."""
    return _argument(*arc_harmonic(k, level, cosine, sine))


@_phase_of_arc.defjvp
def _turning_of_arc(
    k: float, wave: tuple[Column, ...], changes: tuple[Column, ...]
) -> tuple[Column, Column]:
    """The phase turns k times as fast as the wave.

    Its fall to 0 when the arc vanishes is the loss of a pattern, which no derivative counts.
    """
    harmonic = arc_harmonic(k, *wave)
    turning = jax.jvp(_argument, wave[1:], changes[1:])[1]
    has_phase = (harmonic[0] != 0) | (harmonic[1] != 0)
    return _phase_of_arc(k, *wave), jnp.where(has_phase, k * turning, 0)


@dataclass(frozen=True)
class Space:
    domain: Domain
    origin: Column | int  # of a line's window
    position: Callable[[], Column]

    def integral(self, value: Spatial) -> Column:
        return self.average(value) * (self.domain.points * self.domain.dx)

    def average(self, value: Spatial) -> Column:
        if isinstance(value, ClosedForm):
            return value.harmonic(0)[0]
        return self._profile(value).mean(axis=1, keepdims=True)

    def largest(self, value: Spatial) -> Column:
        return (
            value.largest()
            if isinstance(value, ClosedForm)
            else as_array(value).max(axis=1, keepdims=True)
        )

    def smallest(self, value: Spatial) -> Column:
        return (
            value.smallest()
            if isinstance(value, ClosedForm)
            else as_array(value).min(axis=1, keepdims=True)
        )

    def argmax(self, value: Spatial) -> Column:
        """A position, or of a spectrum a harmonic."""
        length = self._length
        if isinstance(value, Wave):
            return jnp.arctan2(value.sine, value.cosine) * (length / (2 * jnp.pi))
        index = (values := as_array(value)).argmax(axis=1, keepdims=True)
        return (
            index.astype(float) if self._is_spectrum(values) else self.domain.x[index] + self.origin
        )

    def at(self, value: Spatial, x: Spatial) -> Array:
        """Between points it is linear, and beyond an end it keeps the end's value."""
        place, length, points = as_array(x), self._length, self.domain.points
        if isinstance(value, Wave):
            return value.at(place)
        spectral = self._is_spectrum(values := as_array(value))
        values = values if spectral else self._profile(values)
        cells = place if spectral else (place - self.origin + length / 2) / self.domain.dx
        values, below = (
            jnp.broadcast_to(values, (max(len(values), len(cells)), values.shape[1])),
            jnp.floor(cells),
        )

        def taken(index: Array) -> Array:
            index = (
                index % points
                if self.domain.periodic and not spectral
                else jnp.clip(index, 0, values.shape[1] - 1)
            )
            return jnp.take_along_axis(values, index.astype(jnp.int32), axis=1)

        return taken(below) + (cells - below) * (taken(below + 1) - taken(below))

    def amplitude(self, value: Spatial, k: Spatial) -> Column:
        cosine, sine = self._harmonic(value, k)
        scale = gauge(jnp.abs(cosine) + jnp.abs(sine))
        return safe_sqrt((cosine * scale) ** 2 + (sine * scale) ** 2) / scale

    def phase(self, value: Spatial, k: Spatial) -> Column:
        if isinstance(value, ActiveArc) and isinstance(k, float) and k >= 0 and k.is_integer():
            wave = value.excess
            return _phase_of_arc(k, wave.level, wave.cosine, wave.sine)
        return _argument(*self._harmonic(value, k))

    def centred(self, value: Spatial) -> Float[Array, "trials points"]:
        return self.at(
            value if isinstance(value, Wave) else self._profile(value),
            self.domain.x + self.position(),
        )

    def spectrum(self, value: Spatial) -> Float[Array, "trials harmonics"]:
        length, transform = self._length, jnp.fft.rfft(self._profile(value)) * self.domain.dx
        return (transform.real**2 + transform.imag**2) / length

    def _harmonic(self, value: Spatial, k: Spatial) -> tuple[Column, Column]:
        length = self._length
        if isinstance(value, ClosedForm) and isinstance(k, float) and k >= 0 and k.is_integer():
            return value.harmonic(k)
        angle, values = (
            (self.domain.x + self.origin) * as_array(k) * (2 * jnp.pi / length),
            self._profile(value),
        )
        return self.average(values * jnp.cos(angle)), self.average(values * jnp.sin(angle))

    @property
    def _length(self) -> Scalar:
        if self.domain.dimensions > 1:
            cure = "On a torus use integral, average, largest and smallest"
            raise InputError("", "it uses a function that needs one dimension", cure)
        return self.domain.length

    def _is_spectrum(self, values: Array) -> bool:
        return values.shape[1] not in (1, self.domain.points)

    def _profile(self, value: Spatial) -> Float[Array, "#trials points"]:
        if self._is_spectrum(values := as_array(value)):
            cure = "Take largest, smallest, argmax or at of it"
            raise InputError("", "it treats a spectrum as if it ran over space", cure)
        return jnp.broadcast_to(values, (len(values), self.domain.points))
