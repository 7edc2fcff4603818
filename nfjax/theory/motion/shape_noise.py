"""How much noise deforms a free pattern, apart from shifting it."""

import numpy as np
from jaxtyping import Float

from nfjax._core.devices import in_setup
from nfjax.theory.motion.free import FreeMotion
from nfjax.theory.spectrum.linear import linear_model
from nfjax.theory.spectrum.noise_covariance import colours_of, noise_covariance
from nfjax.theory.spectrum.ornstein import displacement_covariance, euler_variance
from nfjax.theory.steady.profiles import Grid

PROBES = 32  # in each layer, over one period of the pattern


def shape_variance(
    motion: FreeMotion, grid: Grid, dt: float, steps: int
) -> Float[np.ndarray, "layers points"]:
    """Of the field at each point of the simulated `grid`, after this many steps.

    It is that of the linearised equation without its neutral modes. So it has what each neuron
    filters, what recurrence feeds back, and the moves of a layer's bumps against each other.
    """
    response, (weights, shares) = motion.response, motion.modes
    pattern, state = response.pattern, response.pattern.state
    model, layers = pattern.model, len(pattern.model.layers)
    period = grid.length / np.gcd.reduce(pattern.repeats)
    places = np.arange(PROBES) * period / PROBES
    adjoints = response.on_grid(weights @ response.adjoints)
    owners = pattern.graph.owners[list(model.row_layers)]
    shifts = -pattern.grid.derivative(state.profile) * shares[owners].T[..., None]
    probes = np.einsum(
        "lr,px->lprx", np.eye(layers, len(owners)), _readers(pattern.grid, grid.points, places)
    ).reshape(-1, *state.profile.shape)
    with in_setup():
        linear = linear_model(pattern.family, model, state, np.concatenate([probes, adjoints]))
        noise = noise_covariance(model, state.profile, linear.basis)
        colours = colours_of(model, state.profile, linear.basis)
    neutral = linear.coordinates(shifts).T @ linear.expansion(adjoints)
    # Damping the neutral modes keeps their growth from leaking into the rest by rounding.
    matrix = linear.matrix - linear.rate * neutral
    readout = linear.expansion(probes) @ (np.eye(len(matrix)) - neutral)
    if colours:
        end = np.array([dt * steps])
        found = np.diag(displacement_covariance(matrix, noise, colours, readout, end)[0])
    else:
        found = euler_variance(matrix, noise, readout, dt, steps)
    rows = np.maximum(found, 0).reshape(layers, PROBES)
    return np.array([np.interp(grid.x - grid.x[0], places, row, period=period) for row in rows])


def _readers(grid: Grid, points: int, places: np.ndarray) -> Float[np.ndarray, "places x"]:
    """Weights that read a field at these distances from the first point, as `points` resolve it."""
    spectra = np.exp(-grid.symbol * places[:, None])
    return np.fft.irfft(spectra[:, : (points + 1) // 2], grid.points)
