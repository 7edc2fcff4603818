"""The places where a traced program turns from one smooth piece to another.

A comparison, a rounding or a cast to an integer is a switch, at which the program may jump. `abs`,
`max` and their kin are corners, at which its slope may jump.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

from nfjax._core.programs import equations_in, hidden_code

_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to", "eq_to"}
_ROUNDINGS = {"floor", "ceil", "round", "sign"}
_CORNERS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "cummax", "cummin", "sort"}
# These turn floats into other types, but tell nothing about where a value lies.
_NOT_SWITCHES = {"is_finite", "bitcast_convert_type", "optimization_barrier"}
# For each operation that only calls a program, the setting that holds it.
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr"}
_LOOPS = {"scan", "while"}


class Switch(NamedTuple):
    """One switch or corner, at one point of the program's inputs."""

    side: Array  # it tells the pieces apart
    margin: Array  # it is smooth, and has a fixed level where the side changes
    trusted: bool  # it lies in a function that has its own rule for derivatives


class Dependence(NamedTuple):
    """The inputs that a value is computed from."""

    parameters: int = 0  # a bit for each entry of the program's first input
    arguments: frozenset[int] = frozenset()  # the numbers of its other inputs

    def joined(self, other: "Dependence") -> "Dependence":
        return Dependence(self.parameters | other.parameters, self.arguments | other.arguments)

    def mask(self, size: int) -> np.ndarray:
        """Return whether it depends on each parameter."""
        octets = np.frombuffer(self.parameters.to_bytes(size // 8 + 1, "little"), np.uint8)
        return np.unpackbits(octets, count=size, bitorder="little").astype(bool)


def _is_float(atom: Any) -> bool:
    return bool(jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.floating))


def _has_own_rule(equation: JaxprEqn) -> bool:
    return equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")


def _is_switch(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in _NOT_SWITCHES or not any(map(_is_float, equation.invars)):
        return False
    if name in _ROUNDINGS or name == "rem":
        return True
    return any(jnp.dtype(atom.aval.dtype).kind in "biu" for atom in equation.outvars)  # type: ignore[attr-defined]


def _is_corner(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _CORNERS and _is_float(equation.invars[0])


def _within(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    """Yield the equation, and those of the programs that it calls."""
    yield equation
    for setting in equation.params.values():
        for inner in setting if isinstance(setting, tuple) else (setting,):
            if isinstance(inner, Jaxpr | ClosedJaxpr):
                yield from equations_in(inner)


def needed_for(program: ClosedJaxpr, outputs: Sequence[int]) -> ClosedJaxpr:
    """Return the part of a program that computes the outputs with these numbers."""
    results = [program.jaxpr.outvars[number] for number in outputs]
    needed = {atom for atom in results if isinstance(atom, Var)}
    kept = []
    for equation in reversed(program.eqns):
        if needed.intersection(equation.outvars):
            kept.append(equation)
            needed.update(atom for atom in equation.invars if isinstance(atom, Var))
    names = program.jaxpr.debug_info.with_unknown_names()
    part = program.jaxpr.replace(eqns=kept[::-1], outvars=results, debug_info=names)
    return ClosedJaxpr(part, program.consts)


def _bits(numbers: np.ndarray) -> int:
    """Return the integer in which the bits with these numbers are set."""
    flags = np.zeros(numbers.max(initial=0) + 1, bool)
    flags[numbers] = True
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


def _parts(equation: JaxprEqn, array: np.ndarray) -> list[np.ndarray]:
    """Apply an operation that only picks entries of an array. Any other gives no parts."""
    name = equation.primitive.name
    settings = equation.params
    if name == "slice":
        strides = settings["strides"] or [1] * array.ndim
        ranges = map(slice, settings["start_indices"], settings["limit_indices"], strides)
        return [array[tuple(ranges)]]
    if name == "split":
        return np.split(array, np.cumsum(settings["sizes"])[:-1], settings["axis"])
    if name == "unstack":
        return [np.asarray(part) for part in np.moveaxis(array, settings["axis"], 0)]
    if name in ("reshape", "squeeze", "convert_element_type") and not _is_switch(equation):
        is_plain = name != "reshape" or settings["dimensions"] is None
        return [array.reshape(equation.outvars[0].aval.shape)] if is_plain else []  # type: ignore[attr-defined]
    return []


class Flow:
    """What each value of a program depends on. Its first input is the vector of parameters."""

    def __init__(self, program: ClosedJaxpr) -> None:
        self._program = program
        vector, *arguments = program.jaxpr.invars
        # For values that are just some of the parameters, their numbers.
        entries = {vector: np.arange(program.in_avals[0].size)}
        self._known = {vector: Dependence(_bits(entries[vector]))}
        for number, argument in enumerate(arguments):
            self._known[argument] = Dependence(0, frozenset([number]))
        for equation in program.eqns:
            source = equation.invars[0] if equation.invars else None
            is_part = isinstance(source, Var) and source in entries
            parts = _parts(equation, entries[source]) if is_part else []  # type: ignore[index]
            self._known.update(dict.fromkeys(equation.outvars, self._of(equation.invars)))
            for result, part in zip(equation.outvars, parts, strict=False):
                entries[result] = part
                self._known[result] = Dependence(_bits(part))

    def _of(self, atoms: Sequence[Var | Literal]) -> Dependence:
        total = Dependence()
        for atom in atoms:
            if isinstance(atom, Var) and atom in self._known:
                total = total.joined(self._known[atom])
        return total

    def into_results(self) -> Dependence:
        """Return what the program's results depend on."""
        return self._of(self._program.jaxpr.outvars)

    def into_switches(self, with_corners: bool) -> Dependence:
        """Return what reaches a switch, or else a corner that may matter."""
        # A quotient such as u / abs(u) makes a jump out of a corner.
        divides = any(
            equation.primitive.name == "div" and self._of(equation.invars[1:]) != Dependence()
            for equation in self._program.eqns
        )
        total = Dependence()
        for equation in self._program.eqns:
            if _has_own_rule(equation) and not (with_corners or divides):
                continue
            for inner in _within(equation):
                if _is_switch(inner) or (_is_corner(inner) and (with_corners or divides)):
                    total = total.joined(self._of(equation.invars))
                    break
        return total


def hides_switches(program: ClosedJaxpr) -> bool:
    """Tell whether a switch lies in a loop, into which `with_switches` cannot look."""
    loops = [equation for equation in equations_in(program) if equation.primitive.name in _LOOPS]
    # A search of a table gives only an index, which is itself seen as a switch.
    return any(
        any(map(_is_float, loop.outvars)) and any(map(_is_switch, list(_within(loop))[1:]))
        for loop in loops
    )


def uneven_sum(values: Array) -> Array:
    """Sum the entries with unrelated weights, so that no change of them cancels by symmetry."""
    weights = np.random.default_rng(0).uniform(1, 2, jnp.shape(values))
    return jnp.sum(values * weights)


def _sides(equation: JaxprEqn, inputs: list[Array], outputs: list[Array]) -> list[tuple[Any, Any]]:
    """Return the side and the margin of each switch that one operation makes."""
    name = equation.primitive.name
    first = inputs[0]
    if name in _COMPARISONS:
        return [(outputs[0], first - inputs[1])]
    if name in _ROUNDINGS or name == "convert_element_type":
        return [(outputs[0], first)]
    if name == "rem":
        return [(jnp.trunc(first / inputs[1]), first / inputs[1])]
    if name == "abs":
        return [(first > 0, first)]
    if name in ("max", "min", "clamp"):
        return [(inputs[1] > other, inputs[1] - other) for other in inputs[::2]]
    if name in ("reduce_max", "reduce_min"):
        extreme = jnp.expand_dims(outputs[0], equation.params["axes"])
        return [(first == extreme, first - extreme)]
    if name in ("cummax", "cummin"):
        return [(first == outputs[0], first - outputs[0])]
    # What is left finds indices, as argmax does, and any of its floats may change them.
    if name == "sort":
        outputs = [jnp.argsort(first, axis=equation.params["dimension"])]
    floats = [value for value in inputs if jnp.result_type(value).kind == "f"]
    indices = [value for value in outputs if jnp.result_type(value).kind in "biu"]
    return [(sum(map(uneven_sum, indices)), sum(map(uneven_sum, floats)))]


def with_switches(
    program: ClosedJaxpr | Jaxpr, inputs: Sequence[Array], trusted: bool = False
) -> tuple[list[Array], list[Switch]]:
    """Evaluate a program, and return its results with all its switches and corners."""
    jaxpr = program.jaxpr if isinstance(program, ClosedJaxpr) else program
    values = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
    values.update(zip(jaxpr.invars, inputs, strict=True))
    switches: list[Switch] = []

    def read(atom: Var | Literal) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    def called(inner: ClosedJaxpr | Jaxpr, operands: list[Array], trusted: bool) -> list[Array]:
        results, inner_switches = with_switches(inner, operands, trusted)
        switches.extend(inner_switches)
        return results

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        operands = [read(atom) for atom in equation.invars]
        if name == "stop_gradient":
            # It hides a dependence from derivatives, and a switch moves all the same.
            results = operands
        elif name in _CALLS:
            results = called(equation.params[_CALLS[name]], operands, trusted)
        elif name == "cond":
            branches = [called(arm, operands[1:], trusted) for arm in equation.params["branches"]]
            cases = zip(*branches, strict=True)
            results = [jax.lax.select_n(operands[0], *choices) for choices in cases]
        else:
            results = _applied(jaxpr, equation, operands)
            if _has_own_rule(equation):
                if not hidden_code(equation.params["call_jaxpr"]):
                    called(equation.params["call_jaxpr"], operands, True)
            elif _is_switch(equation) or _is_corner(equation):
                for side, margin in _sides(equation, operands, results):
                    switches.append(Switch(jnp.asarray(side, float), margin, trusted))
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars], switches


def _applied(jaxpr: Jaxpr, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    """Evaluate one equation, as a program of its own."""
    named = {
        atom: value
        for atom, value in zip(equation.invars, operands, strict=True)
        if isinstance(atom, Var)
    }
    alone = jaxpr.replace(
        constvars=list(named),
        invars=[],
        eqns=[equation],
        outvars=equation.outvars,
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    return jax.core.eval_jaxpr(alone, list(named.values()))
