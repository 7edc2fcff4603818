"""The model as users write it: layers, connections and noise on a domain."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfjax.errors import InputError, suggest
from nfjax.model.domains import Domain, Line, Transform
from nfjax.model.functions import Function, Scalar, as_count, as_function, as_number
from nfjax.model.items import MAX_ITEMS, Item, homes
from nfjax.model.rates import Rate

CALCULI = ("ito", "stratonovich")
MAX_LAYERS = 1024


class Noise(eqx.Module):
    """The term amplitude(u) dZ, where <dZ(x) dZ(y)> = correlation(x - y) dt.

    `correlation` is a function of the lag, or "white". `shared` is the correlation coefficient
    between layers: one number, or a matrix with a row for each layer. On a layer's own noise it is
    that layer's fraction of the common noise, and None takes the model's value.
    """

    amplitude: Function
    correlation: Function | None  # None is white noise
    shared: Any
    calculus: str = eqx.field(static=True)

    def __init__(
        self,
        amplitude: Function,
        correlation: Function | str,
        shared: Any = None,
        calculus: str = "ito",
    ) -> None:
        if calculus not in CALCULI:
            raise InputError(
                "noise.calculus", f"'{calculus}' is unknown", suggest(str(calculus), CALCULI)
            )
        white = isinstance(correlation, str) and correlation == "white"
        self.amplitude = as_function(amplitude, "noise.amplitude")
        self.correlation = None if white else as_function(correlation, "noise.correlation")
        if isinstance(shared, list | tuple):
            if len({np.shape(row) for row in shared}) != 1:
                raise InputError("noise.shared", "its rows differ in length", "Make it square")
            shared = np.asarray(shared, float)
        keep = shared is None or np.ndim(shared) > 0
        self.shared = shared if keep else as_number(shared, "noise.shared")
        self.calculus = calculus


class Layer(eqx.Module):
    """A field u(x) with `rate`(u), `initial`(x), `input`(x, t), and perhaps its own noise."""

    name: str = eqx.field(static=True)
    rate: Rate
    initial: Function
    tau: Any
    input: Function
    noise: Noise | None

    def __init__(
        self,
        name: str,
        rate: Rate,
        initial: Function,
        tau: Scalar = 1.0,
        input: Function = 0.0,
        noise: Noise | None = None,
    ) -> None:
        if not callable(rate):
            raise InputError(
                f"layer.{name}.rate", f"{rate!r} is not a function", "Give a function of u"
            )
        self.name, self.rate, self.noise = name, rate, noise
        self.initial = as_function(initial, f"layer.{name}.initial")
        self.tau = as_number(tau, f"layer.{name}.tau")
        self.input = as_function(input, f"layer.{name}.input")


class Connection(eqx.Module):
    """Adds the integral of kernel(x - y) gain(y) f(u_source(y)) dy to each target layer.

    On a ring, `images` periodic copies of the kernel are added on each side. With `averaged`,
    the kernel is averaged over each cell instead of sampled, which is more accurate at a cusp.
    """

    source: str = eqx.field(static=True)
    target: tuple[str, ...] = eqx.field(static=True)
    kernel: Function
    gain: Function
    images: int = eqx.field(static=True)
    averaged: bool = eqx.field(static=True)

    def __init__(
        self,
        source: str,
        target: str | Sequence[str],
        kernel: Function,
        gain: Function = 1.0,
        images: int = 0,
        averaged: bool = False,
    ) -> None:
        self.source = source
        self.target = (target,) if isinstance(target, str) else tuple(target)
        self.kernel = as_function(kernel, "kernel")
        self.gain = as_function(gain, "gain")
        self.images = as_count(images, "images", 0, 100)
        self.averaged = bool(averaged)

    def filter(self, domain: Domain, *, slope: bool = False) -> Transform:
        kernel = domain.cell_average(self.kernel) if self.averaged else self.kernel
        return domain.filter(kernel, self.images, slope=slope)


class Model(eqx.Module):
    """Coupled layers on one domain, with optional noise, a drive `velocity`(t), and items."""

    domain: Domain
    layers: tuple[Layer, ...]
    connections: tuple[Connection, ...]
    noise: Noise | None
    velocity: Function
    items: tuple[Item, ...]

    def __init__(
        self,
        domain: Domain,
        layers: Sequence[Layer],
        connections: Sequence[Connection] = (),
        noise: Noise | None = None,
        velocity: Function = 0.0,
        items: Sequence[Item] = (),
    ) -> None:
        self.domain, self.layers, self.connections = domain, tuple(layers), tuple(connections)
        self.noise, self.velocity = noise, as_function(velocity, "drive.velocity")
        self.items = tuple(items)

    def __check_init__(self) -> None:
        _check_layers(self)
        _check_connections(self)
        _check_noises(self)
        _check_items(self)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(layer.name for layer in self.layers)

    @property
    def homes(self) -> tuple[int, ...]:
        """The layer of each single item."""
        return homes(self.items, self.names)

    @property
    def trials_differ_at_start(self) -> bool:
        return any(item.position is None for item in self.items)

    @property
    def noises(self) -> tuple[Noise | None, ...]:
        """The noise that acts on each layer."""
        return tuple(layer.noise or self.noise for layer in self.layers)

    @property
    def stratonovich(self) -> bool:
        return any(noise and noise.calculus == "stratonovich" for noise in self.noises)

    @property
    def links(self) -> tuple[tuple[int, int, int], ...]:
        """(connection, source layer, target layer), as indices, for every target."""
        names = self.names
        return tuple(
            (index, names.index(connection.source), names.index(target))
            for index, connection in enumerate(self.connections)
            for target in connection.target
        )

    def noise_key(self, layer: int) -> str:
        """Where the user wrote this layer's noise."""
        return f"layer.{self.names[layer]}.noise" if self.layers[layer].noise else "noise"

    def sharing(self) -> Float[Array, "layers layers"]:
        """The correlation coefficients between the layers' noises."""
        common = 0.0 if self.noise is None or self.noise.shared is None else self.noise.shared
        if np.ndim(common) > 0:
            return jnp.asarray(common, float)
        own = [layer.noise.shared if layer.noise else None for layer in self.layers]
        if any(value is not None for value in own):
            fractions = jnp.array([common if value is None else value for value in own])
            common = jnp.sqrt(fractions[:, None]) * jnp.sqrt(fractions)
        noisy = np.array([noise is not None for noise in self.noises])
        return jnp.where(np.eye(len(own), dtype=bool), 1.0, common * np.outer(noisy, noisy))


def _check_layers(model: Model) -> None:
    if not 1 <= len(model.layers) <= MAX_LAYERS:
        raise InputError(
            "layer", f"there are {len(model.layers)} layers", f"Give 1 to {MAX_LAYERS} layers"
        )
    for name in model.names:
        if model.names.count(name) > 1:
            raise InputError(f"layer.{name}.name", f"two layers are named '{name}'", "Rename one")


def _check_connections(model: Model) -> None:
    for number, connection in enumerate(model.connections, start=1):
        key = f"connection.{number}"
        ends = [("from", connection.source), *(("to", name) for name in connection.target)]
        for end, name in ends:
            if name not in model.names:
                raise InputError(
                    f"{key}.{end}", f"there is no layer '{name}'", suggest(name, model.names)
                )
        if not connection.target or len(set(connection.target)) < len(connection.target):
            raise InputError(
                f"{key}.to", "it is empty or repeats a layer", "Name each target layer once"
            )
        if connection.images and isinstance(model.domain, Line):
            raise InputError(
                f"{key}.images", "a line has no periodic images", "Remove it, or use a ring"
            )


def _check_noises(model: Model) -> None:
    if len({noise.calculus for noise in model.noises if noise}) > 1:
        raise InputError(
            "noise.calculus", "layers mix Ito and Stratonovich noise", "Use one calculus for all"
        )
    count = len(model.layers)
    shape = np.shape(model.noise.shared) if model.noise else ()
    if shape not in ((), (count, count)):
        raise InputError(
            "noise.shared",
            f"it has shape {shape}, and the model has {count} layers",
            f"Give one number, or a matrix of shape {(count, count)}",
        )
    for layer in model.layers:
        own = layer.noise.shared if layer.noise else None
        if own is not None and (shape or np.ndim(own)):
            raise InputError(
                f"layer.{layer.name}.noise.shared",
                "a layer's own fraction cannot be a matrix or be combined with one",
                "Give one matrix, in the model's noise, or give only fractions",
            )


def _check_items(model: Model) -> None:
    for number, item in enumerate(model.items, start=1):
        key = f"item.{number}"
        if isinstance(model.domain, Line):
            raise InputError(key, "items need a ring", "Use a ring much longer than the kernel")
        if item.layer not in model.names:
            cure = suggest(str(item.layer), model.names)
            raise InputError(f"{key}.layer", f"there is no layer '{item.layer}'", cure)
        rate = model.layers[model.names.index(item.layer)].rate
        if item.profile is None and not hasattr(rate, "threshold"):
            raise InputError(
                f"{key}.profile",
                f"the rate of layer '{item.layer}' has no threshold, so it has no default bump",
                "Give a profile, as a function of the distance x from the item",
            )
    if (count := len(model.homes)) > MAX_ITEMS:
        raise InputError("item", f"there are {count} items", f"Give at most {MAX_ITEMS}")
