"""Traced programs: telling whether two are the same, and taking their slopes safely."""

import hashlib
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, ArrayLike

# Operations whose slope can overflow, or be singular, while the whole function is finite.
_FRAGILE = {"exp", "exp2", "expm1", "cosh", "sinh", "pow", "sqrt", "rsqrt", "cbrt", "log", "div"}


def own_constants(traced: ClosedJaxpr) -> list[ArrayLike]:
    """With copies of NumPy arrays. JAX gives one that compiled code holds that code's precision
    everywhere, and its owner may write to it."""
    return [one if isinstance(one, jax.Array) else np.array(one) for one in traced.consts]


def detached(traced: ClosedJaxpr) -> ClosedJaxpr:
    """With its own copies of all arrays, those without axes too."""

    def own(atom: Var | Literal) -> Var | Literal:
        shared = isinstance(atom, Literal) and isinstance(atom.val, np.ndarray)
        return Literal(np.array(atom.val)[()], atom.aval) if shared else atom  # type: ignore[union-attr]

    def inner(value: object) -> object:
        if type(value) is tuple:
            return tuple(map(inner, value))
        return detached(value) if isinstance(value, ClosedJaxpr) else value

    jaxpr = traced.jaxpr
    equations = [
        one.replace(
            invars=list(map(own, one.invars)), params={k: inner(v) for k, v in one.params.items()}
        )
        for one in jaxpr.eqns
    ]
    jaxpr = jaxpr.replace(eqns=equations, outvars=list(map(own, jaxpr.outvars)))
    return ClosedJaxpr(jaxpr, own_constants(traced))


def _inner(value: object) -> Iterator[Jaxpr | ClosedJaxpr]:
    for one in value if isinstance(value, tuple) else (value,):
        if isinstance(one, Jaxpr | ClosedJaxpr):
            yield one


def equations_in(program: Jaxpr | ClosedJaxpr) -> Iterator[JaxprEqn]:
    for equation in program.eqns:
        yield equation
        for value in equation.params.values():
            for inner in _inner(value):
                yield from equations_in(inner)


def has_own_rule(program: ClosedJaxpr) -> bool:
    """Whether its derivative depends on Python code that the program does not show."""
    return any(one.primitive.name.startswith("custom_") for one in equations_in(program))


def _content(value: object) -> object:
    if isinstance(value, jax.core.Tracer):
        return value.aval
    keyed = jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
    array = np.asarray(jax.random.key_data(value) if keyed else value)  # type: ignore[arg-type]
    return array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).hexdigest()


def _plain(setting: object) -> str | None:
    """Text that is the same in every process, or None for an object that has no such text."""
    if type(setting).__name__ == "PRNGImpl":
        return str(setting)
    if isinstance(setting, tuple | list | frozenset):
        if None in (parts := list(map(_plain, setting))):
            return None
        return repr(sorted(map(str, parts)) if isinstance(setting, frozenset) else parts)
    if isinstance(setting, np.ndarray | jax.Array):
        return repr(_content(setting))
    known = type(setting).__module__.split(".")[0] in ("builtins", "numpy", "jax", "jaxlib")
    hidden = callable(setting) and not isinstance(setting, type | jax.sharding.Mesh)
    return repr(setting) if known and not hidden and " at 0x" not in repr(setting) else None


def _settings(equation: JaxprEqn) -> list[object]:
    """All but inner programs, and the rules for derivatives."""
    ruled = equation.primitive.name.startswith(("custom_jvp", "custom_vjp", "custom_linear"))
    return [] if ruled else [one for one in equation.params.values() if not any(_inner(one))]


def hidden_code(program: ClosedJaxpr) -> str | None:
    """The name of an operation that does more than the program shows, such as a host callback."""
    modules = [one for name, one in list(sys.modules.items()) if name.startswith("jax._src.")]
    own = {id(one) for module in modules for one in vars(module).values()}
    for equation in equations_in(program):
        name = equation.primitive.name
        foreign = id(equation.primitive) not in own or "callback" in name or name == "ffi_call"
        if foreign or equation.effects or None in map(_plain, _settings(equation)):
            return name
    return None


def _described(program: Jaxpr | ClosedJaxpr, opaque: bool) -> Iterator[object]:
    jaxpr = program.jaxpr if isinstance(program, ClosedJaxpr) else program
    yield [_content(one) for one in getattr(program, "consts", ())]
    numbers = {one: k for k, one in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def named(atoms: Sequence[object]) -> list[object]:
        return [_content(one.val) if isinstance(one, Literal) else numbers[one] for one in atoms]  # type: ignore[index]

    for equation in jaxpr.eqns:
        yield equation.primitive.name, named(equation.invars), [v.aval for v in equation.outvars]
        numbers |= {one: len(numbers) + k for k, one in enumerate(equation.outvars)}
        for value in equation.params.values():
            yield from (list(_described(one, opaque)) for one in _inner(value))
        yield [_plain(one) or (one if opaque else None) for one in _settings(equation)]
    yield named(jaxpr.outvars)


def fingerprint(program: ClosedJaxpr, *, opaque: bool = True) -> str:
    """Of its operations, settings and numbers. `opaque` settings may be new objects each time."""
    return hashlib.sha256(repr(list(_described(program, opaque))).encode()).hexdigest()


@jax.custom_jvp
def _quotient(top: Array, bottom: Array) -> Array:
    return top / bottom


# JAX's rule squares the divisor, which overflows long before the quotient does.
_quotient.defjvps(
    lambda change, _, top, bottom: change / bottom,
    lambda change, result, top, bottom: -result * (change / bottom),
)


def _with_safe_quotients(jaxpr: Jaxpr) -> Jaxpr:
    def safe(equation: JaxprEqn) -> JaxprEqn:
        shapes = [jax.ShapeDtypeStruct(one.aval.shape, one.aval.dtype) for one in equation.invars]  # type: ignore[attr-defined]
        if not jnp.issubdtype(shapes[0].dtype, jnp.floating):
            return equation
        (call,) = jax.make_jaxpr(_quotient)(*shapes).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    return jaxpr.replace(eqns=[safe(e) if e.primitive.name == "div" else e for e in jaxpr.eqns])


def _with_finite_slopes(function: Callable[..., Array]) -> Callable[..., Array]:
    def change_along(index: int, tangent: Array, *values: Array) -> Array:
        def along(value: Array) -> Array:
            return function(*values[:index], value, *values[index + 1 :])

        return jax.jvp(along, (values[index],), (tangent,))[1]

    def slope(index: int, *values: Array) -> Array:
        found = change_along(index, jnp.ones_like(values[index]), *values)
        return jnp.where(jnp.isfinite(found), found, 0)

    def rule(values: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        result = guarded(*values)
        changes = (
            change_along(k, one, *values)
            if one.shape
            else (_with_finite_slopes(partial(slope, k))(*values) * one).astype(result.dtype)
            for k, one in enumerate(tangents)
            if not isinstance(one, SymbolicZero) and jnp.issubdtype(one.dtype, jnp.floating)
        )
        return result, sum(changes, jnp.zeros_like(result))

    guarded = jax.custom_jvp(lambda *values: function(*values))
    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded


def call_safely(function: Callable[..., ArrayLike], *point: Array) -> Array:
    """A function of scalars, whose slope is 0 where a part of it overflows or is singular.

    In 1/(1 + exp(-z)) the exponential overflows just where the function is flat. Each slope is
    taken forward and by itself, so the branch that a `where` leaves out does no harm either.
    """
    traced = jax.make_jaxpr(lambda *at: jnp.asarray(function(*at)))(*point)
    constants, names = own_constants(traced), {one.primitive.name for one in equations_in(traced)}
    # A rule for reverse mode alone allows no forward slope.
    if not names & _FRAGILE or "custom_vjp_call" in names or traced.out_avals[0].dtype.kind != "f":
        return jax.core.eval_jaxpr(traced.jaxpr, constants, *point)[0]  # type: ignore[no-any-return]
    jaxpr, count = _with_safe_quotients(traced.jaxpr), len(constants)
    return _with_finite_slopes(
        lambda *values: jax.core.eval_jaxpr(jaxpr, values[:count], *values[count:])[0]
    )(*constants, *point)
