"""Whether a model with traced numbers still has the structure that was planned for it."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from nfjax.model.covariance import harmonic_variances
from nfjax.model.functions import depends_on, evaluate
from nfjax.model.network import Model
from nfjax.model.samples import functions_of
from nfjax.model.structure import Structure

# Harmonics outside the plan may have this share of the largest, for rounding in float32.
STRAY = 1e-4


def hides_tracers(model: Model) -> bool:
    """Whether a function holds a traced value that is not one of the model's leaves."""
    leaves = {id(leaf) for leaf in jax.tree.leaves(model)}
    for _, function, variables in functions_of(model):
        if callable(function):
            program = jax.make_jaxpr(lambda *point, f=function: f(*point))(*[0.5] * len(variables))
            if any(
                isinstance(one, jax.core.Tracer) and id(one) not in leaves for one in program.consts
            ):
                return True
    return False


def general_structure(model: Model, structure: Structure) -> Structure:
    """For the grid path, with nothing assumed of any number but the noise's harmonics."""
    return replace(
        structure,
        gain_of=tuple(k if callable(one.gain) else None for k, one in enumerate(model.connections)),
        groups=tuple((layer,) for layer in range(len(model.layers))),
        driven=True,
        timed_inputs=tuple(depends_on(layer.input, 1, of=2) for layer in model.layers),
    )


def within_structure(model: Model, structure: Structure, path: str) -> Bool[Array, ""]:
    """Whether its noise, and on a fast path its other functions, keep to the planned harmonics."""
    domain, spectra = model.domain, list[tuple[Any, Any]]()
    for noise, form in zip(model.noises, structure.noises, strict=True):
        if noise and noise.correlation is not None and form and form.kind == "harmonics":
            spectra.append((harmonic_variances(noise.correlation, domain), form.harmonics))
    if path != "grid":
        kernels = {k for some in structure.kernel_harmonics for k in some}
        spectra += [(one.filter(domain)[0], kernels) for one in model.connections]
    if path == "edges":
        for one, harmonics in zip(model.connections, structure.gain_harmonics, strict=True):
            spectra.append((jnp.fft.rfft(evaluate(one.gain, domain.x)), harmonics))
        for layer in model.layers:
            fields = (
                evaluate(layer.initial, domain.x),
                evaluate(layer.input, domain.x, jnp.zeros(())),
            )
            spectra += [(jnp.fft.rfft(one), (0, 1)) for one in fields]
    within = jnp.asarray(True)
    for spectrum, allowed in spectra:
        size = jnp.abs(jax.lax.stop_gradient(spectrum))
        stray = jnp.where(np.isin(np.arange(len(size)), list(allowed)), 0, size)
        within &= stray.max() <= STRAY * size.max()
    return within
