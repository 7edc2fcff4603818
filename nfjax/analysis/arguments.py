"""Whether a pure function's argument is built like its example, and the structure if it is not."""

import numbers
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from nfjax._core.errors import InputError
from nfjax._core.numerics import is_float
from nfjax.analysis.structure import Structure, varies_in_time
from nfjax.model.functions import depends_on
from nfjax.model.local import positional
from nfjax.model.network import Model
from nfjax.model.slots import functions_of


def with_floats(argument: PyTree, example: PyTree = None) -> PyTree:
    """With JAX arrays for its floats, and for whole numbers where `example` has floats."""

    def convert(leaf: PyTree, like: PyTree) -> PyTree:
        numeric = isinstance(leaf, numbers.Real) or eqx.is_array(leaf)
        return jnp.asarray(leaf, float) if numeric and (is_float(leaf) or is_float(like)) else leaf

    same = jax.tree.structure(argument) == jax.tree.structure(example)  # type: ignore[operator]
    return jax.tree.map(convert, argument, example if same else argument)


def built_alike(argument: PyTree, example: PyTree) -> bool:
    """Whether they are known to differ only in the values of their floating-point leaves."""

    def alike(one: PyTree, other: PyTree) -> bool:
        if is_float(one) and is_float(other):
            return np.shape(one) == np.shape(other)
        if is_float(one) or is_float(other) or isinstance(one, jax.core.Tracer):
            return False
        return one is other or (not callable(one) and np.array_equal(one, other))

    (leaves, shape), (others, other_shape) = (jax.tree.flatten(one) for one in (argument, example))
    return bool(shape == other_shape) and all(map(alike, leaves, others))  # type: ignore[operator]


def hides_tracers(model: Model) -> bool:
    """Whether a function holds a traced value that is not one of the model's leaves."""
    leaves = {id(leaf) for leaf in jax.tree.leaves(model)}
    for slot, function in functions_of(model):
        if callable(function):
            call = positional(function, slot.variables) if slot.local else function
            program = jax.make_jaxpr(lambda *at, f=call: f(*at))(*[0.5] * len(slot.variables))
            if any(
                isinstance(one, jax.core.Tracer) and id(one) not in leaves for one in program.consts
            ):
                return True
    return False


def general_structure(model: Model, example: Model, structure: Structure) -> Structure:
    """For the grid path, with nothing taken from the example's structure but the noise's span."""

    def outline(one: Model) -> PyTree:
        noises = [noise and (noise.correlation is None, noise.tau is None) for noise in one.noises]
        timing = [(each.delay is None, each.speed is None) for each in one.connections]
        delayed = [(k, kinds) for k, kinds in enumerate(timing) if not all(kinds)]
        return (
            type(one.domain),
            [side.points for side in one.domain.sides],
            one.item_layers,
            noises,
            delayed,
        )

    if outline(model) != outline(example):
        raise InputError(
            "model",
            "its grid, layers, items, delays or kinds of noise are not those of the example",
            "Call make_ensemble again with this model",
        )
    noises = zip(model.noises, structure.noises, strict=True)
    return replace(
        structure,
        gain_of=tuple(k if callable(one.gain) else None for k, one in enumerate(model.connections)),
        groups=tuple((layer,) for layer in range(len(model.layers))),
        driven=True,
        crossings=0,
        timing="edges" if structure.timing == "smooth" else structure.timing,
        timed_inputs=varies_in_time(model),
        noises=tuple(
            replace(form, multiplicative=depends_on(noise.amplitude)) if noise and form else None
            for noise, form in noises
        ),
        shared_noise=any(one and one.shared is not None for one in (model.noise, *model.noises)),
    )
