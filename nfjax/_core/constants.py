"""Calling a user's code so that compiled code keeps none of the NumPy arrays that it reads.

JAX converts such an array once, in the precision of that moment, and uses the result for as long as
any compiled code holds it. Set-up is in float64 and most runs in float32, so the other one would
get an array of the wrong type.
"""

import gc
from collections.abc import Callable

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from nfjax._core.numerics import Result, Tree
from nfjax._core.programs import detached


def with_copied_arrays(tree: Tree) -> Tree:
    """Return the tree with a copy of each NumPy array, which JAX has not converted yet."""

    def copied(leaf: object) -> object:
        return leaf.copy() if isinstance(leaf, np.ndarray) else leaf

    return jax.tree.map(copied, tree)  # type: ignore[no-any-return]


def with_own_constants(function: Callable[[], Result]) -> Result:
    """Return the function's arrays, computed from copies of its constants."""

    def trace() -> tuple[ClosedJaxpr, Result]:
        # A new lambda, since JAX keeps the trace of a function for as long as that lives.
        program, shapes = jax.make_jaxpr(lambda: function(), return_shape=True)()
        return detached(program), shapes

    program, shapes = despite_held_constants(trace)
    leaves = jax.core.eval_jaxpr(program.jaxpr, program.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)  # type: ignore[no-any-return]


def despite_held_constants(trace: Callable[[], Result]) -> Result:
    """Return a trace, also where the user's own jitted code holds an array in the other precision.

    Only clearing JAX's caches frees such an array, so that is done if types are found to clash.
    """
    try:
        return trace()
    except TypeError as error:
        message = str(error)
        if not ("32" in message and "64" in message):
            raise
    jax.clear_caches()
    gc.collect()
    return trace()
