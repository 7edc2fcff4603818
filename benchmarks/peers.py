"""Euler-Maruyama on those equations: in plain JAX, in NumPy and in Diffrax.

Each builder gives a function from a seed and a number of trials to their final displacements. With
`gradient` it gives one number: the slope of their variance in the threshold.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from equations import Edges, Field


def equation_of(config, xp):
    return (Field if config.run.equation == "field" else Edges)(config.model, config.track, xp)


def _euler(equation, dt, u, normals, poisson, shift=0.0):
    def spikes(rates):
        quantum = equation.model.spikes.fano / (equation.cell * dt)
        return poisson(rates / quantum).astype(rates.dtype) * quantum

    moved = u + dt * equation.drift(u, shift, spikes if equation.model.spikes else None)
    return moved + dt**0.5 * equation.kick(u, normals()) if equation.noisy else moved


def plain_trial(equation, dt, steps, key, shift=0.0, checkpoint=False):
    """One trial's final state."""

    def step(u, key):
        normals = partial(jax.random.normal, key, equation.noise_shape)
        return _euler(equation, dt, u, normals, partial(jax.random.poisson, key), shift), None

    body = jax.checkpoint(step) if checkpoint else step
    return jax.lax.scan(body, equation.initial, jax.random.split(key, steps))[0]


def _vmapped(equation, trial, gradient):
    @partial(jax.jit, static_argnums=1)
    def simulate(seed, trials):
        def displacements(shift):
            keys = jax.random.split(jax.random.key(seed), trials)
            return jax.vmap(lambda key: equation.displacement(trial(key, shift), shift))(keys)

        if gradient:
            return jax.grad(lambda shift: displacements(shift).var(ddof=1))(0.0)[None]
        return displacements(0.0)

    return lambda seed, trials: np.asarray(simulate(seed, trials))


def plain_jax(config, steps, gradient=False):
    equation = equation_of(config, jnp)
    trial = partial(plain_trial, equation, config.run.dt, steps, checkpoint=gradient)
    return _vmapped(equation, trial, gradient)


def numpy(config, steps, gradient=False):
    if gradient:
        raise NotImplementedError("it has no gradients")
    equation, dt = equation_of(config, np), config.run.dt

    def simulate(seed, trials):
        generator, u = np.random.default_rng(seed), np.repeat(equation.initial[None], trials, 0)
        normals = partial(generator.standard_normal, (trials, *equation.noise_shape), np.float32)
        for _ in range(steps):
            u = _euler(equation, dt, u, normals, generator.poisson)
        return equation.displacement(u)

    return simulate


def diffrax(config, steps, gradient=False):
    if config.model.spikes:
        raise NotImplementedError("spike counts are not Brownian noise")
    try:
        import diffrax as dx
        import lineax
    except ImportError:
        raise NotImplementedError('it is not installed; install ".[benchmarks]"') from None
    equation, dt = equation_of(config, jnp), config.run.dt
    normals = jax.ShapeDtypeStruct(equation.noise_shape, jnp.float32)

    def diffusion(t, u, shift):
        return lineax.FunctionLinearOperator(partial(equation.kick, u), normals)

    def trial(key, shift):
        # Its fast Brownian path does not allow reverse mode.
        path, adjoint = dx.UnsafeBrownianPath(normals, key), dx.ForwardMode()
        if gradient:
            path = dx.VirtualBrownianTree(0, steps * dt, dt / 2, normals, key)
            adjoint = dx.RecursiveCheckpointAdjoint()
        drift = dx.ODETerm(lambda t, u, shift: equation.drift(u, shift))
        terms = dx.MultiTerm(drift, dx.ControlTerm(diffusion, path))
        first, limits = jnp.asarray(equation.initial), {"max_steps": steps + 1, "adjoint": adjoint}
        return dx.diffeqsolve(terms, dx.Euler(), 0, steps * dt, dt, first, shift, **limits).ys[0]

    return _vmapped(equation, trial, gradient)


PEERS = {"plain JAX": plain_jax, "NumPy": numpy, "Diffrax": diffrax}
