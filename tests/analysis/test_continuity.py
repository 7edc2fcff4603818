"""Jumps and corners are found from what a function computes, however it is spelled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nfjax.analysis.capture import trace_afresh
from nfjax.analysis.continuity import Argument, movers_of_jumps

PLACE = Argument(lambda random, shape: random.uniform(-3, 3, shape), False)
TIME = Argument(lambda random, shape: random.uniform(0, 1000, shape), False)
FIELD = Argument(lambda random, shape: random.normal(0, 2, shape), True)
KNOTS = np.linspace(-2, 2, 9)

# With what moves its jumps, and what moves its corners. The parameters are a = 0.5 and b = 1.
FUNCTIONS = {
    "step": (lambda a, b, x, t, u: jnp.where(u > a, b, 0), "a u", ""),
    "ramp": (lambda a, b, x, t, u: jnp.where(u > a, u - a, 0), "", "a u"),
    "fixed box": (lambda a, b, x, t, u: jnp.where(abs(x) < 1, a, 0), "", ""),
    "brief box": (lambda a, b, x, t, u: a * ((abs(x) < b) & (t > 500) & (t < 500.1)), "b", ""),
    "wrapped": (lambda a, b, x, t, u: jnp.exp(-(((x - a + 3) % 6 - 3) ** 2)), "", "a"),
    "scaled sign": (lambda a, b, x, t, u: jnp.sign(a * (x - 1)), "", ""),
    "table": (lambda a, b, x, t, u: jnp.interp(u * a, KNOTS, KNOTS**2), "", "a u"),
    "cast": (lambda a, b, x, t, u: jnp.asarray(KNOTS)[(x * b).astype(int)], "b", ""),
    "rounded": (lambda a, b, x, t, u: jnp.round(10 * a) * x, "a", ""),
    "quotient": (lambda a, b, x, t, u: (u - b) / abs(u - b), "b u", None),
    "cond": (lambda a, b, x, t, u: jax.lax.cond(t > 100 * b, lambda: 1.0, lambda: 0.0), "b", ""),
    "root": (lambda a, b, x, t, u: jnp.where(u > 0, jnp.sqrt(u), 0), "", "u"),
    "cusp": (lambda a, b, x, t, u: jnp.abs(x - b), "", "b"),
    "square": (lambda a, b, x, t, u: jnp.maximum(u, 0) ** 2, "", ""),
    "argmax": (lambda a, b, x, t, u: 1.0 * jnp.argmax(jnp.stack([u, b])), "b u", ""),
    "own rule": (lambda a, b, x, t, u: jax.nn.relu(u), "", "u"),
}


def movers(function, order):
    vector = np.array([0.5, 1.0])
    with jax.enable_x64(True):
        program = trace_afresh(lambda p, *point: function(*p, *point), [vector, 0.5, 0.5, 0.5])
        result = movers_of_jumps(program, vector, [PLACE, TIME, FIELD], order)
    names = [name for name, moves in zip("ab", result.parameters, strict=True) if moves]
    return " ".join([*names, "u"] if result.states else names)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_what_moves_a_jump(name):
    function, expected, _ = FUNCTIONS[name]
    assert movers(function, 1) == expected


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "name", [name for name, case in FUNCTIONS.items() if case[2] is not None][1:]
)
def test_what_moves_a_corner(name):
    function, _, expected = FUNCTIONS[name]
    assert movers(function, 2) == expected
