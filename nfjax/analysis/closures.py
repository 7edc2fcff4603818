"""A model's functions, with the values that they close over made into leaves of the model.

A lambda that reads a traced parameter cannot leave the `jit` or `vmap` in which it was made, nor
be passed to another. Its traced operations can, with that parameter beside them as an array.
"""

from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr
from jaxtyping import Array, ArrayLike

from nfjax.analysis.capture import is_own
from nfjax.model.functions import Function, Scalar
from nfjax.model.network import Model
from nfjax.model.slots import Slot, with_functions


class Opened(eqx.Module):
    """A function of scalars, as its operations and the arrays that they read."""

    constants: list[Array]
    program: Jaxpr = eqx.field(static=True)
    variables: tuple[str, ...] = eqx.field(static=True)
    local: bool = eqx.field(static=True)  # it reads its variables from one state

    def __call__(self, *point: ArrayLike) -> Array:
        values = [getattr(point[0], name) for name in self.variables] if self.local else point
        arguments = [jnp.asarray(value, float) for value in values]
        return jax.core.eval_jaxpr(self.program, self.constants, *arguments)[0]  # type: ignore[no-any-return]


class OpenedRate(Opened):
    """A rate that has a threshold, at which trackers find its edges."""

    threshold: Scalar


def _opened(slot: Slot, function: Function) -> Function:
    if not callable(function) or is_own(function):
        return function

    def of_scalars(*values: Array) -> Array:
        state = SimpleNamespace(**dict(zip(slot.variables, values, strict=True)))
        return jnp.asarray(function(state) if slot.local else function(*values))

    scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
    traced = jax.make_jaxpr(of_scalars)(*[scalar] * len(slot.variables))
    parts = list(map(jnp.asarray, traced.consts)), traced.jaxpr, tuple(slot.variables), slot.local
    threshold = getattr(function, "threshold", None)
    return Opened(*parts) if threshold is None else OpenedRate(*parts, threshold)


def without_closures(model: Model) -> Model:
    """Return the same model, in which every number that a function reads is a leaf."""
    return with_functions(model, _opened)
