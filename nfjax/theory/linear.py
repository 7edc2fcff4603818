"""The linearised equation, reduced to the few directions in which it does more than decay.

The Jacobian is L = A + K. A, decay and advection, is diagonal in Fourier space. K, the feedback
through the rates, has low numerical rank. Every adjoint eigenvector has the form
(lambda - A^T)^-1 K^T w, so a basis of such vectors at a few values of lambda spans them all to
high accuracy. Only products with L^T are needed, which come from automatic differentiation.
With local variables or on a torus that rank is not low, and the basis is grown iteratively.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from nfjax.compiling import setup_jit
from nfjax.model.network import Model
from nfjax.theory.krylov import MAX_VALUES, TOLERANCE, extend, grown_basis, unit_rows
from nfjax.theory.newton import Family, State, linearise, local_symbol
from nfjax.theory.profiles import Grid

BATCH = 8
MAX_SAMPLES = 512
# Values of lambda, in units of the slowest decay rate. 0 comes first, so neutral modes are exact.
SHIFTS = (0, 1, -0.5, 4, 1j, 16, -0.8, 3j, 64, -0.5 + 0.5j)
# A fast eigenvalue is reported if its residual, or what the last shift moved it by, is below this.
CONVERGED = 2e-3
MAX_REPORTED = 24

Rows = Float[np.ndarray, "rows layers points"]


@dataclass(frozen=True)
class Linearisation:
    """y = basis . du obeys dy/dt = matrix @ y. The basis is orthonormal."""

    basis: Rows
    matrix: Float[np.ndarray, "rows rows"]
    eigenvalues: Complex[np.ndarray, " modes"]  # largest real part first
    rate: float  # the slowest decay rate, 1/tau

    def coordinates(self, fields: Rows) -> Float[np.ndarray, "fields rows"]:
        return np.tensordot(fields, self.basis, axes=((1, 2), (1, 2)))

    def is_stable(self, neutral: int) -> bool:
        """Apart from `neutral` modes, whose distance from zero shows the grid's error."""
        by_size = self.eigenvalues[np.argsort(np.abs(self.eigenvalues))]
        slack = 3 * np.abs(by_size[:neutral]).max(initial=0) + 1e-7 * self.rate
        return bool((by_size[neutral:].real < slack).all())


@setup_jit
def _transposed(derivative: Any, like: State, rows: Array) -> Array:
    return jax.vmap(lambda row: jax.linear_transpose(derivative, like)(row)[0].profile)(rows)


def linear_model(
    family: Family, model: Model, state: State, observed: Rows | None = None
) -> Linearisation:
    """`observed` holds further covectors that the basis must follow, such as tracked positions."""
    shape, derivative = state.profile.shape, linearise(family, state)[1]
    symbol = local_symbol(model, state.speeds).conj()
    rate, grid = float(-symbol.real.max()), Grid(model.domain)

    def adjoint(rows: np.ndarray) -> np.ndarray:
        padded = np.pad(rows, ((0, -len(rows) % BATCH), (0, 0))).reshape(-1, BATCH, *shape)
        images = [np.asarray(_transposed(derivative, state, batch)) for batch in padded]
        return np.concatenate(images).reshape(-1, rows.shape[1])[: len(rows)]

    def filtered(rows: np.ndarray, response: np.ndarray) -> np.ndarray:
        return grid.inverse(grid.transform(rows.reshape(-1, *shape)) * response).reshape(rows.shape)

    size = state.profile.size
    watched = unit_rows(np.empty((0, size)) if observed is None else observed.reshape(-1, size))
    if model.locals or grid.on_torus:
        count = 2 if len(watched) else 1 + state.speeds.size
        probes = unit_rows(np.random.default_rng(0).standard_normal((count, size)))
        basis, images = grown_basis(
            adjoint,
            lambda rows, shift: filtered(rows, 1 / (shift - symbol)),
            np.concatenate([watched, probes]),
            (rate, float(-symbol.real.min())),
        )
        before_last = len(basis)
    else:
        seeds = _feedback_range(lambda rows: adjoint(rows) - filtered(rows, symbol), shape, rate)
        basis, before_last = _filtered_basis(np.concatenate([watched, seeds]), filtered, symbol)
        if not len(basis):
            return Linearisation(
                basis.reshape(0, *shape), np.empty((0, 0)), np.array([-rate + 0j]), rate
            )
        images = adjoint(basis)
    matrix = images @ basis.T
    values, vectors = np.linalg.eig(matrix.T)
    leftover = images - matrix @ basis
    errors = np.sqrt(np.abs(((leftover @ leftover.T) @ vectors * vectors.conj()).sum(axis=0)))
    earlier = np.linalg.eigvals(matrix[:before_last, :before_last])
    moves = np.abs(values[:, None] - earlier).min(axis=1) if before_last < len(basis) else errors
    # Advection smears the eigenvalue -1/tau along a vertical line, which is no news.
    isolated = np.abs(values.real[:, None] - symbol[:, 0].real).min(axis=1) > CONVERGED * rate
    converged = (errors < CONVERGED * rate) | (isolated & (moves < CONVERGED * rate))
    trusted = values[converged | (values.real > -rate / 2)]
    order = np.lexsort((-trusted.imag, -trusted.real))[:MAX_REPORTED]
    return Linearisation(basis.reshape(-1, *shape), matrix, trusted[order].astype(complex), rate)


def _filtered_basis(seeds: np.ndarray, filtered: Any, symbol: np.ndarray) -> tuple[np.ndarray, int]:
    """With its size before the last shift."""
    basis, rate = extend(np.empty((0, seeds.shape[1])), seeds), -symbol.real.max()
    before_last = len(basis)
    for shift in SHIFTS if np.abs(symbol + rate).max() > TOLERANCE * rate else ():
        before_last = len(basis)
        # A complex shift counts with its conjugate, which makes two real filters.
        up, down = ((1 + abs(shift)) * rate / (s * rate - symbol) for s in (shift, np.conj(shift)))
        for response in [(up + down) / 2, (up - down) / 2j][: 1 + bool(np.imag(shift))]:
            basis = extend(basis, filtered(seeds, response))
    return basis, before_last


def _feedback_range(feedback: Any, shape: tuple[int, ...], rate: float) -> np.ndarray:
    """Directions that span the range of K^T, each as long as it is important."""
    generator, size = np.random.default_rng(0), int(np.prod(shape))
    samples, found = np.empty((0, size)), np.empty((0, size))
    while len(samples) < min(MAX_SAMPLES, MAX_VALUES // size):
        fresh = feedback(generator.standard_normal((max(BATCH, len(samples) // 2), size)))
        samples, known = np.concatenate([samples, fresh]), len(found)
        scale = max(np.linalg.norm(samples, axis=1).max(), 1e-3 * rate)
        found = extend(found, fresh / scale)
        if len(found) - known < len(fresh) / 2:
            break
    if not len(found):
        return found
    _, sizes, directions = np.linalg.svd(samples @ found.T, full_matrices=False)
    return (sizes / sizes[0])[:, None] * directions @ found
