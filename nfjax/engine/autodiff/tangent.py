"""Any process, run together with its derivatives along a few parameters."""

from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from nfjax._core.numerics import Values, namespace
from nfjax._core.streams import Stream
from nfjax.engine.ensemble.batches import Arrays, Batch
from nfjax.engine.process import ALIVE, Observation, Process
from nfjax.engine.settings import Run
from nfjax.observe.moments import Moments, covariance
from nfjax.observe.quantity import SLOPE, Quantity


def push_forward(
    function: Callable[..., PyTree], primals: PyTree, tangents: PyTree
) -> tuple[PyTree, PyTree]:
    """jvp of trees with any leaves. Tangents have a first axis, and None where there is none."""
    moving, fixed = eqx.partition(primals, eqx.is_inexact_array)
    static: list[PyTree] = []

    def split(part: PyTree) -> tuple[PyTree, PyTree]:
        smooth, rest = eqx.partition(function(*eqx.combine(part, fixed)), eqx.is_inexact_array)
        arrays, other = eqx.partition(rest, eqx.is_array)
        static[:] = [other]
        return smooth, arrays

    smooth, slopes, arrays = jax.vmap(
        lambda one: jax.jvp(split, (moving,), (one,), has_aux=True), out_axes=(None, 0, None)
    )(tangents)
    return eqx.combine(smooth, arrays, static[0]), slopes


class TangentProcess(Process):
    """Each measure gains a twin named SLOPE + its name, with rows for each parameter in turn."""

    process: Process
    slopes: PyTree

    def lead(self, run: Run) -> int:
        return self.process.lead(run)

    def origin(self, state: PyTree) -> Array | None:
        return self.process.origin(state[0])

    def _apply(self, method: str, state: PyTree, *arguments: PyTree) -> tuple[PyTree, PyTree]:
        return push_forward(
            lambda process, now: getattr(process, method)(now, *arguments),
            (self.process, state[0]),
            (self.slopes, state[1]),
        )

    def start(self, stream: Stream) -> PyTree:
        return push_forward(lambda process: process.start(stream), (self.process,), (self.slopes,))

    def begin(self, state: PyTree) -> PyTree:
        return self._apply("begin", state)

    def step(self, state: PyTree, stream: Stream) -> PyTree:
        return self._apply("step", state, stream)

    def observe(self, state: PyTree, snapshots: int) -> Observation:
        seen, slopes = self._apply("observe", state, snapshots)
        values = seen.measures | {"displacement": jnp.where(seen.status == ALIVE, 0, jnp.nan)}
        twins = {
            SLOPE + name: jnp.concatenate(jnp.where(jnp.isnan(values[name]), jnp.nan, one))
            for name, one in (slopes.measures | {"displacement": slopes.position}).items()
        }
        return seen._replace(measures=seen.measures | twins)


def relative_keys(quantities: Sequence[Quantity]) -> set[str]:
    """Of the measures that count from their value at t = 0."""
    keys = {"displacement", *(one.key for one in quantities if one.relative)}
    return keys | {SLOPE + key for key in keys}


def paired_keys(key: str) -> tuple[str, str]:
    """Return the keys of the sum and the difference of a quantity and its slope."""
    suffix = "" if key == "displacement" else f"_of_{key}"
    return f"sum{suffix}", f"difference{suffix}"


def with_products(
    measures: Mapping[str, Values], quantities: Sequence[Quantity]
) -> dict[str, Values]:
    """The moments of a sum and a difference hold the mixed moments of their two terms."""
    found = dict(measures)
    for key in (one.key for one in quantities if one.smooth and one.variance):
        if (slope := measures.get(SLOPE + key)) is not None:
            xp = namespace(slope)
            value = xp.tile(measures[key], (1, slope.shape[1] // measures[key].shape[1], 1))
            slope = found[SLOPE + key] = xp.where(xp.isnan(value), np.nan, slope)
            found |= zip(paired_keys(key), (value + slope, value - slope), strict=True)
    return found


def _mixed_moment(
    value: Moments, slope: Moments, pairs: list[Moments | None]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariance of a value and its slope, with its standard error.

    They are NaN if an earlier release took the measure for a jump, and stored no sums of the two.
    """
    plus, minus = pairs
    if plus is None or minus is None:
        return np.full(slope.count.shape, np.nan), np.full(slope.count.shape, np.nan)
    mixed, error = covariance(value, slope, plus, minus)
    is_whole = plus.count == slope.count
    return np.where(is_whole, mixed, np.nan), np.where(is_whole, error, np.nan)


def slopes_of(quantity: Quantity, ensemble: Batch) -> Arrays:
    """By their results' names, over (time, row, parameter). NaN if any trial's is not finite."""
    moments, key = ensemble.moments, quantity.key
    value, slope = moments[key], moments[SLOPE + key]
    repeats = slope.count.shape[1] // (rows := value.count.shape[1])
    value, best = value.rows(np.tile(np.arange(rows), repeats)), ensemble.statistics(SLOPE + key)
    found = {f"{quantity.mean}_grad": best.mean, f"{quantity.mean}_grad_se": best.mean_se}
    if name := quantity.variance:
        mixed, error = best.variance, best.variance_se
        if isinstance(best, Moments):
            mixed, error = _mixed_moment(
                value, slope, [moments.get(pair) for pair in paired_keys(key)]
            )
        found |= {f"{name}_grad": 2 * mixed, f"{name}_grad_se": 2 * error}
    whole = slope.count == value.count
    return {
        name: by_parameter(np.where(whole, one, np.nan), repeats) for name, one in found.items()
    }


def by_parameter(values: np.ndarray, count: int) -> np.ndarray:
    return values.reshape(len(values), count, -1).swapaxes(1, 2)
