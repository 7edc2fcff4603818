"""The script that a careful user would write: vmap over trials, scan over steps, rfft, float32.

It takes only the model's functions from nfjax. It transforms each distinct source once, inverts
once for layers with the same input, draws only as many normals as the noise has modes, and
measures the position only at the end. It serves rings without a drive or shared noise.
"""

import jax
import jax.numpy as jnp
import numpy as np

import nfjax


def _sampled(function, *points):
    values = function(*points) if callable(function) else function
    return np.broadcast_to(np.asarray(values, np.float32), points[0].shape)


def _rate(rate, u):
    if not isinstance(rate, nfjax.Heaviside) or rate.pointwise:
        return rate(u)
    here, fraction = u - rate.threshold, 0
    for side in (1, -1):
        edge = (here + jnp.roll(here, side)) / 2
        span = jnp.abs(here) + jnp.abs(edge) + 1e-30
        fraction += (jnp.maximum(here, 0) + jnp.maximum(edge, 0)) / span / 2
    return fraction


def build(model, dt, steps, harmonic=1, active_length=False):
    """A jitted function from keys to each trial's and layer's final phase, in units of length.

    With `active_length` it gives the integral of the rate instead.
    """
    points, length, noise = model.domain.points, model.domain.length, model.noise
    dx, names = length / points, [layer.name for layer in model.layers]
    x = -length / 2 + dx * np.arange(points)
    lags = np.fft.fftfreq(points) * length
    sources, incoming = {}, [[] for _ in names]
    spectra = [
        np.fft.rfft(_sampled(one.kernel, lags) * dx).astype(np.complex64)
        for one in model.connections
    ]
    for index, one in enumerate(model.connections):
        gain = _sampled(one.gain, x)
        sources[source := (one.source, gain.tobytes())] = names.index(one.source), gain
        for target in one.target:
            incoming[names.index(target)].append((index, source))
    inputs = np.stack([_sampled(layer.input, x, 0.0) for layer in model.layers])
    initial = np.stack([_sampled(layer.initial, x) for layer in model.layers])
    taus = np.float32([[layer.tau] for layer in model.layers])

    modes = None
    if noise.correlation is not None:
        power = np.fft.rfft(_sampled(noise.correlation, lags)).real / points
        present = np.flatnonzero(power > 1e-4 * power.max())
        size = np.sqrt(power[present] * np.where(present == 0, 1, 2))[:, None]
        angles = 2 * np.pi * present[:, None] * x / length
        modes = np.concatenate([size * np.cos(angles), size * np.sin(angles)]).astype(np.float32)

    def firing(u):
        return [_rate(layer.rate, field) for layer, field in zip(model.layers, u, strict=True)]

    def step(u, key):
        rates = firing(u)
        waves = {name: jnp.fft.rfft(rates[k] * gain) for name, (k, gain) in sources.items()}
        totals = {
            links: jnp.fft.irfft(sum(spectra[k] * waves[name] for k, name in links), points)
            for links in set(map(tuple, incoming))
        }
        synaptic = jnp.stack([totals[tuple(links)] for links in incoming])
        if modes is None:
            kick = jax.random.normal(key, u.shape) / float(np.sqrt(dx))
        else:
            kick = jax.random.normal(key, (len(names), len(modes))) @ modes
        amplitude = noise.amplitude(u) if callable(noise.amplitude) else noise.amplitude
        return u + (dt * (synaptic - u + inputs) + amplitude * dt**0.5 * kick) / taus, None

    wavenumber = 2 * np.pi * harmonic / length

    def trial(key):
        u, _ = jax.lax.scan(step, initial, jax.random.split(key, steps))
        if active_length:
            return jnp.stack(firing(u)).sum(axis=1) * dx
        return jnp.angle(jnp.stack(firing(u)) @ np.exp(1j * wavenumber * x)) / wavenumber

    return jax.jit(jax.vmap(trial))
