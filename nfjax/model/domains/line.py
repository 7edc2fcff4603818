"""A window on the infinite line."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from nfjax._core import loops
from nfjax.model.domains.base import Transform
from nfjax.model.domains.interval import Stretch
from nfjax.model.functions import Function, evaluate

# On a line, kernels are summed out to this many window lengths.
LINE_REACH = 8


class Line(Stretch):
    """A window on the infinite line, for fronts and pulses that travel far.

    The window moves along with the tracked pattern. Beyond its ends, each firing rate is taken to
    keep the value that it has at that end. Use an `Interval` if there is nothing beyond the ends.

    Args:
        length: The width of the window, which starts centred on 0.
        points: The number of grid points in it.

    Example:
        >>> import nfjax as nf
        >>> line = nf.Line(40, 800)
        >>> print(f"from {line.x[0]:.0f}, in steps of {line.dx:.2f}")
        from -20, in steps of 0.05
    """

    _table, unbounded = "line", True

    def kernel_copies(self, images: int) -> int:
        return 2 * LINE_REACH

    def far_weight(self, kernel: Function) -> Float[Array, ""]:
        cells = jnp.arange(-LINE_REACH * self.points, LINE_REACH * self.points + 1)
        sizes = jnp.abs(evaluate(kernel, cells * self.dx))
        return (sizes * (2 * jnp.abs(cells) > cells[-1])).sum() / sizes.sum()

    def filter(
        self, kernel: Function, images: int = 0, *, slope: bool = False, axis: int = 0
    ) -> Transform:
        points, reach = self.points, LINE_REACH * self.points
        weights = self._weights(kernel, reach, slope)
        # The total weight at lags further than 0, 1, ... cells, on each side. This running sum
        # compiles several times faster than jnp.cumsum.
        outward = jnp.stack([weights[reach:], weights[reach::-1]], axis=1)
        _, beyond = loops.scan(
            lambda rest, one: (rest - one,) * 2, outward.sum(0), outward[:points]
        )
        return self._spectrum(weights), beyond[:, 0], beyond[::-1, 1]

    def transform(self, source: Float[Array, "... points"]) -> Transform:
        return jnp.fft.rfft(source, n=self._padded), source[..., :1], source[..., -1:]

    def invert(self, product: Transform) -> Float[Array, "... points"]:
        spectrum, from_left, from_right = product
        return jnp.fft.irfft(spectrum, n=self._padded)[..., : self.points] + from_left + from_right
