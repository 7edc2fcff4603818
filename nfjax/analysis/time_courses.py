"""Looks at an input or a drive at every step of a run, before it starts.

Each function takes the domain, or None for a drive.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, Float, Int

from nfjax._core import loops
from nfjax._core.compiling import setup_jit
from nfjax._core.devices import in_setup
from nfjax._core.numerics import Values
from nfjax.model.domains.base import Domain
from nfjax.model.functions import Function, Scalar, evaluate

# Uneven, so that no period falls in step with them.
WITHIN_STEP = np.array([0, 0.11, 0.39, 0.61, 0.89])


class Clock(eqx.Module):
    """A run's times. Compiled set-up takes its counts as arrays, and reverse mode as integers."""

    dt: Scalar
    steps: int | Int[Values, ""]
    settle_steps: int | Int[Values, ""] | None = None
    noise_steps: int | Int[Values, ""] | None = None  # those of them that have noise

    @property
    def noise_from(self) -> int | Values:
        return 0 if self.noise_steps is None else -self.noise_steps

    @property
    def first(self) -> int | Values:
        return 0 if self.settle_steps is None else -self.settle_steps

    def time(self, step: Array) -> Array:
        # A quotient, unlike step * dt, is exactly 1.0 at step 100 of 0.01.
        return step / (1 / self.dt)


def _at(function: Function, domain: Domain | None, t: Array) -> Array:
    return evaluate(function, *(domain.coordinates if domain else ()), t)


@setup_jit
def first_bad_time(function: Function, domain: Domain | None, clock: Clock) -> Float[Array, ""]:
    """When it is first not finite. Infinite if it never is."""

    def look(step: Array, found: Array) -> Array:
        t = clock.time(step)
        return jnp.where(jnp.isfinite(_at(function, domain, t)).all(), found, jnp.minimum(found, t))

    return loops.fori_loop(clock.first, clock.steps + 1, look, jnp.asarray(jnp.inf))


@setup_jit
def peak_spectrum(function: Function, domain: Domain, clock: Clock) -> Float[Array, " harmonics"]:
    """The largest size that each harmonic reaches."""

    def look(step: Array, found: Array) -> Array:
        field = jax.lax.stop_gradient(_at(function, domain, clock.time(step)))
        return jnp.maximum(found, jnp.abs(jnp.fft.rfft(field)))

    return loops.fori_loop(clock.first, clock.steps + 1, look, jnp.zeros(domain.points // 2 + 1))


@setup_jit
def aliasing(function: Function, domain: Domain | None, clock: Clock) -> Float[Array, ""]:
    """The share by which the steps miss its running integral."""

    def at(step: Array) -> Array:
        return _at(function, domain, clock.time(step)).ravel()

    def add(step: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        values = jax.vmap(at)(step + WITHIN_STEP)
        mean = values[1:].mean(axis=0)
        # A smooth function only lags by half a step, which is the stepper's own error.
        slope = jnp.median(jnp.diff(values, axis=0) / np.diff(WITHIN_STEP)[:, None], axis=0)
        sums = found[0] + jnp.concatenate([(values[0] + slope / 2 - mean)[None], mean - rests])
        return sums, jnp.fmax(found[1], jnp.abs(sums).max(axis=1))

    # An input is judged by its departure from how it begins, or from how it ends.
    rests = jax.vmap(at)(jnp.array([0, clock.steps])) * bool(domain)
    blank = jnp.zeros((3, rests.shape[1])), jnp.zeros(3)
    error, *sizes = loops.fori_loop(0, clock.steps, add, blank)[1]
    return jnp.where(jnp.minimum(*sizes) > 0, error / jnp.minimum(*sizes), 0)


def is_constant(function: Function, arguments: int) -> bool:
    """Whether its last argument, t, reaches its result only through factors that are now 0."""
    if not callable(function):
        return True
    with in_setup():
        traced = jax.make_jaxpr(lambda *point: function(*point))(*[0.5] * arguments)
    program, reached = traced.jaxpr, {traced.jaxpr.invars[-1]}
    zeros = {
        one
        for one, value in zip(program.constvars, traced.consts, strict=True)
        if not np.any(value)
    }
    for equation in program.eqns:
        named = [one for one in equation.invars if not isinstance(one, Literal)]
        zero = any(
            not np.any(one.val) if isinstance(one, Literal) else one in zeros
            for one in equation.invars
        )
        if zero and equation.primitive.name in ("mul", "neg", "convert_element_type"):
            zeros.update(equation.outvars)
        elif reached.intersection(named):
            reached.update(equation.outvars)
    return not reached.intersection(one for one in program.outvars if not isinstance(one, Literal))
