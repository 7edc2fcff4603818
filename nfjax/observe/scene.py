"""A block of trials at one time, as an observable sees it."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Float

from nfjax._core.errors import InputError, suggest
from nfjax.model.domains.base import Domain, Fields
from nfjax.observe.trackers.tracker import Reading
from nfjax.observe.waves import ActiveArc, Wave


@dataclass(frozen=True)
class LastStep:
    """The step that led to a scene, for observables that ask what happened inside it."""

    dt: Float[Array, ""]
    # Where the same step would have led under three other draws of its noise.
    other_outcomes: Callable[[], tuple["Scene", ...]]
    # Two further uniform deviates for each trial.
    uniforms: Callable[[], tuple[Float[Array, " trials"], ...]]


@dataclass(frozen=True)
class Scene:
    """A block of trials at one time, as the methods of an `Observable` see it.

    The simulation makes scenes, so you never do. Fields have the shape `(trials, points)`, and on
    a torus y varies fastest along the points. Nothing is computed until it is asked for.

    Attributes:
        t: The time.

    Example:
        The length of ring on which a bump is active:

        >>> import nfjax as nf
        >>> class Width(nf.Observable):
        ...     def read(self, memory, scene):
        ...         return scene.f("a").sum(axis=1) * scene.dx
        >>> model = nf.load_config("wandering-bump").model
        >>> run = nf.Run(dt=0.05, duration=10, record_every=1, trials=500, theory="off")
        >>> results = nf.simulate(model, run, observe=[Width("width")])
        >>> print(f"{results['width_mean'].sel(time=10):.1f}")
        2.6
    """

    t: Float[Array, ""]
    _domain: Domain
    _layers: tuple[str, ...]
    _variables: tuple[str, ...]
    _tracks: tuple[str, ...]
    _trials: int
    _origin: Float[Array, " trials"] | None  # of a line's window
    _fields: Callable[[], Fields]  # of the layers, and then of their variables
    _activities: Callable[[], Fields]
    _inputs: Callable[[], Fields]
    _reading: Callable[[], Reading]
    _offsets: Callable[[], tuple[Array, Array]]  # from the stimuli, and their places
    _waves: tuple[tuple[Wave, ActiveArc], ...] | None = None  # u and f in closed form
    _last_step: LastStep | None = None

    @property
    def coordinates(self) -> tuple[Float[Array, "#trials points"], ...]:
        """A tuple of the points' x, and on a torus y. On a line they move with the window."""
        shift = 0 if self._origin is None else self._origin[:, None]
        return tuple(one[None] + shift for one in self._domain.coordinates)

    @property
    def dx(self) -> Float[Array, ""]:
        """The size of a cell, which turns a sum over points into an integral."""
        return self._domain.dx

    def u(self, layer: str | None = None) -> Float[Array, "trials points"]:
        """Give a layer's field.

        Args:
            layer: Its name, which may be left out if there is only one.

        Returns:
            The field in each trial, at each point.
        """
        return self._fields()[_index(layer, self._layers, "layer")]

    def f(self, layer: str | None = None) -> Float[Array, "trials points"]:
        """Give a layer's firing rate.

        Args:
            layer: Its name, which may be left out if there is only one.

        Returns:
            The rate in each trial, at each point.
        """
        return self._activities()[_index(layer, self._layers, "layer")]

    def h(self, layer: str | None = None) -> Float[Array, "trials points"]:
        """Give the sum of a layer's connections, input, feedback and stimuli, without noise.

        Args:
            layer: Its name, which may be left out if there is only one.

        Returns:
            The sum in each trial, at each point.
        """
        return self._inputs()[_index(layer, self._layers, "layer")]

    def variable(self, name: str) -> Float[Array, "trials points"]:
        """Give one of a layer's local variables.

        Args:
            name: Its name after that of its layer, as in "a.q".

        Returns:
            Its value in each trial, at each point.
        """
        return self._fields()[len(self._layers) + _index(name, self._variables, "variable")]

    def position(self, track: str | None = None) -> Float[Array, " trials"]:
        """Give the position of a tracked pattern.

        Args:
            track: Its name, which may be left out if there is only one.

        Returns:
            The unwrapped position in each trial, or NaN once the pattern has died.
        """
        index, reading = _index(track, self._tracks, "track"), self._reading()
        return jnp.where(reading.alive[index], reading.position[index], jnp.nan)


def _index(name: str | None, names: tuple[str, ...], noun: str) -> int:
    if name is None and len(names) == 1:
        return 0
    if not names:
        raise InputError("", f"it uses a {noun}, and there is none", f"Add a {noun}, or do without")
    if name not in names:
        cause = f"it must name its {noun}" if name is None else f"there is no {noun} '{name}'"
        raise InputError("", cause, suggest(str(name), names))
    return names.index(name)
