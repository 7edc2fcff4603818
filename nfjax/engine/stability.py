"""Refuses a step that would be unstable."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from nfjax._core.compiling import setup_jit
from nfjax._core.devices import in_setup
from nfjax._core.errors import InputError
from nfjax._core.numerics import with_array_leaves
from nfjax.analysis.structure import Structure, Survey
from nfjax.engine.settings import Run
from nfjax.equations.field import FieldEquation
from nfjax.model.dynamics import Voltage
from nfjax.model.network import Model
from nfjax.model.rates import Heaviside

# Feedback is examined this many steps in, since an initial state may be unlike all later ones.
LOOK_AHEAD_STEPS = 100
# A state that still changes by this share in one step has not left an instability behind.
RESTLESS = 0.05
_OVERRIDE = "or set run.check_step = false"


def check_step(survey: Survey, structure: Structure, run: Run) -> None:
    _check_decay(survey.model, run)
    layers = survey.model.layers
    if any(one.in_rate_form and isinstance(one.rate, Heaviside) for one in layers):
        return  # a step's slope says nothing of its bounded output
    if survey.model.locals or "layer.smooth_rate" in survey.features:
        _check_feedback(survey, structure, run)


def _check_decay(model: Model, run: Run) -> None:
    fastest = min(model.rows, key=lambda layer: float(layer.tau))
    if run.dt > (tau := float(fastest.tau)):
        raise InputError(
            "run.dt",
            f"{run.dt:g} is longer than tau = {tau:g} of '{fastest.name}', so each step "
            "overshoots, and from 2 tau on it is unstable",
            f"Use a dt well below tau, such as {tau / 20:g}, {_OVERRIDE}",
        )


def _check_feedback(survey: Survey, structure: Structure, run: Run) -> None:
    """Refuse a dt that amplifies a fast mode which the equation damps, as inhibition can."""
    with in_setup():
        model, dt = with_array_leaves((survey.model, run.dt))
        initial, start = np.stack(survey.samples.cued), np.asarray(-run.settle)
        equation, states = _early_states(model, structure, initial, dt, start)
        rates = (_fastest_eigenvalue(equation, one, start, run.dt) for one in np.asarray(states))
        # An instability that is left behind is harmless, unless later steps still overshoot.
        at_start, *later = rates
        calm = np.abs(states[2] - states[1]).max() <= RESTLESS * np.abs(states[2]).max()
        harmless = calm and max(map(abs, later)) * run.dt <= 1
        for rate in later if harmless else [at_start, *later]:
            limit = _longest_stable_step(rate, run.method) if rate.real < 0 else np.inf
            if abs(rate) * run.dt > 1 and run.dt > limit:
                raise InputError(
                    "run.dt",
                    f"{run.dt:g} is unstable: the connections give a mode of rate "
                    f"{abs(rate):.3g}, which needs dt below {limit:.3g}",
                    f"Use a dt well below that, such as {limit / 5:.1g}, {_OVERRIDE}",
                )


def _longest_stable_step(rate: complex, method: str) -> float:
    """Return the step at which a damped mode of this rate is no longer damped."""
    cosine = rate.real / abs(rate)
    if method == "euler":  # |1 + z| = 1, for z = rate dt
        return -2 * cosine / abs(rate)
    # |1 + z + z^2 / 2| = 1 is this cubic in |z|, which has one real root.
    roots = np.roots([1 / 4, cosine, 2 * cosine**2, 2 * cosine])
    return float(roots[np.abs(roots.imag).argmin()].real / abs(rate))


@setup_jit
def _early_states(
    model: Model, structure: Structure, initial: Array, dt: Array, start: Array
) -> tuple[FieldEquation, Float[Array, "3 layers points"]]:
    equation = FieldEquation(model, structure)

    def step(fields: Array, number: Array) -> tuple[Array, Array]:
        return fields + dt * jnp.stack(equation(tuple(fields), start + number * dt)), fields

    _, states = jax.lax.scan(step, initial, jnp.arange(LOOK_AHEAD_STEPS))
    # Two in a row, because an unstable step makes the state alternate.
    return equation, states[np.array([0, -2, -1])]


@setup_jit
def _linearised(equation: FieldEquation, fields: Array, t: Array, direction: Array) -> Array:
    def slope(fields: Array) -> Array:
        # A step's slope is unbounded where u lingers at threshold, but its output is bounded.
        firing = tuple(
            jax.lax.stop_gradient(one)
            if isinstance(own, Voltage) and isinstance(own.rate, Heaviside)
            else one
            for own, one in zip(equation.dynamics, equation.firing(tuple(fields)), strict=True)
        )
        return jnp.stack(equation(tuple(fields), t, firing=firing))

    return jax.jvp(slope, (fields,), (direction.reshape(fields.shape),))[1].ravel()


def _fastest_eigenvalue(
    equation: FieldEquation, fields: np.ndarray, t: np.ndarray, dt: float
) -> complex:
    """0 where it cannot be found, as in a state that has already diverged."""
    size = fields.size
    jacobian = LinearOperator(
        (size, size), lambda v: dt * np.array(_linearised(equation, fields, t, v)), dtype=float
    )
    start = np.random.default_rng(0).standard_normal(size)
    if not np.abs(jacobian @ start).max() < 1e100:
        return 0j
    try:
        return complex(eigs(jacobian, 1, v0=start, tol=1e-2, return_eigenvectors=False)[0]) / dt
    except ArpackError:
        return 0j
