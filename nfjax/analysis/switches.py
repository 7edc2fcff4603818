"""Finds, from their traced operations, the functions of a model that switch at some time."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from nfjax._core.devices import in_setup
from nfjax.model.functions import Function, evaluate
from nfjax.model.local import positional
from nfjax.model.network import Model
from nfjax.model.signals import Signal
from nfjax.model.slots import functions_of

# Their results are constant between jumps.
_STEPPED = {"lt", "le", "gt", "ge", "ne", "eq", "floor", "ceil", "round", "sign"}
# Functions such as sinc and hypot test for these values, only to be right there too.
_GUARDED = (0.0, math.inf, -math.inf)
# For u, and for whatever else a function reads beside the time.
STAND_IN = 0.7


class Switching(NamedTuple):
    """A function with scalar arguments, whose value may jump as the time among them passes."""

    function: Function
    variables: tuple[str, ...]
    is_impulse: bool  # it tests the time for equality


def timing_of(model: Model) -> str:
    """Return whether its functions are "smooth" in time, or have "edges", or "impulses"."""
    switching = switching_functions(model)
    if any(function.is_impulse for function in switching):
        return "impulses"
    return "edges" if switching else "smooth"


def switching_functions(model: Model) -> list[Switching]:
    """Return the model's functions in which the time reaches an operation that jumps."""
    switching = []
    for slot, function in functions_of(model):
        variables = tuple(slot.variables)
        if "t" not in variables or not callable(function):
            continue
        if slot.local:
            function = positional(function, variables)
        jumps = _jumps_of(function, variables)
        if jumps:
            is_impulse = "eq" in jumps or ("guard" in jumps and _peaks_at_zero(function, variables))
            switching.append(Switching(function, variables, is_impulse))
    return switching


def _peaks_at_zero(function: Function, variables: tuple[str, ...]) -> bool:
    """Return whether its value at t = 0 is unlike those on both sides."""
    times = np.array([-1e-12, 0, 1e-12])
    with in_setup():
        arguments = [times if name == "t" else STAND_IN for name in variables]
        before, value, after = np.asarray(evaluate(function, *arguments))
    return bool(min(abs(value - before), abs(value - after)) > 1e-4 * max(abs(value), 1e-4))


def _smoothed(leaf: object) -> object:
    return jnp.sin if isinstance(leaf, Signal) else leaf


def _jumps_of(function: Function, variables: tuple[str, ...]) -> set[str]:
    # A step takes a signal's mean, which is continuous, though its samples are found by tests.
    function = jax.tree.map(_smoothed, function, is_leaf=lambda node: isinstance(node, Signal))
    assert callable(function)
    with in_setup():
        program = jax.make_jaxpr(lambda *point: function(*point))(*[0.5] * len(variables)).jaxpr
    jumps: set[str] = set()
    _follow_time(program, [name == "t" for name in variables], jumps)
    return jumps


def _follow_time(program: Jaxpr, timed_inputs: Sequence[bool], jumps: set[str]) -> list[bool]:
    """Add the jumps that the time reaches, and return which outputs vary continuously with it."""
    timed = {var for var, is_timed in zip(program.invars, timed_inputs, strict=True) if is_timed}

    def are_timed(atoms: Sequence[Var | Literal]) -> list[bool]:
        return [isinstance(atom, Var) and atom in timed for atom in atoms]

    for equation in program.eqns:
        inputs = are_timed(equation.invars)
        if not any(inputs):
            continue
        name = equation.primitive.name
        body = equation.params.get("jaxpr") or equation.params.get("call_jaxpr")
        outputs = [True] * len(equation.outvars)
        if isinstance(body, ClosedJaxpr) and name != "scan":
            outputs = _follow_time(body.jaxpr, inputs, jumps)
        elif name in _STEPPED or not _gives_floats(equation):
            jumps.add("guard" if _is_guard(equation) else name)
            outputs = [False] * len(equation.outvars)
        elif name in ("rem", "cond", "scan", "while"):
            jumps.add(name)
        timed.update(compress(equation.outvars, outputs))
    return are_timed(program.outvars)


def _gives_floats(equation: JaxprEqn) -> bool:
    dtypes = [getattr(var.aval, "dtype", bool) for var in equation.outvars]
    return any(jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes)


def _is_guard(equation: JaxprEqn) -> bool:
    constants = [atom.val for atom in equation.invars if isinstance(atom, Literal)]
    return equation.primitive.name == "eq" and any(value in _GUARDED for value in constants)
