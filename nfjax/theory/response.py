"""How tracked positions respond to perturbations and to noise: the adjoints of a pattern."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import matmul_toeplitz

from nfjax.compiling import once_jit
from nfjax.model.rates import Heaviside
from nfjax.numerics import wrap
from nfjax.observe.trackers import Bump, Tracker
from nfjax.theory.linear import Linearisation, Rows, linear_model
from nfjax.theory.newton import Family
from nfjax.theory.profiles import kernel_spectra, rates_of, sampled, tracked_positions
from nfjax.theory.steady import NoTheory, Pattern

# Keeps the adjoints finite when a layer holds several bumps too far apart to feel each other.
REGULARISATION = 1e-9


@dataclass(frozen=True)
class Response:
    """There is one phase for each layer that holds a pattern."""

    pattern: Pattern
    positions: Float[np.ndarray, " layers"]  # NaN where the tracker finds nothing
    firing: Float[np.ndarray, "layers points"]
    synaptic: Float[np.ndarray, "sources targets points"]
    linear: Linearisation
    # In the linear model's coordinates, a row for each phase:
    shifts: Float[np.ndarray, "phases rows"]  # the change in u when the phase moves by 1
    sensors: Float[np.ndarray, "phases rows"]  # the tracked position's gradient
    noise: Float[np.ndarray, "rows rows"]  # the covariance of the noise, per unit time

    @cached_property
    def adjoints(self) -> Float[np.ndarray, "phases rows"]:
        """Psi, with Psi shifts^T = 1 and Psi L = (some matrix) sensors.

        A steady force f then moves the phases at Psi f, in such a way that the common drift and
        the layers' steady lags are both exact. The neutral adjoints lie in the span of its rows.
        """
        count, rows = self.shifts.shape
        damped = self.linear.matrix - REGULARISATION * self.linear.rate * np.eye(rows)
        bordered = np.block([[damped.T, self.sensors.T], [self.shifts, np.zeros((count, count))]])
        return np.linalg.solve(bordered, np.eye(rows + count)[:, rows:])[:rows].T

    def on_grid(self, covectors: Float[np.ndarray, "count rows"]) -> Rows:
        return np.tensordot(covectors, self.linear.basis, axes=1)


@once_jit
def _probe(family: Family, profile: Any, parameter: Any, weights: Any) -> tuple[Array, ...]:
    """The rates, each source's input to each layer, and any gradient of rates . weights."""
    frame = family.frame(parameter)
    if weights is None:
        firing, gradient = jnp.stack(frame.firing(profile)), profile
    else:
        firing, pull_back = jax.vjp(lambda fields: jnp.stack(frame.firing(fields)), profile)
        (gradient,) = pull_back(weights)

    def from_source(only: Array) -> Array:
        parts = frame.equation.synaptic(
            tuple(firing * only[:, None]), jnp.zeros(()), frame.equation.x
        )
        return jnp.stack(parts)

    return firing, jax.vmap(from_source)(jnp.eye(len(profile))), gradient


def find_response(pattern: Pattern, tracker: Tracker) -> Response:
    grid, profile, graph = pattern.grid, pattern.state.profile, pattern.graph
    positions = np.where(
        graph.patterned, tracked_positions(pattern.model, tracker, profile), np.nan
    )
    if np.isnan(positions).all():
        raise NoTheory("the tracker finds no position in the steady pattern")
    slope, place = grid.derivative(profile), np.nan_to_num(positions)[:, None]
    wave = np.sin(2 * np.pi * tracker.harmonic * (grid.x - place) / grid.length)
    firing, synaptic, gradient = map(
        np.asarray,
        _probe(
            pattern.family,
            profile,
            pattern.state.parameter,
            wave if isinstance(tracker, Bump) else None,
        ),
    )
    if not isinstance(tracker, Bump):
        # The weights that interpolate u at the crossing.
        spectrum = np.exp(-grid.symbol * (place - grid.x[0]))
        gradient = np.fft.irfft(spectrum[:, : (grid.points + 1) // 2], grid.points)
    gradient = np.where(np.isnan(positions)[:, None], slope, gradient)

    layers = np.flatnonzero(graph.patterned)
    shifts = -slope * (graph.owners == np.arange(len(layers))[:, None])[..., None]
    sensors = gradient * (np.arange(len(profile)) == layers[:, None])[..., None]
    sensors /= (sensors * shifts).sum(axis=(1, 2), keepdims=True)
    linear = linear_model(pattern.family, pattern.model, pattern.state, sensors)
    return Response(
        pattern,
        positions,
        firing,
        synaptic,
        linear,
        linear.coordinates(shifts),
        linear.coordinates(sensors),
        noise_covariance(pattern, linear.basis),
    )


def noise_covariance(pattern: Pattern, covectors: Rows) -> Float[np.ndarray, "rows rows"]:
    """The covariance, per unit time, of the noise that each covector picks up."""
    model, grid = pattern.model, pattern.grid
    lags = np.arange(grid.points) * grid.dx
    lags = lags if grid.on_line else wrap(lags, grid.length)
    weighted, smoothed = {}, {}
    for layer, noise in enumerate(model.noises):
        if noise is None:
            continue
        amplitude = sampled(noise.amplitude, pattern.state.profile[layer])
        rows = covectors[:, layer]
        if callable(noise.amplitude) and isinstance(model.layers[layer].rate, Heaviside):
            # A delta function's series rings at the grid's scale, and would pick up any kink of
            # the amplitude. This fourth-order filter removes the ringing.
            damping = 1 - np.sin(np.pi * np.fft.rfftfreq(grid.points)) ** 4
            rows = np.fft.irfft(np.fft.rfft(rows) * damping, grid.points)
        rows = rows * amplitude / float(model.layers[layer].tau)
        if noise.correlation is None:
            weighted[layer], smoothed[layer] = rows / np.sqrt(grid.dx), rows / np.sqrt(grid.dx)
            continue
        # Layers that share noise have correlations of one shape, so each is scaled to 1 at lag 0.
        column = sampled(noise.correlation, lags)
        if column[0] > 0:
            weighted[layer] = rows = rows * np.sqrt(column[0])
            smoothed[layer] = (
                matmul_toeplitz(column / column[0], rows.T).T
                if grid.on_line
                else np.fft.irfft(np.fft.rfft(rows) * np.fft.rfft(column / column[0]), grid.points)
            )
    sharing, total = np.asarray(model.sharing()), np.zeros((len(covectors),) * 2)
    for j in weighted:
        for k in weighted:
            if sharing[j, k]:
                total += sharing[j, k] * weighted[j] @ smoothed[k].T
    return (total + total.T) / 2 + _spike_covariance(pattern, covectors)


def _spike_covariance(pattern: Pattern, covectors: Rows) -> Any:
    """Spikes are white noise in a rate, and reach u through the connections."""
    model, grid, total = pattern.model, pattern.grid, 0
    if model.spikes is None:
        return 0
    spectra, rates = kernel_spectra(model), rates_of(model, pattern.state.profile)
    velocity, transforms = float(sampled(model.velocity, 0.0)), np.fft.rfft(covectors)
    for layer in model.chosen_by(model.spikes):
        felt = np.zeros_like(covectors[:, layer])
        for index, source, target in model.links:
            if source == layer:
                back = transforms[:, target] * spectra[index].conj()
                gain = sampled(model.connections[index].gain, grid.x) / model.layers[target].tau
                felt += np.fft.irfft(back, grid.points) * gain
                felt += np.fft.irfft(back * grid.symbol, grid.points) * velocity
        total = total + (felt * rates[layer]) @ felt.T * model.spikes.fano / grid.dx
    return total
