"""A NumPy function with a known Jacobian, as a JAX function that jit, vmap, grad and jvp accept."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from nfjax._core.numerics import Result, contract
from nfjax._core.stopping import StoppablePool

# From a vector, and whether the Jacobian is wanted, to a vector and that Jacobian or None.
Hosted = Callable[[np.ndarray, bool], tuple[np.ndarray, np.ndarray | None]]


def untraced(function: Callable[[], Result]) -> Result:
    """A thread of its own keeps it clear of whatever the caller is tracing."""
    with StoppablePool(1) as pool:
        return pool.submit(function).result()


def on_host(function: Hosted, outputs: int) -> Callable[[Array], Float[Array, " outputs"]]:
    """It has first derivatives only."""

    def call(vector: Array, with_jacobian: bool) -> list[Array]:
        shapes = [(outputs,), (outputs, len(vector))][: 1 + with_jacobian]

        def plain(values: ArrayLike) -> list[np.ndarray]:
            found = untraced(lambda: function(np.asarray(values, float), with_jacobian))
            return [np.asarray(one, vector.dtype) for one in found[: len(shapes)]]

        if not isinstance(vector, jax.core.Tracer):
            return list(map(jnp.asarray, plain(vector)))

        # As 32-bit words, since a callback's thread would round float64 unless it is enabled there.
        def in_words(words: ArrayLike) -> list[np.ndarray]:
            found = plain(np.array(words).view(vector.dtype).ravel())
            return [
                np.ascontiguousarray(one).view(np.uint32).reshape(*one.shape, *width)
                for one in found
            ]

        words = jax.lax.bitcast_convert_type(vector, jnp.uint32)
        width = words.shape[1:]
        results = [jax.ShapeDtypeStruct((*shape, *width), jnp.uint32) for shape in shapes]
        found = jax.pure_callback(in_words, results, words, vmap_method="sequential")
        return [jax.lax.bitcast_convert_type(one, vector.dtype) for one in found]

    @jax.custom_jvp
    def wrapped(vector: Array) -> Array:
        return call(vector, False)[0]

    @wrapped.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, jacobian = call(primals[0], True)
        return value, contract(tangents[0], jacobian.T)

    return wrapped
