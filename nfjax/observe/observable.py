"""The base of all that is measured in each trial, and its check before a run."""

import abc
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Float, PyTree

from nfjax._core.constants import despite_held_constants, with_copied_arrays, with_own_constants
from nfjax._core.devices import in_setup
from nfjax._core.errors import InputError, located
from nfjax._core.numerics import Result, is_float, with_array_leaves
from nfjax._core.printing import Readable
from nfjax._core.programs import detached, fingerprint
from nfjax.model.domains.base import Domain
from nfjax.model.network import Model
from nfjax.model.parts import Part
from nfjax.observe.quantity import Labels, Quantity
from nfjax.observe.scene import Scene
from nfjax.observe.trackers.tracker import Reading, Tracker

Shape = tuple[int, ...]
STAND_INS = 3  # the trials on which an observable is tried


class Angles(NamedTuple):
    """The angles in an observable. The first three entries describe its value, as in `Quantity`."""

    period: float | None = None
    unwrapped: bool = False
    from_zero: bool = False
    seams: tuple[Hashable, ...] = ()  # those that its value depends on


class Observable(Readable, eqx.Module):
    """The base class for measuring anything in every trial, where a `Measure` will not do.

    Write a subclass with the method `read`, and pass an instance in `observe`. If the value
    depends on the steps between records, `start` and `update` keep a memory. The methods get a
    `Scene`, and must be written with `jax.numpy`.

    Results gain `NAME_mean` and `NAME_variance` at each record, with their standard errors. With
    the run's `keep_paths` they also hold `NAME` for each kept trial. The statistics cover the
    trials that have not diverged and whose value is not NaN.

    Args:
        name: What its results are called.

    Example:
        >>> import jax.numpy as jnp
        >>> import nfjax as nf
        >>> class HighestSoFar(nf.Observable):
        ...     def start(self, scene):
        ...         return scene.u().max(axis=1)
        ...
        ...     def update(self, memory, scene):
        ...         return jnp.maximum(memory, scene.u().max(axis=1))
        ...
        ...     def read(self, memory, scene):
        ...         return memory
        >>> model = nf.load_config("wandering-bump").model
        >>> run = nf.Run(dt=0.05, duration=10, record_every=1, trials=500, theory="off")
        >>> results = nf.simulate(model, run, observe=[HighestSoFar("highest")])
        >>> print(results["highest_mean"].sel(time=[0, 10]).values.round(1))
        [1.9 2.2]
    """

    _table: ClassVar[str] = "observe"  # in the keys of errors
    _asked_for: ClassVar[bool] = True
    name: str = eqx.field(static=True)

    def dimensions(self, model: Model) -> Labels:
        """Name the axes of a trial's value. By default the value is one number, and has none.

        Args:
            model: The model that is simulated.

        Returns:
            The labels along each axis, by the name of the axis.
        """
        return {}

    def start(self, scene: Scene) -> PyTree:
        """Make the memory at time 0. By default there is none.

        Args:
            scene: The trials at time 0.

        Returns:
            An array, or a tuple or dict of arrays, with the trials along the first axis.
        """
        return None

    def update(self, memory: PyTree, scene: Scene) -> PyTree:
        """Bring the memory up to date after a time step.

        Args:
            memory: The memory before the step.
            scene: The trials after the step.

        Returns:
            The new memory, with the same shapes and types.
        """
        return memory

    @abc.abstractmethod
    def read(self, memory: PyTree, scene: Scene) -> Float[Array, "trials ..."] | dict[str, Array]:
        """Give each trial's value at a record.

        Args:
            memory: The present memory, or None if there is none.
            scene: The trials at the time of the record.

        Returns:
            An array with the trials along its first axis, and then any further `dimensions`.
        """

    def _aim(self) -> str | None:
        """If it is an event that splitting can aim at, the key of its share."""
        return None

    def _progress(self, memory: PyTree, scene: Scene) -> tuple[Array, Array]:
        """Then a value that rises to 0 at the event, and whether each trial has reached it."""
        raise NotImplementedError

    @property
    def _misses_crossings(self) -> bool:
        """Return whether it waits for a condition, and looks for it only at the steps."""
        return False

    @property
    def _mixes_frames(self) -> bool:
        """Return whether it reads places both in the domain and from the tracked position."""
        return False

    def _decided(self, memory: PyTree) -> Array | None:
        """Return whether each trial's values are final, so that they outlast its divergence.

        It is None for an observable whose values never are.
        """
        return None

    def _angles(self, model: Model, tracker: Tracker) -> Angles:
        """Return what it knows of the angles in its value. By default there are none."""
        return Angles()

    def _seam_readings(self, seams: tuple[Hashable, ...], scene: Scene) -> dict[str, Array]:
        """Return the angles whose seams it depends on, under keys of observe/quantity.py."""
        return {}

    def _features(self) -> Iterator[tuple[str, str]]:
        """Yield the name and a clause for each of its features that a method must support."""
        return iter(())

    def _among(self, observables: Sequence["Observable"]) -> Self:
        """Return itself, with what it needs to know of all the observables of its run."""
        return self

    def _after(self, earlier: Sequence["Observable"], model: Model, tracker: Tracker) -> Self:
        """Itself, with what it needs to know of its model and of those listed before it."""
        return self

    def _quantities(
        self, model: Model, tracks: Sequence[str], shape: Shape
    ) -> tuple[Quantity, ...]:
        """If there are several, `read` gives a dict with their keys. `shape` is of one trial."""
        return (Quantity.named(self.name, self.dimensions(model)),)


Observe = Observable | Sequence[Observable]


def as_observables(given: Observe) -> tuple[Observable, ...]:
    return tuple(given) if isinstance(given, Sequence) else (given,)


class Observer(Part):
    """A checked observable. Compiled code knows it by what its methods computed then."""

    _table, _usual = "observable", "observable quantities key seams"

    observable: Observable
    quantities: tuple[Quantity, ...] = eqx.field(static=True)
    key: str = eqx.field(static=True)
    seams: tuple[Hashable, ...] = eqx.field(static=True, default=())

    def features(self, subject: str) -> Iterator[tuple[str, str]]:
        yield "observable", f"'{self.observable.name}' is measured in the field"
        yield from self.observable._features()

    def start(self, scene: Scene) -> PyTree:
        """Return the observable's memory at time 0."""
        return self._called(partial(self.observable.start, scene), scene)

    def update(self, memory: PyTree, scene: Scene) -> PyTree:
        """Return its memory after one more step."""
        if memory is None:
            return None
        return self._called(partial(self.observable.update, memory, scene), scene)

    def _called(self, method: Callable[[], Result], scene: Scene) -> Result:
        if type(self.observable).__module__.startswith("nfjax."):
            return method()
        # A scene keeps these for other observables, so they must not come from an inner trace.
        scene._fields()
        scene._inputs()
        scene._reading()
        return with_own_constants(method)

    def measures(self, memory: PyTree, scene: Scene) -> dict[str, Float[Array, "rows trials"]]:
        found = self._called(partial(_by_key, self.observable, memory, scene), scene)
        if self.seams:
            found |= self.observable._seam_readings(self.seams, scene)
        return {key: one.reshape(len(one), -1).T for key, one in found.items()}


def _by_key(observable: Observable, memory: PyTree, scene: Scene) -> dict[str, Array]:
    found = observable.read(memory, scene)
    found = found if isinstance(found, dict) else {observable.name: found}
    return {key: jnp.asarray(one, float) for key, one in found.items()}


def rows_of(observers: Sequence[Observer]) -> int:
    """How many numbers they read from one trial."""
    return sum(math.prod(one.shape) for observer in observers for one in observer.quantities)


def bound(observables: Sequence[Observable], model: Model, tracker: Tracker) -> list[Observable]:
    found: list[Observable] = []
    for one in observables:
        if not isinstance(one, Observable):
            raise InputError("observe", f"{one!r} is not an Observable", "Subclass that")
        with located(within=f"{one._table}.{one.name}"):
            found.append(one._after(found, model, tracker))
    return [observable._among(found) for observable in found]


def trace_of(
    observable: Observable, model: Model, tracks: tuple[str, ...]
) -> tuple[ClosedJaxpr, PyTree]:
    """Of its three methods on stand-ins, with the shapes of what they give."""
    numbers, rest = eqx.partition(with_array_leaves((observable, model.domain)), is_float)
    rest = with_copied_arrays(rest)

    def tried(numbers: PyTree, *arrays: Array) -> tuple[PyTree, ...]:
        own, domain = eqx.combine(numbers, rest)
        scene = _stand_in(model, domain, tracks, *arrays)
        # The barriers keep a constant memory from hiding what is done to it.
        first = jax.lax.optimization_barrier(own.start(scene))
        later = jax.lax.optimization_barrier(own.update(first, scene))
        return first, later, _by_key(own, later, scene)

    fields = 3, len(model.rows), STAND_INS, model.domain.points
    shapes = (), fields, (len(tracks) or 1, STAND_INS)
    arrays = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
    with in_setup():
        try:
            traced, results = despite_held_constants(
                lambda: jax.make_jaxpr(partial(tried), return_shape=True)(numbers, *arrays)
            )
        except (TypeError, IndexError) as error:
            cause = f"JAX cannot trace it ({str(error).splitlines()[0].rstrip('.')})"
            raise InputError("", cause, "Write it with jax.numpy, and jnp.where for if") from error
        return detached(traced), results


def observer_of(observable: Observable, model: Model, tracker: Tracker) -> Observer:
    """Tries it on stand-ins, and refuses what the time loop could not use."""
    trials = STAND_INS
    tracks = tracker.labels(model) if tracker.has_positions else ()
    with located(within=f"{observable._table}.{observable.name}"), in_setup():
        traced, (first, later, values) = trace_of(observable, model, tracks)
        sizes = [jax.tree.map(lambda one: (one.shape, one.dtype), one) for one in (first, later)]
        if sizes[0] != sizes[1] or any(
            one.shape[:1] != (trials,) for one in jax.tree.leaves(first)
        ):
            cure = "Give arrays with trials first, and keep their shapes and types in update"
            raise InputError("", "its memory cannot be carried from step to step", cure)
        quantities = observable._quantities(
            model, tracks, np.shape(values.get(observable.name))[1:]
        )
        for one in quantities:
            if (shape := np.shape(values.get(one.key))) != (trials, *one.shape):
                cause = f"for {trials} trials it has the shape {shape}, not {(trials, *one.shape)}"
                raise InputError(
                    "", cause, "Give a value for each trial, and list further axes in dimensions"
                )
        angles = observable._angles(model, tracker)
        quantities = tuple(
            replace(
                quantity,
                observed=observable._asked_for,
                period=angles.period,
                unwrapped=angles.unwrapped,
                from_zero=angles.from_zero,
            )
            for quantity in quantities
        )
        return Observer(observable, quantities, fingerprint(traced, opaque=False), angles.seams)


def _stand_in(
    model: Model, domain: Domain, tracks: tuple[str, ...], t: Array, fields: Array, places: Array
) -> Scene:
    offsets = jnp.tile(places.T[..., None], len(model.stimuli))
    return Scene(
        t,
        domain,
        model.names,
        model.variable_names,
        tracks,
        fields.shape[2],
        fields[0, 0, :, 0] if domain.unbounded else None,
        lambda: tuple(fields[0]),
        lambda: tuple(fields[1]),
        lambda: tuple(fields[2]),
        lambda: Reading(places, places > 0, {}),
        lambda: (offsets, offsets),
    )
