"""On a line, each trial's window moves by whole cells to follow its patterns."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nfjax.model.domains import Domain
from nfjax.model.equation import Fields


def _centre(
    positions: Sequence[Float[Array, " trials"]], alive: Sequence[Bool[Array, " trials"]]
) -> Float[Array, " trials"]:
    """Midway between the outermost live patterns, or 0 if none lives."""
    stacked, valid = jnp.stack(positions), jnp.stack(alive)
    ends = stacked.min(0, where=valid, initial=1e30) + stacked.max(0, where=valid, initial=-1e30)
    return ends / 2


def slack(positions: Sequence[Array], alive: Sequence[Array], line: Domain) -> Float[Array, ""]:
    """How far patterns may stray from the centre: as far as they start, unless near an end."""
    start = jnp.abs(_centre(positions, alive)[0]) + line.length / 64
    return jnp.clip(start, line.length / 8, line.length / 3)


def follow(
    fields: Fields,
    offset: Int[Array, " trials"],
    positions: Sequence[Float[Array, " trials"]],
    alive: Sequence[Bool[Array, " trials"]],
    line: Domain,
    allowed: Float[Array, ""],
) -> tuple[Fields, Int[Array, " trials"]]:
    """Centre the windows whose patterns have strayed. New cells take the end value."""
    stray = _centre([position - offset * line.dx for position in positions], alive)
    cells = jnp.where(jnp.abs(stray) > allowed, jnp.round(stray / line.dx), 0).astype(offset.dtype)

    def shifted() -> Fields:
        index = jnp.clip(jnp.arange(line.points) + cells[:, None], 0, line.points - 1)
        return tuple(jnp.take_along_axis(field, index, axis=1) for field in fields)

    return jax.lax.cond(cells.any(), shifted, lambda: fields), offset + cells
