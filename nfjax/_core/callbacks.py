"""A NumPy function with a known Jacobian, as a JAX function that jit, vmap, grad and jvp accept."""

from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from nfjax._core.errors import InputError
from nfjax._core.numerics import Result, contract
from nfjax._core.stopping import StoppablePool

# From a vector, and whether the Jacobian is wanted, to a vector and that Jacobian or None.
Hosted = Callable[[np.ndarray, bool], tuple[np.ndarray, np.ndarray | None]]


def untraced(function: Callable[[], Result]) -> Result:
    """A thread of its own keeps it clear of whatever the caller is tracing."""
    with StoppablePool(1) as pool:
        return pool.submit(function).result()


@jax.custom_jvp
def _last_derivative(vector: Array) -> Array:
    return vector


@_last_derivative.defjvp
def _refuse_second_derivative(*_: object) -> NoReturn:
    raise InputError(
        "",
        "the theory has first derivatives only, and so have simulations of its phase equation",
        "Take differences of the gradient at nearby parameters",
    )


def _require_cpu() -> None:
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        raise InputError(
            "JAX_PLATFORMS",
            "under jit and vmap the theory runs as a callback, which needs JAX's CPU backend",
            "Add cpu, as in JAX_PLATFORMS=cuda,cpu, or call the theory outside jit",
        ) from None


def on_host(
    function: Hosted, outputs: int, declining: tuple[type[Exception], ...] = ()
) -> Callable[[Array], Float[Array, " outputs"]]:
    """Return the function for JAX. It has first derivatives, and refuses second ones.

    Compiled code cannot raise an error, so there the `declining` errors give NaN.
    """

    def compute(values: np.ndarray, with_jacobian: bool) -> list[np.ndarray]:
        results = untraced(lambda: function(np.asarray(values, float), with_jacobian))
        return [np.asarray(result, values.dtype) for result in results[: 1 + with_jacobian]]

    def compute_or_nan(values: np.ndarray, with_jacobian: bool) -> list[np.ndarray]:
        if np.isfinite(values).all():
            with suppress(*declining):
                return compute(values, with_jacobian)
        if not with_jacobian:
            return [np.full(outputs, np.nan, values.dtype)]
        jacobian = np.full((outputs, len(values)), np.nan, values.dtype)
        return [*compute_or_nan(values, False), jacobian]

    def call(vector: Array, with_jacobian: bool) -> list[Array]:
        if not isinstance(vector, jax.core.Tracer):
            return list(map(jnp.asarray, compute(np.asarray(vector), with_jacobian)))
        _require_cpu()
        dtype = vector.dtype
        # As 32-bit words, since a callback's thread would round float64 unless it is enabled there.
        words = jax.lax.bitcast_convert_type(vector, jnp.uint32)
        width = words.shape[1:]

        def in_words(words: ArrayLike) -> list[np.ndarray]:
            results = compute_or_nan(np.array(words).view(dtype).ravel(), with_jacobian)
            return [
                np.ascontiguousarray(result).view(np.uint32).reshape(*result.shape, *width)
                for result in results
            ]

        shapes = [(outputs,), (outputs, len(vector))][: 1 + with_jacobian]
        types = [jax.ShapeDtypeStruct((*shape, *width), jnp.uint32) for shape in shapes]
        results = jax.pure_callback(in_words, types, words, vmap_method="sequential")
        return [jax.lax.bitcast_convert_type(result, dtype) for result in results]

    @jax.custom_jvp
    def wrapped(vector: Array) -> Array:
        return call(vector, False)[0]

    @wrapped.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, jacobian = call(_last_derivative(primals[0]), True)
        return value, contract(tangents[0], jacobian.T)

    return wrapped
