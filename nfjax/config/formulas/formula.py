"""Formulas: parsed against a whitelist into a small tree, and never passed to eval."""

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from nfjax._core.errors import InputError, suggest
from nfjax._core.numerics import safe_sqrt
from nfjax._core.printing import Readable, call_text
from nfjax.config.files import Document

MAX_LENGTH = 10_000
MAX_DEPTH = 200
# XLA gathers the constant factors of a chain of formulas into one. Along a long chain that may
# underflow to 0, so the links after this many are kept apart by barriers.
SHORT_CHAIN = 16
MAX_INTEGER_POWER = 64
CONSTANTS = {"pi": math.pi, "e": math.e}

_ALIASES = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2", "ln": "log"}
_UNARY = (
    "abs sign floor ceil round exp expm1 log log1p log2 log10 sin cos tan arcsin arccos arctan "
    "sinh cosh tanh arcsinh arccosh arctanh sinc i0"
)


# A number, or an array of NumPy, JAX or xarray.
Value = Any


class Operation(NamedTuple):
    """`apply` takes the array module, numpy or jax.numpy, and then the arguments."""

    apply: Callable[..., Value]
    arguments: int | None = 1  # None is two or more


def _from_module(name: str, arguments: int = 1) -> Operation:
    return Operation(lambda xp, *values: getattr(xp, name)(*values), arguments)


def _either(plain: Callable[[Value], Value], traced: Callable[[Value], Value]) -> Operation:
    return Operation(lambda xp, value: traced(value) if xp is jnp else plain(value))


def _comparison(compare: Callable[[Value, Value], Value]) -> Operation:
    return Operation(lambda xp, left, right: xp.where(compare(left, right), 1.0, 0.0), 2)


FUNCTIONS = {
    **{name: _from_module(name) for name in _UNARY.split()},
    **{name: _from_module(name, 2) for name in ("arctan2", "hypot", "mod")},
    "pow": _from_module("power", 2),
    "clip": _from_module("clip", 3),
    "sqrt": _either(np.sqrt, safe_sqrt),
    "erf": _either(scipy.special.erf, jax.lax.erf),
    "erfc": _either(scipy.special.erfc, jax.lax.erfc),
    "sigmoid": _either(scipy.special.expit, jax.nn.sigmoid),
    "sech": Operation(lambda xp, value: 1 / xp.cosh(value)),
    "softplus": Operation(lambda xp, value: xp.logaddexp(value, 0.0)),
    "relu": Operation(lambda xp, value: xp.maximum(value, 0.0)),
    "heaviside": Operation(lambda xp, value: xp.where(value > 0, 1.0, 0.0)),
    "min": Operation(lambda xp, *values: reduce(xp.minimum, values), None),
    "max": Operation(lambda xp, *values: reduce(xp.maximum, values), None),
    "where": Operation(lambda xp, test, yes, no: xp.where(test != 0, yes, no), 3),
}
FUNCTIONS |= {alias: FUNCTIONS[name] for alias, name in _ALIASES.items()}
FUNCTIONS |= {"minimum": FUNCTIONS["min"], "maximum": FUNCTIONS["max"]}

OPERATORS: dict[type, Operation] = {
    ast.Add: _from_module("add", 2),
    ast.Sub: _from_module("subtract", 2),
    ast.Mult: _from_module("multiply", 2),
    ast.Div: _from_module("divide", 2),
    ast.FloorDiv: _from_module("floor_divide", 2),
    ast.Mod: FUNCTIONS["mod"],
    ast.Pow: FUNCTIONS["pow"],
    ast.USub: _from_module("negative"),
    ast.UAdd: _from_module("positive"),
    ast.Lt: _comparison(operator.lt),
    ast.LtE: _comparison(operator.le),
    ast.Gt: _comparison(operator.gt),
    ast.GtE: _comparison(operator.ge),
    ast.Eq: _comparison(operator.eq),
    ast.NotEq: _comparison(operator.ne),
}
_WORD = re.compile(r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>[^\W\d]\w*)")
_SYNTAX_CURE = (
    "Use numbers, names, + - * / ^ %, comparisons and function calls, with * in every product"
)

# A number, a name, or an operation followed by its arguments.
Node = float | str | tuple[Any, ...]
Extra = tuple[tuple[str, Operation], ...]


@lru_cache(maxsize=4096)
def parse(text: str, extra: Extra = ()) -> Node:
    if len(text) > MAX_LENGTH:
        raise InputError(
            "", f"the formula has over {MAX_LENGTH} characters", "Move parts into [parameters]"
        )
    # Placeholders let a parameter have a name that Python reserves, such as lambda.
    leaves: dict[str, float | str] = {}

    def hide(word: re.Match[str]) -> str:
        placeholder = f"_{len(leaves)}"
        leaves[placeholder] = word["name"] or float(word["number"])
        return f" {placeholder} "

    masked = " ".join(_WORD.sub(hide, text).replace("^", "**").split())
    try:
        if re.search(r"[^-+*/%<>=!(),_\d ]", masked):
            raise SyntaxError
        return _convert(ast.parse(masked, mode="eval").body, leaves, FUNCTIONS | dict(extra), 0)
    except InputError:
        raise
    except (SyntaxError, RecursionError, MemoryError):
        shown = text if len(text) < 80 else text[:77] + "..."
        raise InputError("", f"cannot read the formula '{shown}'", _SYNTAX_CURE) from None


def _convert(
    node: ast.expr,
    leaves: Mapping[str, float | str],
    functions: Mapping[str, Operation],
    depth: int,
) -> Node:
    if depth > MAX_DEPTH:
        raise InputError(
            "", f"the formula nests over {MAX_DEPTH} operations", "Move parts into [parameters]"
        )

    def inner(child: ast.expr) -> Node:
        return _convert(child, leaves, functions, depth + 1)

    match node:
        case ast.Name(placeholder):
            return leaves[placeholder]
        case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
            return OPERATORS[type(op)], inner(operand)
        case ast.BinOp(left, op, right) if type(op) in OPERATORS:
            base, other = inner(left), inner(right)
            if isinstance(op, ast.Pow) and other in range(MAX_INTEGER_POWER + 1):
                # Repeated multiplication is faster, and has a gradient at a negative base.
                exponent = int(other)  # type: ignore[arg-type]
                return Operation(lambda xp, value: xp.power(value, exponent)), base
            return OPERATORS[type(op)], base, other
        case ast.Compare(left, ops, others) if len(ops) <= MAX_DEPTH:
            sides = [inner(one) for one in (left, *others)]
            # A side between two comparisons counts twice, so each nesting doubles the formula.
            if any(_size(side) > MAX_LENGTH for side in sides[1:-1]):
                cause = "the formula nests too many comparisons of the form a < b < c"
                raise InputError("", cause, "Write fewer inside each other")
            tests = [(OPERATORS[type(op)], *sides[i : i + 2]) for i, op in enumerate(ops)]
            return reduce(lambda one, other: (OPERATORS[ast.Mult], one, other), tests)
        case ast.Call(ast.Name(placeholder), arguments, []):
            return _function(leaves[placeholder], len(arguments), functions), *map(inner, arguments)
    raise SyntaxError


def _size(node: Node) -> int:
    return 1 + sum(map(_size, node[1:])) if isinstance(node, tuple) else 1


def _function(name: float | str, count: int, functions: Mapping[str, Operation]) -> Operation:
    if not isinstance(name, str):
        raise SyntaxError
    if name not in functions:
        raise InputError("", f"'{name}' is not a function", suggest(name, sorted(functions)))
    wanted = functions[name].arguments
    if count != wanted and (wanted or count < 2):
        raise InputError(
            "", f"{name}() is given {count} arguments", f"Give {wanted or '2 or more'}"
        )
    return functions[name]


def substituted(
    text: str, definitions: Mapping[str, float | str], within: tuple[str, ...] = ()
) -> str:
    """With each definition's formula where its name stands."""

    def replacement(word: re.Match[str]) -> str:
        if (name := word["name"]) not in definitions:
            return word[0]
        if name in within:
            raise InputError("", f"the definition '{name}' uses itself", "Write it in other terms")
        if len(within) >= MAX_DEPTH:
            cause = (
                f"from '{within[0]}' to '{name}', over {MAX_DEPTH} definitions each use the next"
            )
            raise InputError("", cause, "Write some of them out, or make numbers [parameters]")
        return f"({substituted(str(definitions[name]), definitions, (*within, name))})"

    if len(found := _WORD.sub(replacement, text)) > MAX_LENGTH and definitions:
        raise InputError(
            "", f"with its definitions it has over {MAX_LENGTH} characters", "Nest fewer"
        )
    return found


def names_in(node: Node) -> set[str]:
    if isinstance(node, tuple):
        return {name for child in node[1:] for name in names_in(child)}
    return {node} if isinstance(node, str) else set()


def value_of(node: Node, scope: Mapping[str, Value], xp: object) -> Value:
    if isinstance(node, tuple):
        return node[0].apply(xp, *(value_of(child, scope, xp) for child in node[1:]))
    return scope[node] if isinstance(node, str) else node


def summands(node: Node) -> list[Node]:
    """The terms of a sum, each with its sign."""
    if not isinstance(node, tuple) or node[0] not in (OPERATORS[ast.Add], OPERATORS[ast.Sub]):
        return [node]
    sign = OPERATORS[ast.UAdd if node[0] == OPERATORS[ast.Add] else ast.USub]
    return [*summands(node[1]), *((sign, one) for one in summands(node[2]))]


class Formula(Readable, eqx.Module):
    """A function of `variables`. Its parameters are leaves, so they can be traced."""

    parameters: Document
    text: str = eqx.field(static=True)
    variables: tuple[str, ...] = eqx.field(static=True)
    terms: tuple[int, ...] | None = eqx.field(static=True, default=None)  # only these summands

    def __repr__(self) -> str:
        return call_text("Formula", self.text, **dict(sorted(self.parameters.items())))

    def __call__(self, *point: Value) -> Value:
        scope: Value = CONSTANTS | self.parameters | dict(zip(self.variables, point, strict=True))
        if "y" in self.variables:
            scope["r"] = safe_sqrt(scope["x"] ** 2 + scope["y"] ** 2)
        if "t" in self.variables:
            scope |= {
                name: one(scope["t"]) for name, one in self.parameters.items() if callable(one)
            }
        node = parse(self.text)
        if self.terms is None:
            return value_of(node, scope, jnp)
        return sum(value_of(summands(node)[index], scope, jnp) for index in self.terms)


class LocalFormula(Readable, eqx.Module):
    """A formula as a function of a layer's local state."""

    formula: Formula

    def __repr__(self) -> str:
        return repr(self.formula)

    def __call__(self, state: object) -> Value:
        return self.formula(*(getattr(state, name) for name in self.formula.variables))


def compile_formula(
    source: float | str, parameters: Mapping[str, Value], variables: Sequence[str] = ""
) -> Value:
    """A Formula if the text uses any of `variables`, and otherwise its value."""
    if isinstance(source, jax.Array):
        return source
    source = float(source) if isinstance(source, np.ndarray) else source
    node = parse(source) if isinstance(source, str) else source
    names, varying = names_in(node), [*variables, *"r" * ("y" in variables)]
    for name in sorted(names - {*parameters, *varying, *CONSTANTS}):
        allowed = suggest(name, [*varying, *parameters, *CONSTANTS])
        cure = allowed if name in ("x", "t", "u") else f"{allowed}; or add it to [parameters]"
        raise InputError("", f"the name '{name}' is not known in this formula", cure)
    used = {name: parameters[name] for name in names if name in parameters}
    signals = sorted(name for name, one in used.items() if callable(one))
    if signals and "t" not in variables:
        raise InputError(
            "", f"the signal '{signals[0]}' varies in time, and this cannot", "Remove it"
        )
    if signals or names & set(varying):
        return Formula(used, str(source), tuple(variables))
    if any(isinstance(value, jax.Array) for value in used.values()):
        return value_of(node, CONSTANTS | used, jnp)
    with np.errstate(all="ignore"):
        value = float(value_of(node, CONSTANTS | used, np))
    if not math.isfinite(value):
        raise InputError(
            "",
            f"'{source}' is {value}",
            "Look for a division by zero, an overflow, or a root or logarithm of a negative number",
        )
    return value
