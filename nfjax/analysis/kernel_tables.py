"""Even kernels on a ring and their antiderivatives, tabulated for use at any distance."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfjax._core import loops
from nfjax._core.numerics import Values
from nfjax.model.functions import Scalar, evaluate
from nfjax.model.network import Model

CELLS = 2**15  # over half the ring
_GAUSS_NODES = (0.5 - 12**-0.5, 0.5 + 12**-0.5)


class KernelTable(eqx.Module):
    """Periodic functions that are even or odd, each given on [0, length/2]."""

    values: Float[Array, "*rows nodes"]
    length: Scalar
    odd: bool = eqx.field(static=True, default=False)

    def __call__(
        self, lag: Float[Values, "*shape"], row: int | Values = 0
    ) -> Float[Array, "*shape"]:
        """`row` counts through the leading axes, and broadcasts against `lag`."""
        lag = lag - self.length * jnp.floor(lag * (1 / self.length) + 0.5)
        place = jnp.abs(lag) * (2 * CELLS / self.length)
        node = jnp.clip(place.astype(jnp.int32), 0, CELLS - 1)
        flat, index = jnp.asarray(self.values).ravel(), node + np.int32(row * (CELLS + 1))
        low, high = (
            flat.at[at].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for at in (index, index + 1)
        )
        value = low + (high - low) * (place - node)
        return jnp.where(lag < 0, -value, value) if self.odd else value


class Kernels(NamedTuple):
    """w, and its antiderivative W(x) = ripple(x) + mean x, which holds over any number of turns."""

    kernel: KernelTable
    ripple: KernelTable
    mean: Float[Array, "*rows"]

    def antiderivative(self, lag: Values, row: int | Values = 0) -> Array:
        return self.ripple(lag, row) + jnp.ravel(self.mean)[row] * lag

    def bump(self, lag: Values, half_width: Values, row: int | Values = 0) -> Array:
        """The input at `lag` from the centre of an active interval."""
        return self.antiderivative(lag + half_width, row) - self.antiderivative(
            lag - half_width, row
        )


def nodes(length: Scalar) -> Float[Array, " nodes"]:
    return jnp.arange(CELLS + 1) * (length / (2 * CELLS))


def tabulate(model: Model, pairs: list[tuple[int, int]]) -> Kernels:
    """A row for each (target, source): its connections' kernels, times their mean gains."""
    length = model.domain.length
    lags, step = nodes(length), length / (2 * CELLS)
    points = jnp.stack([lags + step * node for node in (0, *_GAUSS_NODES)])

    def summed(pair: tuple[int, int]) -> Array:
        total = jnp.zeros_like(points)
        for index, source, target in model.links:
            if (target, source) == pair:
                one = model.connections[index]
                copies = points[..., None] + length * jnp.arange(-one.images, one.images + 1)
                gain = evaluate(one.gain, model.domain.x).mean()
                total += gain * evaluate(one.kernel, copies).sum(axis=-1)
        return total

    samples = jnp.stack([summed(pair) for pair in pairs])
    cells = samples[:, 1:].mean(axis=1).T * step
    _, integral = loops.scan(lambda sum_, one: (sum_ + one, sum_), 0 * cells[0], cells)
    mean = integral[-1] / (length / 2)
    ripple = integral.T - mean[:, None] * lags
    return Kernels(KernelTable(samples[:, 0], length), KernelTable(ripple, length, odd=True), mean)


def first_fall(values: Float[Array, " nodes"], places: Float[Array, " nodes"]) -> Array:
    """Where `values` first falls through 0, or NaN."""
    falls = (values[:-1] > 0) & (values[1:] <= 0)
    at = jnp.argmax(falls)
    share = values[at] / jnp.where(falls[at], values[at] - values[at + 1], 1)
    return jnp.where(falls[at], places[at] + share * (places[at + 1] - places[at]), jnp.nan)


def net_threshold(model: Model, layer: int) -> Float[Array, ""]:
    """What the connections must supply at an edge: the threshold less the mean input."""
    own = model.layers[layer]
    return jnp.asarray(own.threshold) - evaluate(own.input, model.domain.x, jnp.zeros(())).mean()


def lone_half_width(kernels: Kernels, row: int, threshold: Scalar) -> Float[Array, ""]:
    """Of the narrowest stable bump, which solves W(2h) = threshold. NaN if there is none."""
    widths = 2 * nodes(kernels.kernel.length)
    return first_fall(kernels.antiderivative(widths, row) - threshold, widths) / 2
