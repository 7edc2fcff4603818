"""Square roots of the noise covariance: across space, and across layers."""

from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import matmul_toeplitz

from nfjax._core import loops
from nfjax._core.compiling import setup_jit
from nfjax._core.errors import InputError
from nfjax._core.numerics import contract, safe_sqrt
from nfjax.model.domains.base import Domain, Periodic
from nfjax.model.functions import Function, evaluate

# A correlation may differ from a valid one by this share of C(0), as a Gaussian cut off at the
# far side of a ring does. The valid one is used.
ALLOWED_DEFECT = 1e-4
# Variance below this share of C(0) is rounding error.
NEGLIGIBLE_VARIANCE = 1e-12


@dataclass(frozen=True)
class NoiseForm:
    """How one layer's noise is drawn.

    "white" draws every grid point. "harmonics" draws the listed Fourier harmonics of the ring,
    or of a ring twice as long as the line. "factor" draws `rank` columns of a Cholesky factor.
    "waves" draws those of a torus that repeat up to `highest` times along x and along y.
    """

    kind: Literal["white", "harmonics", "factor", "waves"]
    multiplicative: bool
    harmonics: tuple[int, ...] = ()
    rank: int = 0
    highest: tuple[int, ...] = ()


def _negligible(like: Array) -> float:
    return max(NEGLIGIBLE_VARIANCE, float(jnp.finfo(like.dtype).eps) / 2)


def correlation_samples(correlation: Function, domain: Domain) -> Float[Array, " lags"]:
    """At the lags of the domain's host."""
    return evaluate(correlation, *domain.host.lags)


def harmonic_variances(correlation: Function, domain: Domain) -> Float[Array, " harmonics"]:
    """The c_k of C(d) = sum_k c_k cos(2 pi k d / length) on the host ring or the torus."""
    host = domain.host
    return host.series(host.fourier(correlation_samples(correlation, domain))).real


def harmonic_deviations(correlation: Function, domain: Domain) -> Float[Array, " harmonics"]:
    variances = harmonic_variances(correlation, domain)
    significant = variances > _negligible(variances) * variances.sum()
    return safe_sqrt(jnp.where(significant, variances, 0))


def toeplitz_factor(column: Float[Array, " points"], rank: int) -> Float[Array, "rank points"]:
    """F with F.T F = the Toeplitz matrix of `column`, by Cholesky with pivoting."""
    index = jnp.arange(column.size)

    def add_row(row: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, unexplained = carry
        # The first of the near-largest, so that rounding does not decide between ties.
        pivot = jnp.argmax(unexplained >= (1 - 1e-6) * unexplained.max())
        usable = unexplained[pivot] > 100 * _negligible(column) * column[0]
        residual = column[jnp.abs(index - pivot)] - contract(factor[:, pivot], factor)
        new = jnp.where(usable, residual / jnp.sqrt(jnp.where(usable, unexplained[pivot], 1)), 0)
        return factor.at[row].set(new), unexplained - new**2

    start = jnp.zeros((rank, column.size), column.dtype), jnp.full_like(column, column[0])
    return loops.fori_loop(0, rank, add_row, start)[0]


_compiled_factor = setup_jit(toeplitz_factor)


def line_factor(correlation: Function, line: Domain, rank: int) -> Float[Array, "rank points"]:
    return toeplitz_factor(evaluate(correlation, jnp.arange(line.points) * line.dx), rank)


def mixing_matrix(sharing: Float[Array, "layers layers"]) -> Float[Array, "layers layers"]:
    """The lower Cholesky factor, also of a singular matrix such as that of fully shared noise."""
    lower = jnp.zeros_like(sharing)
    for column in range(len(sharing)):
        residual = sharing[:, column] - contract(lower[column], lower.T)
        usable = residual[column] > 8 * _negligible(sharing)
        root = jnp.sqrt(jnp.where(usable, residual[column], 1))
        lower = lower.at[column:, column].set(jnp.where(usable, residual[column:] / root, 0))
    return lower


def correlation_form(
    samples: np.ndarray, domain: Domain, multiplicative: bool, key: str
) -> NoiseForm:
    """Choose how to draw a correlation sampled at the host ring's lags, or refuse it."""
    size, scale = len(samples), np.abs(samples).max()
    field = domain.host.unfold(samples)
    mirrored = np.roll(np.flip(field), 1, tuple(range(field.ndim)))
    if np.abs(field - mirrored).max() > ALLOWED_DEFECT * scale:
        raise InputError(key, "it is not even in the lag x", "Use a function with C(-x) = C(x)")
    variances = np.fft.fftn(field).real / size
    defect = -variances[variances < 0].sum()
    if domain.dimensions > 1:
        return _torus_form(variances, domain.host, multiplicative, key)
    # A line has an exact alternative, so its ring must hold the correlation almost exactly.
    if defect <= (ALLOWED_DEFECT if domain.periodic else 1e-9) * scale:
        present = 2 * variances[: size // 2 + 1] > NEGLIGIBLE_VARIANCE * scale
        return NoiseForm("harmonics", multiplicative, tuple(np.flatnonzero(present).tolist()))
    if domain.periodic:
        worst = int(np.argmin(variances[: size // 2 + 1]))
        raise InputError(
            key,
            f"it is not positive semi-definite on this ring: Fourier harmonic {worst} is "
            f"negative, and the negative harmonics sum to {defect / scale:.2g} of its peak",
            "Use a sum of cosines that fit the ring with weights of at least 0, a narrower "
            'function, a periodic one such as exp(cos(2*pi*x/length) - 1), or "white"',
        )
    return NoiseForm("factor", multiplicative, rank=_toeplitz_rank(samples[: domain.points], key))


def _torus_form(
    variances: np.ndarray, torus: Periodic, multiplicative: bool, key: str
) -> NoiseForm:
    scale, defect = np.abs(variances).sum(), -variances[variances < 0].sum()
    if defect > ALLOWED_DEFECT * scale:
        raise InputError(
            key,
            "it is not positive semi-definite on this torus: its negative Fourier harmonics sum "
            f"to {defect / scale:.2g} of all",
            'Use a narrower function, cosines that fit the torus with positive weights, or "white"',
        )
    present = (
        2 * variances[:, : torus.sides[1].points // 2 + 1].ravel() > NEGLIGIBLE_VARIANCE * scale
    )
    highest = tuple(int(np.abs(one[present]).max(initial=0)) for one in torus.waves)
    return NoiseForm("waves", multiplicative, highest=highest)


def _toeplitz_rank(column: np.ndarray, key: str) -> int:
    rank = min(16, len(column))
    while True:
        factor = np.asarray(_compiled_factor(jnp.asarray(column), rank))
        if not factor[-1].any() or rank == len(column):
            break
        rank = min(4 * rank, len(column))
    probe = np.random.default_rng(0).standard_normal(len(column))
    error = np.abs(factor.T @ (factor @ probe) - matmul_toeplitz(column, probe)).max()
    if not error <= ALLOWED_DEFECT * column[0]:
        raise InputError(
            key,
            "it is not positive semi-definite",
            "Use a function whose Fourier transform is at least 0, such as exp(-abs(x)), "
            'exp(-x^2) or cos(x), or use "white"',
        )
    return int(factor.any(axis=1).sum())


def check_sharing(sharing: np.ndarray) -> None:
    cure = (
        "Give a fraction from 0 to 1, or a symmetric, positive semi-definite matrix with 1 on "
        "its diagonal"
    )
    if not np.isfinite(sharing).all():
        raise InputError("noise.shared", "a fraction is negative or not a number", cure)
    if not np.allclose(sharing, sharing.T, atol=1e-9) or not np.allclose(np.diag(sharing), 1):
        raise InputError("noise.shared", "it is not a matrix of correlation coefficients", cure)
    least = np.linalg.eigvalsh(sharing)[0]
    if least < -1e-9:
        raise InputError(
            "noise.shared", f"it is not positive semi-definite (eigenvalue {least:.3g})", cure
        )
