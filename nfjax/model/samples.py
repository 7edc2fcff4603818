"""A model's functions sampled in float64 and checked, so that its structure can be read off."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nfjax.compiling import once_jit
from nfjax.errors import InputError
from nfjax.model.covariance import check_sharing, host_ring
from nfjax.model.domains import Line
from nfjax.model.functions import check_traceable, evaluate
from nfjax.model.network import Model
from nfjax.model.placement import Placement, initial_fields
from nfjax.model.rates import rate_on_grid
from nfjax.numerics import to_host, with_array_leaves


class Samples(NamedTuple):
    """Lists run over connections or layers. Anything that varies in time is taken at t = 0."""

    filters: list[tuple[Any, ...]]
    gains: list[Any]
    initials: list[Any]
    backgrounds: list[Any]  # the initial states without the items
    rates: list[Any]
    lowest_rates: list[Any]  # over a wide range of u
    inputs: list[Any]
    amplitudes: list[Any]
    correlations: list[Any]
    sharing: Any
    velocity: Any
    profiles: list[Any]  # of the items, or the half-width of a default one


def sample(model: Model) -> Samples:
    """Sample the model, refusing functions that cannot be traced or are not finite."""
    with jax.enable_x64(True):
        model = with_array_leaves(model)
        _check_numbers(model)
        for key, function, variables in functions_of(model):
            check_traceable(function, key, *variables)
        samples = to_host(_sample(model))
    _check_default_profiles(model, samples)
    _check_finite(model, samples)
    check_sharing(samples.sharing)
    for layer in model.chosen_by(model.spikes):
        if samples.lowest_rates[layer] < 0:
            raise InputError(
                f"layer.{model.names[layer]}.rate",
                "it can be negative, so it cannot be the mean of a spike count",
                "Use a rate of at least 0, or leave the layer out of spikes.layers",
            )
    return samples


@once_jit
def _sample(model: Model) -> Samples:
    domain, x, now = model.domain, model.domain.x, jnp.zeros(())
    initials = list(initial_fields(model))
    return Samples(
        filters=[one.filter(domain) for one in model.connections],
        gains=[evaluate(one.gain, x) for one in model.connections],
        initials=initials,
        backgrounds=[evaluate(layer.initial, x) for layer in model.layers],
        rates=[
            rate_on_grid(layer.rate, u, domain)
            for layer, u in zip(model.layers, initials, strict=True)
        ],
        lowest_rates=[
            jnp.nanmin(evaluate(layer.rate, jnp.linspace(-10, 10, 101) * (1 + jnp.abs(u).max())))
            for layer, u in zip(model.layers, initials, strict=True)
        ],
        inputs=[evaluate(layer.input, x, now) for layer in model.layers],
        amplitudes=[
            None if noise is None else evaluate(noise.amplitude, u)
            for noise, u in zip(model.noises, initials, strict=True)
        ],
        correlations=[
            None
            if noise is None or noise.correlation is None
            else evaluate(noise.correlation, host_ring(domain).lags)
            for noise in model.noises
        ],
        sharing=model.sharing(),
        velocity=evaluate(model.velocity, now),
        profiles=[
            Placement(model).lone[model.names.index(item.layer)].half_width
            if item.profile is None
            else evaluate(item.profile, x)
            for item in model.items
        ],
    )


def functions_of(model: Model) -> list[tuple[str, Any, str]]:
    """Every function of the model, with its key and the letters of its variables."""
    found = [("drive.velocity", model.velocity, "t")]
    for index, (layer, noise) in enumerate(zip(model.layers, model.noises, strict=True)):
        for field, variables in (("rate", "u"), ("initial", "x"), ("input", "xt")):
            found.append((f"layer.{layer.name}.{field}", getattr(layer, field), variables))
        if noise:
            found.append((f"{model.noise_key(index)}.amplitude", noise.amplitude, "u"))
            if noise.correlation is not None:
                found.append((f"{model.noise_key(index)}.correlation", noise.correlation, "x"))
    for number, connection in enumerate(model.connections, start=1):
        found.append((f"connection.{number}.kernel", connection.kernel, "x"))
        found.append((f"connection.{number}.gain", connection.gain, "x"))
    if model.seeding and model.seeding.pulse is not None:
        found.append(("seeding.pulse", model.seeding.pulse, "x"))
    for number, item in enumerate(model.items, start=1):
        if item.profile is not None:
            found.append((f"item.{number}.profile", item.profile, "x"))
    return found


def _check_numbers(model: Model) -> None:
    positive = {f"layer.{layer.name}.tau": layer.tau for layer in model.layers}
    positive |= {"spikes.fano": model.spikes.fano} if model.spikes else {}
    for key, value in {"domain.length": model.domain.length, **positive}.items():
        if not 0 < value < np.inf:
            raise InputError(key, f"it is {float(value):g}", "Give a finite number above 0")
    sizes = {"disorder.amplitude": model.disorder.amplitude} if model.disorder else {}
    if seeding := model.seeding:
        sizes |= {
            f"seeding.{name}": getattr(seeding, name) for name in ("jitter", "pulse_duration")
        }
        if (seeding.pulse is None) == bool(seeding.pulse_duration):
            raise InputError(
                "seeding.pulse",
                "a pulse needs a shape and a length",
                "Give both pulse and pulse_duration",
            )
        if model.items and (seeding.position is None or seeding.position or seeding.spacing):
            raise InputError(
                "seeding", "items have their own places", "Remove position and spacing"
            )
        if isinstance(model.domain, Line) and (seeding.position or seeding.spacing):
            raise InputError("seeding", "places need a ring", "On a line, give only jitter")
    for key, value in sizes.items():
        if not 0 <= value < np.inf:
            raise InputError(key, f"it is {float(value):g}", "Give a finite number of at least 0")
    for number, one in enumerate(model.weights, start=1):
        if not np.isfinite(one.matrix).all():
            raise InputError(f"weights.{number}", "an entry is not finite", "Correct the matrix")


def _check_default_profiles(model: Model, samples: Samples) -> None:
    if not all(np.isfinite(one[0]).all() for one in samples.filters):
        return  # the kernel is at fault
    for number, (item, profile) in enumerate(zip(model.items, samples.profiles, strict=True), 1):
        if item.profile is None and not np.isfinite(profile).all():
            raise InputError(
                f"item.{number}",
                f"layer '{item.layer}' has no stable bump of its own at this threshold",
                "Strengthen its kernel, lower its threshold, or give the item a profile",
            )


def _check_finite(model: Model, samples: Samples) -> None:
    found: list[tuple[str, Any, str]] = [("drive.velocity", samples.velocity, "at t = 0")]
    for index in range(len(model.connections)):
        key = f"connection.{index + 1}"
        found.append((f"{key}.kernel", samples.filters[index], "at every lag, including 0"))
        found.append((f"{key}.gain", samples.gains[index], "at every grid point"))
    for index in range(len(model.items)):
        found.append((f"item.{index + 1}.profile", samples.profiles[index], "at every distance"))
    for index, name in enumerate(model.names):
        noise = model.noise_key(index)
        found += [
            (f"layer.{name}.initial", samples.initials[index], "at every grid point"),
            (f"layer.{name}.rate", samples.rates[index], "on the initial state"),
            (f"layer.{name}.input", samples.inputs[index], "at every grid point"),
            (f"{noise}.amplitude", samples.amplitudes[index], "on the initial state"),
            (f"{noise}.correlation", samples.correlations[index], "at every lag, including 0"),
        ]
    for key, values, where in found:
        if not all(np.isfinite(part).all() for part in jax.tree.leaves(values)):
            raise InputError(
                key,
                f"it is not finite {where}",
                "Look for a division by zero, an overflow, or a root or logarithm of a "
                "negative number",
            )
