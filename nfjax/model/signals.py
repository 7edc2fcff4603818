"""Recorded series, and the drive."""

import numbers
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from nfjax._core.errors import InputError
from nfjax._core.numerics import Tree, Values
from nfjax._core.printing import Readable
from nfjax.model.functions import Function, Scalar, as_function
from nfjax.model.parts import with_fields
from nfjax.model.wrapping import unwrapped

Velocity = Function | tuple[Function, ...]


class Signal(Readable, eqx.Module):
    """A recorded series as a function of time, with its samples joined by straight lines.

    Call it with a time to get its value. The first value holds before the first sample. Where a
    signal is itself a drive or a stimulus's position, or is named in a formula, a simulation
    takes its mean over each step.

    Args:
        time: The times of the samples, in rising order.
        value: One value for each time. Samples that are masked are left out.
        derivative: Whether to give the slope of the lines instead, such as the velocity along a
            recorded path.
        period: The period of an angle that wraps, such as 360. The series is then unwrapped: each
            step goes the shorter way round, and `value` holds the result.
        start: The recording's time at t = 0. It is taken off in double precision, so a clock may
            be as large as Unix time, and `time` holds the result.

    Raises:
        InputError: If the times do not rise or do not match the values, or if the series wraps
            with a longer period than the one given.

    Example:
        >>> import nfjax as nf
        >>> times, places = [0, 1, 2], [0.0, 0.5, 2.0]
        >>> print(nf.Signal(times, places)(1.5))
        1.25
        >>> print(nf.Signal(times, places, derivative=True)(1.5))
        1.5

        A heading in degrees passes north, on a clock that began long before:

        >>> print(nf.Signal([5000, 5001], [350, 10], period=360, start=5000)(0.25))
        355.0
    """

    time: Float[Values, " samples"]
    value: Float[Values, "samples ..."]
    derivative: bool = eqx.field(static=True)
    _notes: tuple[str, ...] = eqx.field(
        static=True, default=(), init=False, repr=False
    )  # on its file
    _key: ClassVar[str] = "signal"

    def __init__(
        self,
        time: ArrayLike,
        value: ArrayLike,
        derivative: bool = False,
        period: ArrayLike | None = None,
        start: float | None = None,
    ) -> None:
        times = np.asarray(time, float)
        values = np.asarray(value, float)
        shapes = [times.shape] + [(*times.shape, 2)] * isinstance(self, VelocityTrace)
        if times.ndim != 1 or values.shape not in shapes or times.size < 2:
            raise InputError(
                self._key,
                f"time has shape {times.shape} and value has shape {values.shape}",
                "Give at least two samples, with one value for each time, or two on a torus",
            )
        notes = []
        masked = np.ma.getmaskarray(np.ma.column_stack([time, value])).any(axis=1)
        if masked.any():
            if (~masked).sum() < 2:
                raise InputError(self._key, "its samples are masked", "Give at least two others")
            notes.append(f"Skipped {masked.sum():,} masked samples of a recording.")
            times = times[~masked]
            values = values[~masked]
        if not (rising := np.diff(times) > 0).all():
            first = int(np.argmin(rising))
            raise InputError(
                self._key,
                f"time goes from {times[first]:.15g} to {times[first + 1]:.15g}",
                "Sort the samples by time and remove repeated times",
            )
        if start is not None:
            times = times - _finite(start, [()], f"{self._key}.start")
        if period is not None:
            key = f"{self._key}.period"
            periods = _finite(period, [(), values.shape[1:]], key)
            values, doubts = unwrapped(times, values, periods, key)
            notes += doubts
        self.time = times
        self.value = values
        self.derivative = bool(derivative)
        self._notes = tuple(notes)

    def __call__(self, t: Float[Array, ""]) -> Float[Array, ""]:
        if not self.derivative:
            return _between(t, self.time, self.value)
        slopes = jnp.pad(jnp.diff(self.value) / jnp.diff(self.time), 1)
        return slopes[_passed(self.time, t)]


class VelocityTrace(Signal):
    """A recorded velocity :math:`v(t)`, to be given as the `velocity` of a `Model`.

    It is a `Signal`, so its samples are joined by straight lines, and the first value holds while
    the model settles. A simulation takes its mean over each step.

    Args:
        time: The times of the samples, in rising order.
        value: The velocity at each time. For a torus, give a column for x and one for y.
        derivative: Whether the values are positions, whose slope is then the velocity.
        period: The period of positions that wrap, which are then unwrapped. For a torus it may be
            a pair.
        start: The recording's time at t = 0.

    Example:
        An animal speeds up and stops again:

        >>> import nfjax as nf
        >>> velocity = nf.VelocityTrace(time=[0, 4, 8], value=[0.0, 1.0, 0.0])
        >>> print(velocity(2.0))
        0.5
    """

    _key = "drive.velocity"

    def __init__(
        self,
        time: ArrayLike,
        value: ArrayLike,
        derivative: bool = False,
        period: ArrayLike | None = None,
        start: float | None = None,
    ) -> None:
        super().__init__(time, value, derivative, period, start)


def _finite(number: Any, shapes: list[tuple[int, ...]], key: str) -> np.ndarray:
    """Return the argument in float64, or refuse it."""
    try:
        array = np.asarray(number)
    except (TypeError, ValueError):  # it is ragged, or JAX is tracing it
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.shape not in shapes or not np.isfinite(array).all():
        raise InputError(key, f"it is {number!r:.60}", "Give a fixed, finite number")
    return array.astype(float)


def signals_in(tree: PyTree) -> list[Signal]:
    return [one for one in jax.tree.leaves(tree, _is_signal) if _is_signal(one)]


def _is_signal(node: object) -> bool:
    return isinstance(node, Signal)


def by_steps(tree: Tree, dt: Scalar, lead: Scalar) -> Tree:
    """With each signal's mean over the step that begins `lead` before t."""
    return jax.tree.map(
        lambda one: StepMean(one, dt, lead) if _is_signal(one) else one, tree, is_leaf=_is_signal
    )


class StepMean(eqx.Module):
    """A signal's mean over the step from t - `lead`, so that samples between steps count too."""

    time: Float[Array, " samples"]
    value: Float[Array, " samples"]
    areas: Float[Array, " samples"]  # to each sample, from the one at or just before t = 0
    dt: Scalar
    lead: Scalar
    derivative: bool = eqx.field(static=True)

    def __init__(self, trace: Signal, dt: Scalar, lead: Scalar = 0.0) -> None:
        self.time, self.value = jnp.asarray(trace.time), jnp.asarray(trace.value)
        self.derivative = trace.derivative
        pieces = jnp.diff(self.time) * (self.value[1:] + self.value[:-1]) / 2
        # Summing outward from t = 0 keeps a long recording's past out of the run's rounding.
        is_past = self.time[1:] <= 0
        later = jnp.cumsum(jnp.where(is_past, 0, pieces))
        earlier = jnp.cumsum(jnp.where(is_past, pieces, 0)[::-1])[::-1]
        self.areas = jnp.pad(later, (1, 0)) - jnp.pad(earlier, (0, 1))
        self.dt = dt
        self.lead = lead

    def __call__(self, t: Float[Array, ""]) -> Float[Array, ""]:
        start, end = t - self.lead, t - self.lead + self.dt
        return self.integral(start, end) / (end - start)

    def integral(self, start: ArrayLike, end: ArrayLike) -> Array:
        """Whole pieces and parts of pieces are subtracted apart, which spares float32."""
        if self.derivative:
            return _between(end, self.time, self.value) - _between(start, self.time, self.value)
        (before, lost), (after, gained) = map(self._up_to, (start, end))
        return (after - before) + (gained - lost)

    def _up_to(self, t: ArrayLike) -> tuple[Array, Array]:
        last = jnp.clip(_passed(self.time, t) - 1, 0, len(self.time) - 1)
        height = (self.value[last] + _between(t, self.time, self.value)) / 2
        return self.areas[last], height * (t - self.time[last])


def as_velocity(value: Any, axes: int) -> Velocity:
    """A function of t, or on a torus a pair of them."""
    key = "drive.velocity"
    if isinstance(value, VelocityTrace) and np.ndim(value.value) == 2:
        value = [with_fields(value, value=one) for one in np.transpose(value.value)]
    several = isinstance(value, list | tuple) or np.ndim(value) == 1
    if axes == 1 and not several:
        return as_function(value, key)
    if isinstance(value, numbers.Real) and value == 0:
        return 0.0, 0.0
    if (count := len(value) if several else 1) != axes or axes == 1:
        raise InputError(
            key,
            f"it has {count} component{'s' * (count != 1)}, and the domain has {axes}",
            "Give one on a ring or a line. On a torus give [vx, vy], or a CSV of time, vx and vy",
        )
    return tuple(as_function(one, key) for one in value)


def _passed(time: Values, t: ArrayLike) -> Array:
    """How many samples lie at or before t. Unrolled, a GPU finds that in one launch."""
    return jnp.searchsorted(time, t, side="right", method="scan_unrolled")


def _between(t: ArrayLike, time: Values, value: Values) -> Array:
    time, value, later = (
        jnp.asarray(time),
        jnp.asarray(value),
        jnp.clip(_passed(time, t), 1, len(time) - 1),
    )
    share = jnp.clip((t - time[later - 1]) / (time[later] - time[later - 1]), 0, 1)
    return value[later - 1] + jnp.nan_to_num(share) * (value[later] - value[later - 1])
