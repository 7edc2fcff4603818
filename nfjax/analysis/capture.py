"""Python functions, captured as what they compute now.

Compiled code is found again by the identity of a function, which says nothing of the globals,
dicts and arrays that it reads. A captured function is known by its operations and numbers.
"""

import inspect
import random
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, ArrayLike, PyTree

from nfjax._core.constants import despite_held_constants
from nfjax._core.devices import in_setup
from nfjax._core.errors import InputError
from nfjax._core.numerics import is_float, with_array_leaves
from nfjax._core.programs import detached, fingerprint, has_own_rule, own_constants
from nfjax.model.functions import Function, Scalar
from nfjax.model.network import Model
from nfjax.model.rates import Heaviside
from nfjax.model.slots import Slot, functions_of, with_functions

Build = Callable[[PyTree], Model]  # from parameters to a model


@dataclass(frozen=True)
class Program:
    """From a function's own floats, and then its arguments, to its value, in each precision."""

    key: str
    by_precision: dict[bool, ClosedJaxpr] = field(compare=False, repr=False)

    def __call__(self, *values: ArrayLike) -> Array:
        traced = self.by_precision[jax.config.jax_enable_x64]  # type: ignore[attr-defined]
        pairs = zip(values, traced.in_avals, strict=True)
        arguments = [jnp.asarray(value, like.dtype) for value, like in pairs]
        return jax.core.eval_jaxpr(traced.jaxpr, own_constants(traced), *arguments)[0]  # type: ignore[no-any-return]

    def slopes(self) -> list[ClosedJaxpr]:
        """Its gradient, if that has a rule of its own."""
        traced = self.by_precision[True]
        return _own_slopes(self, [np.zeros(one.shape) for one in traced.in_avals], traced)


class Captured(eqx.Module):
    program: Program
    numbers: list[ArrayLike]  # an Equinox module's floats, which stay traced
    variables: tuple[str, ...] = eqx.field(static=True)
    local: bool = eqx.field(static=True)  # it reads them from one state

    def __call__(self, *point: ArrayLike) -> Array:
        values = [getattr(point[0], name) for name in self.variables] if self.local else point
        return self.program(*self.numbers, *values)


class CapturedRate(Captured):
    threshold: Scalar


def is_own(function: Function) -> bool:
    """nfjax's own functions read nothing but their fields."""
    own = type(function).__module__.startswith("nfjax.") or isinstance(function, Heaviside)
    return own or not callable(function)


def _scalar_form(slot: Slot, function: Function) -> tuple[Callable[..., Array], list[ArrayLike]]:
    """As a function of its floats and then of scalars, with those floats."""
    numbers, rest = eqx.partition(function, is_float)
    leaves, structure = jax.tree.flatten(numbers)

    def call(*values: Array) -> Array:
        point: Sequence[object] = values[len(leaves) :]
        if slot.local:
            point = [SimpleNamespace(**dict(zip(slot.variables, point, strict=True)))]
        whole = eqx.combine(jax.tree.unflatten(structure, values[: len(leaves)]), rest)
        return jnp.asarray(whole(*point))

    return call, leaves


def trace_afresh(function: Callable[..., PyTree], arguments: Sequence[ArrayLike]) -> ClosedJaxpr:
    shapes = [jax.ShapeDtypeStruct(np.shape(one), jnp.result_type(one)) for one in arguments]

    def trace() -> ClosedJaxpr:
        # A new lambda and no jit, since JAX would answer from its cache for functions it knows.
        with jax.disable_jit():
            return detached(jax.make_jaxpr(lambda *values: function(*values))(*shapes))

    return despite_held_constants(trace)


def _own_slopes(
    function: Callable[..., Array], arguments: Sequence[ArrayLike], seen: ClosedJaxpr
) -> list[ClosedJaxpr]:
    if has_own_rule(seen):
        with suppress(TypeError, ValueError, NotImplementedError):  # it has no gradient
            return [trace_afresh(jax.grad(function, range(len(arguments))), arguments)]
    return []


def _random_states(function: Function) -> str:
    """Of the global generators, and of those that the function names."""
    named: list[object] = []
    with suppress(TypeError, ValueError):
        found = inspect.getclosurevars(function)  # type: ignore[arg-type]
        named = [*found.nonlocals.values(), *found.globals.values()]
    states = [one.bit_generator.state for one in named if isinstance(one, np.random.Generator)]
    return repr([states, np.random.get_state()[2:], hash(random.getstate())])  # type: ignore[index]


def _checked_trace(
    slot: Slot, call: Callable[..., Array], arguments: Sequence[ArrayLike]
) -> ClosedJaxpr:
    cure = (
        f"Write it as a function of the scalars ({', '.join(slot.variables)}) that returns one "
        "real number, with jax.numpy instead of numpy or math, and jnp.where instead of if"
    )
    try:
        traced = trace_afresh(call, arguments)
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        raise InputError(slot.key, f"JAX cannot trace this function ({reason})", cure) from error
    (result,) = traced.out_avals
    if result.shape != () or result.dtype.kind == "c":
        raise InputError(slot.key, f"it returns {result.dtype} of shape {result.shape}", cure)
    return traced


def _capture(slot: Slot, function: Function) -> Function:
    if is_own(function):
        return function
    call, numbers = _scalar_form(slot, with_array_leaves(function))
    arguments, states = [*numbers, *[0.5] * len(slot.variables)], _random_states(function)
    with jax.enable_x64(False), warnings.catch_warnings():
        # Arrays that the function holds may be in float64, which this trace narrows on purpose.
        warnings.filterwarnings("ignore", "Explicitly requested dtype")
        narrow = _checked_trace(slot, call, arguments)
    with in_setup():
        wide, again = (_checked_trace(slot, call, arguments) for _ in range(2))
        key = "".join(map(fingerprint, [wide, *_own_slopes(call, arguments, wide)]))
    repeats = fingerprint(wide, opaque=False) == fingerprint(again, opaque=False)
    if not repeats or states != _random_states(function):
        raise InputError(
            slot.key,
            "it draws random numbers or changes with each call, and compiled code would keep one "
            "value for all points, steps and trials",
            "Use Noise, Spikes, Disorder or Seeding for randomness, or draw a fixed array outside "
            "the function",
        )
    parts = Program(key, {False: narrow, True: wide}), numbers, tuple(slot.variables), slot.local
    threshold = getattr(function, "threshold", None)
    return Captured(*parts) if threshold is None else CapturedRate(*parts, threshold)


def captured(model: Model) -> Model:
    """The model as it is now. It refuses a function that JAX cannot trace, or that is random."""
    return with_functions(model, _capture)


def _identity(leaf: object) -> object:
    return np.asarray(leaf).tobytes() if eqx.is_array(leaf) else leaf


def content_of(tree: PyTree) -> tuple[object, ...]:
    """Equal for captured models, and trees of them, that are the same."""
    leaves, structure = jax.tree.flatten(with_array_leaves(tree))
    return structure, *map(_identity, leaves)


class CapturedBuilder(eqx.Module):
    """A function from parameters to a model, which compiled code knows by what it built then.

    It still calls the user's code, so it serves only while `capture_builder` gives the same `key`.
    """

    build: Build
    key: tuple[object, ...] = eqx.field(static=True)

    def __call__(self, parameters: ArrayLike) -> Model:
        return self.build(parameters)


def _all_own(tree: PyTree) -> bool:
    def foreign(node: object) -> bool:
        return isinstance(node, eqx.Module) and not is_own(node)  # type: ignore[arg-type]

    return not any(map(callable, jax.tree.leaves(tree, foreign)))


def capture_builder(build: Build, example: ArrayLike) -> CapturedBuilder:
    build = build.build if isinstance(build, CapturedBuilder) else build
    if _all_own(build):
        return CapturedBuilder(build, ())
    found: list[object] = []

    def everything(parameters: Array, *point: Array) -> PyTree:
        model, values = build(parameters), []
        for slot, function in functions_of(model):
            if not is_own(function):
                call, numbers = _scalar_form(slot, function)
                values.append(call(*numbers, *[point[0]] * len(slot.variables)))
        found.append(jax.tree.structure(model))
        return values, eqx.filter(model, lambda leaf: is_float(leaf) or eqx.is_array(leaf))

    with in_setup():
        try:
            key = fingerprint(trace_afresh(everything, [example, 0.5]), opaque=False), *found
        except (TypeError, InputError):  # it needs plain numbers, as differences of a theory give
            key = content_of(captured(build(example)))
    return CapturedBuilder(build, key)
