"""A derivative that is NaN exactly where it is asked for, in forward and in reverse mode.

NaN times a tangent would not do. Reverse mode multiplies it by the 0 of each statistic that the
loss leaves out, and so spoils every gradient. These operations keep a 0 as it is.
"""

from typing import Any

import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from nfjax._core.notes import warn

_undefined = Primitive("undefined")
_undefined_later = Primitive("undefined_later")


def undefined(tangent: Array, note: str = "") -> Array:
    """Return NaN where the tangent is not 0. Reverse mode warns with `note` if it gets here."""
    return _undefined.bind(tangent, note=note)  # type: ignore[no-any-return]


def undefined_later(tangent: Array, anchor: Array) -> Array:
    """Return zeros, whose own derivative is NaN where neither `tangent` nor the anchor's is 0."""
    return _undefined_later.bind(tangent, anchor)  # type: ignore[no-any-return]


def _nan_where_all(*factors: Array, note: str) -> Array:
    nonzero = jnp.stack([factor != 0 for factor in factors]).all(axis=0)
    return jnp.where(nonzero, jnp.nan, jnp.zeros_like(factors[0]))


def _zeros(tangent: Array, anchor: Array) -> Array:
    return jnp.zeros_like(tangent)


def _undefined_jvp(factors: Any, tangents: Any, note: str) -> tuple[Array, Array]:
    """Apply the product rule, since the operation stands for NaN times all its factors."""
    terms = [
        _undefined.bind(*factors[:number], tangent, *factors[number + 1 :], note=note)
        for number, tangent in enumerate(tangents)
        if not isinstance(tangent, ad.Zero)
    ]
    return _undefined.bind(*factors, note=note), sum(terms[1:], terms[0])


def _undefined_transpose(cotangent: Any, *factors: Any, note: str) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None] * len(factors)
    if note:
        warn(note)
    known = [factor for factor in factors if not ad.is_undefined_primal(factor)]
    result = _undefined.bind(cotangent, *known, note="")
    return [result if ad.is_undefined_primal(factor) else None for factor in factors]


def _later_jvp(operands: Any, tangents: Any) -> tuple[Array, Any]:
    result = undefined_later(*operands)
    if isinstance(tangents[1], ad.Zero):
        return result, jnp.zeros_like(result)
    return result, _undefined.bind(operands[0], tangents[1], note="")


def _later_transpose(cotangent: Any, tangent: Any, anchor: Array) -> list[Any]:
    return [None if isinstance(cotangent, ad.Zero) else undefined_later(cotangent, anchor), None]


def _register(primitive: Primitive, function: Any, jvp: Any, transpose: Any) -> None:
    """Teach JAX an operation that acts on each entry of arrays of one shape."""

    def batched(operands: Any, axes: Any, **settings: Any) -> tuple[Array, int]:
        pairs = list(zip(operands, axes, strict=True))
        size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
        fronted = [batching.bdim_at_front(operand, axis, size) for operand, axis in pairs]
        return primitive.bind(*fronted, **settings), 0

    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda first, *others, **settings: first)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    batching.primitive_batchers[primitive] = batched
    ad.primitive_jvps[primitive] = jvp
    ad.primitive_transposes[primitive] = transpose


_register(_undefined, _nan_where_all, _undefined_jvp, _undefined_transpose)
_register(_undefined_later, _zeros, _later_jvp, _later_transpose)
