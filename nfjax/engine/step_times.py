"""The times that a step shows to the model's functions and to observables.

A pulse's edge often lies exactly on a step, where rounding alone would decide on which side of it
the step falls. So a model with edges sees a time a few roundings inside the step.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nfjax.model.functions import Scalar
from nfjax.model.parts import with_fields
from nfjax.model.stimuli import ROUNDING, Stimulus

# How far inside a step the time lies, as a share of itself, by the bytes of a float.
MARGINS = {4: 5e-7, 8: 1e-13}
# Near t = 0 the margin is that of so many steps later, since a formula may add a delay to t.
OFFSET_STEPS = 1000
MOST_DECIMALS = 7


class StepTimes(eqx.Module):
    """Turns the number of a step into a time. The step dt is `ticks` / `ticks_per_unit`."""

    ticks: Float[Array, ""]
    ticks_per_unit: Float[Array, ""]
    has_edges: bool = eqx.field(static=True)

    def __init__(self, dt: Float[Array, ""], has_edges: bool) -> None:
        # A quotient of whole numbers is correctly rounded: 80 * 1 / 100 is 0.8, unlike 80 * 0.01.
        scales = jnp.asarray(10.0 ** np.arange(MOST_DECIMALS + 1), dt.dtype)
        ticks = jnp.round(dt * scales)
        is_whole = jnp.abs(dt * scales - ticks) <= 2 * jnp.finfo(dt.dtype).eps * ticks
        decimals = is_whole.argmax()
        fraction = (
            jnp.where(is_whole.any(), ticks[decimals], dt),
            jnp.where(is_whole.any(), scales[decimals], 1),
        )
        # Without the barrier, XLA multiplies by the rounded inverse of a constant.
        self.ticks, self.ticks_per_unit = jax.lax.optimization_barrier(fraction)
        self.has_edges = has_edges

    def at(self, step: Int[Array, ""]) -> Float[Array, ""]:
        """Return the time at which this step begins."""
        return step * self.ticks / self.ticks_per_unit

    def just_after(self, step: Int[Array, ""]) -> Float[Array, ""]:
        """Return the first time inside this step."""
        return self.at(step) + self._margin(step)

    def just_before(self, step: Int[Array, ""]) -> Float[Array, ""]:
        """Return the last time inside the step before this one."""
        return self.at(step) - self._margin(step)

    def switching_on_steps(self, stimulus: Stimulus) -> Stimulus:
        """Return the stimulus, so timed that the end of the step before a switch does not see it.

        By itself a stimulus switches early by the share ROUNDING, which is undone here.
        """

        def delayed(time: Scalar) -> Scalar:
            nearest = self.at(jnp.round(time * self.ticks_per_unit / self.ticks))
            is_on_step = jnp.abs(nearest - time) <= ROUNDING * jnp.abs(time)
            return jnp.where(is_on_step, nearest + ROUNDING * jnp.abs(nearest), time)

        stop = None if stimulus.stop is None else delayed(stimulus.stop)
        return with_fields(stimulus, start=delayed(stimulus.start), stop=stop)

    def _margin(self, step: Int[Array, ""]) -> Float[Array, ""]:
        if not self.has_edges:
            return jnp.zeros_like(self.ticks)
        share = MARGINS[self.ticks.dtype.itemsize]
        steps = jnp.abs(step).astype(self.ticks.dtype) + OFFSET_STEPS
        return jnp.minimum(share * steps, 0.5) * self.ticks / self.ticks_per_unit
