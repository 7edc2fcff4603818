"""Whether a model with traced numbers still has the structure that was planned for it."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from nfjax.errors import InputError
from nfjax.model.covariance import harmonic_variances
from nfjax.model.delays import delay_range
from nfjax.model.functions import depends_on, evaluate
from nfjax.model.network import Model
from nfjax.model.samples import functions_of
from nfjax.model.structure import Structure, varies_in_time
from nfjax.model.torus import Torus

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


def built_alike(model: Any, example: Any) -> bool:
    """Whether they differ only in the values of their floating-point leaves."""
    (leaves, shape), (others, other_shape) = (jax.tree.flatten(one) for one in (model, example))
    return bool(shape == other_shape) and all(  # type: ignore[operator]
        one is other if callable(one) or callable(other) else np.shape(one) == np.shape(other)
        for one, other in zip(leaves, others, strict=True)
    )


def general_structure(model: Model, example: Model, structure: Structure) -> Structure:
    """For the grid path, with nothing taken from the example's structure but the noise's span."""

    def outline(one: Model) -> Any:
        noises = [noise and noise.correlation is None for noise in one.noises]
        timing = [(each.delay is None, each.speed is None) for each in one.connections]
        delayed = [(k, kinds) for k, kinds in enumerate(timing) if not all(kinds)]
        return (
            type(one.domain),
            [side.points for side in one.domain.sides],
            one.homes,
            noises,
            delayed,
        )

    if outline(model) != outline(example):
        raise InputError(
            "model",
            "its grid, layers, items, delays or kinds of noise are not those of the example",
            "Call make_ensemble again with this model",
        )
    noises = zip(model.noises, structure.noises, strict=True)
    return replace(
        structure,
        gain_of=tuple(k if callable(one.gain) else None for k, one in enumerate(model.connections)),
        groups=tuple((layer,) for layer in range(len(model.layers))),
        driven=True,
        crossings=0,
        timed_inputs=varies_in_time(model),
        noises=tuple(
            replace(form, multiplicative=depends_on(noise.amplitude)) if noise and form else None
            for noise, form in noises
        ),
        shared_noise=any(one and one.shared is not None for one in (model.noise, *model.noises)),
    )


def within_structure(model: Model, structure: Structure, path: str, dt: Any) -> Bool[Array, ""]:
    """Whether its noise, and on a fast path its other functions, keep to the planned harmonics.

    Its delays must fit the planned memory too.
    """
    domain, spectra = model.domain, list[tuple[Any, Any]]()
    for noise, form in zip(model.noises, structure.noises, strict=True):
        if noise and noise.correlation is not None and (not form or form.kind != "factor"):
            allowed: Any = form.harmonics if form else ()
            if form and isinstance(domain, Torus):
                allowed = np.flatnonzero((form.highest >= np.abs(domain.waves).T).all(axis=1))
            spectra.append((harmonic_variances(noise.correlation, domain), allowed))
    for one, shared in zip(model.connections, structure.gain_of, strict=True):
        if shared is None:
            spectra.append((jnp.fft.rfft(evaluate(one.gain, *domain.coordinates)), (0,)))
    if not structure.driven:
        spectra += [(evaluate(one, jnp.zeros(1)), ()) for one in model.velocities]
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
    for index, one in enumerate(model.connections):
        if one.delay is not None or one.speed is not None:
            shortest, extra, cells = jax.lax.stop_gradient(delay_range(one, domain))
            room = dict(structure.delays).get(index)
            within &= (
                room.holds(shortest / dt, extra / dt, cells) if room else shortest + extra == 0
            )
    for spectrum, allowed in spectra:
        size = jnp.abs(jax.lax.stop_gradient(spectrum))
        stray = jnp.where(np.isin(np.arange(len(size)), list(allowed)), 0, size)
        within &= stray.max() <= STRAY * size.max()
    return within
