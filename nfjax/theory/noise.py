"""The noise that covectors pick up. It works on NumPy arrays, or on JAX ones for gradients."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from nfjax.model.domains import Line, Ring
from nfjax.model.functions import evaluate
from nfjax.model.network import Model
from nfjax.model.rates import Heaviside, rate_on_grid
from nfjax.numerics import wrap
from nfjax.theory.profiles import kernel_spectra, rates_of, sampled


def noise_covariance(model: Model, profile: Any, covectors: Any) -> Any:
    """Per unit time, for covectors over (row, layer, point)."""
    traced = not isinstance(covectors, np.ndarray)
    xp, at = (jnp, evaluate) if traced else (np, sampled)
    points, length = model.domain.points, model.domain.length
    # On a line, padding turns the product with a Toeplitz matrix into a circular convolution.
    size, dx = points * (1 + isinstance(model.domain, Line)), length / points
    lags, weighted, smoothed = wrap(xp.arange(size) * dx, size * dx), {}, {}
    for layer, noise in enumerate(model.noises):
        if noise is None:
            continue
        rows = covectors[:, layer]
        if callable(noise.amplitude) and isinstance(model.layers[layer].rate, Heaviside):
            # A delta function's series rings at the grid's scale, and would pick up any kink of
            # the amplitude. This fourth-order filter removes the ringing.
            damping = 1 - np.sin(np.pi * np.fft.rfftfreq(points)) ** 4
            rows = xp.fft.irfft(xp.fft.rfft(rows) * damping, points)
        rows = rows * at(noise.amplitude, profile[layer]) / model.layers[layer].tau
        if noise.correlation is None:
            weighted[layer] = smoothed[layer] = rows / xp.sqrt(dx)
            continue
        # Layers that share noise have correlations of one shape, so each is scaled to 1 at lag 0.
        column = at(noise.correlation, lags)
        scale = xp.sqrt(xp.where(column[0] > 0, column[0], 1))
        spectrum = xp.fft.rfft(rows, size) * xp.fft.rfft(column / scale)
        weighted[layer], smoothed[layer] = rows * scale, xp.fft.irfft(spectrum, size)[:, :points]
    sharing, total = xp.asarray(model.sharing()), xp.zeros((len(covectors),) * 2)
    for j in weighted:
        for k in weighted:
            if traced or sharing[j, k]:
                total = total + sharing[j, k] * weighted[j] @ smoothed[k].T
    return (total + total.T) / 2 + _spike_covariance(model, profile, covectors, traced)


def _spike_covariance(model: Model, profile: Any, covectors: Any, traced: bool) -> Any:
    """Spikes are white noise in a rate, and reach u through the connections."""
    if model.spikes is None:
        return 0
    ring, total = Ring(model.domain.length, model.domain.points), 0
    xp, at = (jnp, evaluate) if traced else (np, sampled)
    if traced:
        spectra: Any = [one.filter(ring)[0] for one in model.connections]
        rates: Any = [
            rate_on_grid(one.rate, u, ring) for one, u in zip(model.layers, profile, strict=True)
        ]
    else:
        spectra, rates = kernel_spectra(model), rates_of(model, profile)
    x, symbol, transforms = xp.asarray(ring.x), xp.asarray(ring.derivative), xp.fft.rfft(covectors)
    velocity = at(model.velocity, xp.zeros(()))
    for layer in model.chosen_by(model.spikes):
        felt = xp.zeros_like(covectors[:, layer])
        for index, source, target in model.links:
            if source == layer:
                back = transforms[:, target] * spectra[index].conj()
                gain = at(model.connections[index].gain, x) / model.layers[target].tau
                felt = felt + xp.fft.irfft(back, ring.points) * gain
                felt = felt + xp.fft.irfft(back * symbol, ring.points) * velocity
        total = (
            total + (felt * rates[layer]) @ felt.T * model.spikes.fano * ring.points / ring.length
        )
    return total
