"""Loops and branches that also work inside `jax.shard_map`.

There an array's type says over which devices it varies. A loop's state that starts alike on all of
them, and then meets a parameter that differs, must be declared to vary from the start.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree


def _is_sharded() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _varying_axes(tree: PyTree) -> list[frozenset[Any]]:
    return [jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)]


def _axes_of_results(function: Callable[[], PyTree]) -> list[frozenset[Any]]:
    axes: list[frozenset[Any]] = []
    jax.make_jaxpr(lambda: axes.extend(_varying_axes(function())))()
    return axes


def _widened(tree: PyTree, axes: list[frozenset[Any]]) -> PyTree:
    """Return the tree with each leaf varying over its entry of `axes` too."""
    leaves, structure = jax.tree.flatten(tree)
    widened = [
        jax.lax.pcast(leaf, tuple(wanted - own), to="varying") if wanted - own else leaf
        for leaf, own, wanted in zip(leaves, _varying_axes(tree), axes, strict=True)
    ]
    return jax.tree.unflatten(structure, widened)


def _steady(step: Callable[[PyTree], PyTree], state: PyTree) -> tuple[PyTree, list[frozenset[Any]]]:
    """Return the state, varying over all the axes that any number of steps can give it."""
    while True:
        axes = _varying_axes(state)
        state = _widened(state, _axes_of_results(lambda start=state: step(start)))  # type: ignore[misc]
        if _varying_axes(state) == axes:
            return state, axes


def varying_with(tree: PyTree, other: PyTree) -> Any:
    """Return the tree with every leaf varying over all the axes that any leaf of either does."""
    if not _is_sharded():
        return tree
    axes = frozenset[Any]().union(*_varying_axes((tree, other)))
    return _widened(tree, [axes] * len(jax.tree.leaves(tree)))


def scan(body: Callable[..., Any], state: PyTree, inputs: PyTree, unroll: int = 1) -> Any:
    """Run `jax.lax.scan`."""
    if not _is_sharded():
        return jax.lax.scan(body, state, inputs, unroll=unroll)
    first = jax.tree.map(lambda rows: rows[0] if len(rows) else rows.sum(axis=0), inputs)
    state, axes = _steady(lambda start: body(start, first)[0], state)

    def widened_body(start: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
        end, output = body(start, row)
        return _widened(end, axes), output

    return jax.lax.scan(widened_body, state, inputs, unroll=unroll)


def fori_loop(first: Any, end: Any, body: Callable[..., PyTree], state: PyTree) -> PyTree:
    """Run `jax.lax.fori_loop`."""
    if not _is_sharded():
        return jax.lax.fori_loop(first, end, body, state)
    state, axes = _steady(lambda start: body(jnp.asarray(first), start), state)
    return jax.lax.fori_loop(first, end, lambda n, start: _widened(body(n, start), axes), state)


def cond(test: Array, if_true: Callable[[], PyTree], if_false: Callable[[], PyTree]) -> PyTree:
    """Run `jax.lax.cond`."""
    if not _is_sharded():
        return jax.lax.cond(test, if_true, if_false)
    pairs = zip(_axes_of_results(if_true), _axes_of_results(if_false), strict=True)
    axes = [left | right for left, right in pairs]
    return jax.lax.cond(test, lambda: _widened(if_true(), axes), lambda: _widened(if_false(), axes))
