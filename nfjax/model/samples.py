"""A model's functions sampled in float64 and checked, so that its structure can be read off."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nfjax.compiling import once_jit
from nfjax.errors import InputError
from nfjax.model.covariance import check_sharing, correlation_samples
from nfjax.model.delays import delay_range
from nfjax.model.domains import Ring
from nfjax.model.functions import check_traceable, evaluate
from nfjax.model.local import evaluate_local, positional
from nfjax.model.network import Model
from nfjax.model.placement import Placement, cued_fields, initial_fields
from nfjax.model.rates import rate_on_grid
from nfjax.model.stimuli import positions
from nfjax.numerics import to_host, with_array_leaves


class Samples(NamedTuple):
    """Lists run over connections or layers. Anything that varies in time is taken at t = 0."""

    filters: list[tuple[Any, ...]]
    gains: list[Any]
    delays: list[Any]
    initials: list[Any]  # of the local variables too
    cued: list[Any]  # the same after the cues, roughly
    backgrounds: list[Any]  # the initial states without the items
    rates: list[Any]
    lowest_rates: list[Any]  # over a wide range of u
    inputs: list[Any]
    amplitudes: list[Any]
    correlations: list[Any]
    sharing: Any
    velocity: Any
    profiles: list[Any]  # of the items, or the half-width of a default one
    others: dict[str, Any]  # stimuli and local functions, by their keys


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
    domain, place, now = model.domain, model.domain.coordinates, jnp.zeros(())
    initials, layers = list(initial_fields(model)), list(enumerate(model.layers))
    rates = [rate_on_grid(layer.rate, initials[k], domain) for k, layer in layers]
    lone = Placement(model).lone if model.items else {}
    others = {
        f"stimulus.{one.name}.shape": one.around(
            list(positions(model.stimuli, domain)[index]), domain, place
        )
        for index, one in enumerate(model.stimuli)
    }
    for k, local in model.locals.items():
        scope = local.scope(place, now, initials[k], rates[k], domain.dx, initials)
        others |= {key: evaluate_local(one, scope) for key, one in local_functions(model, k)}
    return Samples(
        filters=[one.filter(domain) for one in model.connections],
        gains=[evaluate(one.gain, *place) for one in model.connections],
        delays=[delay_range(one, domain) for one in model.connections],
        initials=initials,
        cued=list(cued_fields(model)) if model.stimuli else initials,
        backgrounds=[evaluate(layer.initial, *place) for layer in model.layers],
        rates=rates,
        lowest_rates=[
            jnp.nanmin(
                evaluate(layer.rate, jnp.linspace(-10, 10, 101) * (1 + jnp.abs(initials[k]).max()))
            )
            for k, layer in layers
        ],
        inputs=[evaluate(layer.input, *place, now) for layer in model.layers],
        amplitudes=[
            None if noise is None else evaluate(noise.amplitude, initials[k])
            for k, noise in enumerate(model.noises)
        ],
        correlations=[
            None
            if noise is None or noise.correlation is None
            else correlation_samples(noise.correlation, domain)
            for noise in model.noises
        ],
        sharing=model.sharing(),
        velocity=jnp.stack([evaluate(one, now) for one in model.velocities]),
        profiles=[
            lone[model.names.index(item.layer)].half_width
            if item.profile is None
            else evaluate(item.profile, *place)
            for item in model.items
        ],
        others=others,
    )


def local_functions(model: Model, index: int) -> list[tuple[str, Any]]:
    layer = model.layers[index]
    found = {"input": layer.feedback, "output": layer.output}
    found |= {f"variable.{one.name}.change": one.change for one in layer.variables}
    return [(f"layer.{layer.name}.{key}", one) for key, one in found.items() if one is not None]


def functions_of(model: Model) -> list[tuple[str, Any, Sequence[str]]]:
    """Every function of the model, with its key and the names of its arguments."""
    place = "".join(model.axes)
    found: list[Any] = [("drive.velocity", one, "t") for one in model.velocities]
    for index, (layer, noise) in enumerate(zip(model.layers, model.noises, strict=True)):
        key = f"layer.{layer.name}"
        for field, variables in (("rate", "u"), ("initial", place), ("input", f"{place}t")):
            found.append((f"{key}.{field}", getattr(layer, field), variables))
        found += [(f"{key}.variable.{v.name}.initial", v.initial, place) for v in layer.variables]
        if noise:
            found.append((f"{model.noise_key(index)}.amplitude", noise.amplitude, "u"))
            found.append((f"{model.noise_key(index)}.correlation", noise.correlation, place))
    for index, local in model.locals.items():
        names = local.names
        found += [
            (key, positional(one, names), names) for key, one in local_functions(model, index)
        ]
    for number, connection in enumerate(model.connections, start=1):
        found.append((f"connection.{number}.kernel", connection.kernel, place))
        found.append((f"connection.{number}.gain", connection.gain, place))
    found += [("seeding.pulse", model.seeding.pulse, place)] if model.seeding else []
    found += [(f"item.{k}.profile", one.profile, place) for k, one in enumerate(model.items, 1)]
    found += [(f"stimulus.{one.name}.shape", one.shape, place) for one in model.stimuli]
    return [one for one in found if one[1] is not None]


def _check_numbers(model: Model) -> None:
    positive = {f"layer.{layer.name}.tau": layer.tau for layer in model.layers}
    positive |= {"spikes.fano": model.spikes.fano} if model.spikes else {}
    positive |= {
        f"layer.{layer.name}.variable.{one.name}.tau": one.tau
        for layer in model.layers
        for one in layer.variables
    }
    connections = {f"connection.{k}": one for k, one in enumerate(model.connections, start=1)}
    positive |= {f"{k}.speed": one.speed for k, one in connections.items() if one.speed is not None}
    lengths = [("domain.length", side.length) for side in model.domain.sides]
    for key, value in [*lengths, *positive.items()]:
        if not 0 < value < np.inf:
            raise InputError(key, f"it is {float(value):g}", "Give a finite number above 0")
    sizes = {"disorder.amplitude": model.disorder.amplitude} if model.disorder else {}
    sizes |= {f"{k}.delay": one.delay for k, one in connections.items() if one.delay is not None}
    for stimulus in model.stimuli:
        key = f"stimulus.{stimulus.name}"
        sizes |= {} if stimulus.spread is None else {f"{key}.spread": stimulus.spread}
        if not -np.inf < stimulus.start <= stimulus.end:
            raise InputError(f"{key}.stop", "it is before the start", "Give a later time")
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
        if not isinstance(model.domain, Ring) and (seeding.position or seeding.spacing):
            raise InputError("seeding", "places need a ring", "Give only jitter")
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
    for row in range(len(model.layers), len(model.hosts)):
        key = model.rows[row].name.replace(".", ".variable.")
        found.append((f"layer.{key}.initial", samples.initials[row], "at every grid point"))
    found += [(key, one, "at the start") for key, one in samples.others.items()]
    for key, values, where in found:
        if not all(np.isfinite(part).all() for part in jax.tree.leaves(values)):
            raise InputError(
                key,
                f"it is not finite {where}",
                "Look for a division by zero, an overflow, or a root or logarithm of a "
                "negative number",
            )
