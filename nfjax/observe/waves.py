"""Fields in closed form, as the edges path has them. Measures of these need no grid."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jaxtyping import Array, Float

from nfjax._core.fastmath import arccos
from nfjax._core.numerics import safe_sqrt
from nfjax.model.domains.base import Domain
from nfjax.model.functions import Scalar

Column = Float[Array, "#trials 1"]


@dataclass(frozen=True)
class Wave:
    """level + cosine cos(y) + sine sin(y), where y is the angle round the ring."""

    level: Column
    cosine: Column
    sine: Column
    ring: Domain

    def plus(self, other: "Wave | Scalar") -> "Wave":
        if not isinstance(other, Wave):
            return replace(self, level=self.level + other)
        return Wave(
            self.level + other.level, self.cosine + other.cosine, self.sine + other.sine, self.ring
        )

    def times(self, factor: Scalar) -> "Wave":
        return Wave(self.level * factor, self.cosine * factor, self.sine * factor, self.ring)

    @property
    def height(self) -> Column:
        return safe_sqrt(self.cosine**2 + self.sine**2)

    def at(self, x: Array) -> Array:
        angle = x * (2 * jnp.pi / self.ring.length)
        return self.level + self.cosine * jnp.cos(angle) + self.sine * jnp.sin(angle)

    def on_grid(self) -> Float[Array, "trials points"]:
        return self.at(self.ring.x)

    def largest(self) -> Column:
        return self.level + self.height

    def smallest(self) -> Column:
        return self.level - self.height

    def harmonic(self, k: float) -> tuple[Column, Column]:
        """The averages of its products with cos(k y) and sin(k y), for a whole k of at least 0."""
        blank = 0 * self.level
        return {0.0: (self.level, blank), 1.0: (self.cosine / 2, self.sine / 2)}.get(
            k, (blank, blank)
        )


@dataclass(frozen=True)
class ActiveArc:
    """1 where a wave is positive, and 0 elsewhere."""

    excess: Wave

    def on_grid(self) -> Float[Array, "trials points"]:
        return self.excess.ring.active_fraction(self.excess.on_grid())

    def largest(self) -> Column:
        return jnp.where(self.excess.largest() > 0, 1.0, 0.0)

    def smallest(self) -> Column:
        return jnp.where(self.excess.smallest() > 0, 1.0, 0.0)

    def harmonic(self, k: float) -> tuple[Column, Column]:
        return arc_harmonic(k, self.excess.level, self.excess.cosine, self.excess.sine)


def arc_harmonic(k: float, level: Column, cosine: Column, sine: Column) -> tuple[Column, Column]:
    """Return harmonic k of the arc on which the wave with these terms is positive."""
    height = safe_sqrt(cosine**2 + sine**2)
    flat = height == 0
    edge = jnp.where(flat, jnp.where(level > 0, -1, 1), -level / jnp.where(flat, 1, height))
    half_width = arccos(jnp.clip(edge, -1, 1))
    if not k:
        return half_width / jnp.pi, 0 * half_width
    size = jnp.sin(k * half_width) / (k * jnp.pi)
    centre = jnp.arctan2(sine, jnp.where(flat, 1, cosine))
    return size * jnp.cos(k * centre), size * jnp.sin(k * centre)
