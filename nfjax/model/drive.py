"""A recorded velocity signal."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from nfjax.errors import InputError


class VelocityTrace(eqx.Module):
    """Samples of v(t), joined by straight lines. The first value holds while settling."""

    time: Float[ArrayLike, " samples"]
    value: Float[ArrayLike, " samples"]

    def __init__(
        self, time: Float[ArrayLike, " samples"], value: Float[ArrayLike, " samples"]
    ) -> None:
        times, values = np.asarray(time, float), np.asarray(value, float)
        key = "drive.velocity"
        if times.ndim != 1 or times.shape != values.shape or times.size < 2:
            raise InputError(
                key,
                f"time has shape {times.shape} and value has shape {values.shape}",
                "Give at least two samples, with one value for each time",
            )
        rising = np.diff(times) > 0
        if not rising.all():
            first = int(np.argmin(rising))
            raise InputError(
                key,
                f"time goes from {times[first]:g} to {times[first + 1]:g}",
                "Sort the samples by time and remove repeated times",
            )
        self.time, self.value = times, values

    def __call__(self, t: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.interp(t, self.time, self.value)
