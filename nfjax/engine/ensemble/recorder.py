"""Reduces a block's observations to a batch, in float64."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from nfjax._core.compiling import loop_jit
from nfjax._core.numerics import Values, namespace
from nfjax.engine.autodiff.tangent import relative_keys, with_products
from nfjax.engine.ensemble.angles import moments_by_sector, starts_of
from nfjax.engine.ensemble.batches import Arrays, Batch, group
from nfjax.engine.ensemble.loop import FORGETFUL, Memory, Readings, readings
from nfjax.engine.ensemble.provenance import Maker
from nfjax.engine.process import DIVERGED, Observation
from nfjax.engine.settings import Run
from nfjax.observe.moments import Moments
from nfjax.observe.pairs import PAIRS, pair_moments
from nfjax.observe.quantity import Quantity, is_seam

MAX_EXAMPLE_FRAMES = 400
# On a CPU, NumPy reduces fewer values than this in less time than compiling would take.
FEW_VALUES = 2**24
WITH_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")


def example_records(run: Run) -> np.ndarray:
    """The records at which trial 0 is kept for a picture."""
    count = len(run.record_steps)
    return np.arange(0, count, -(-count // MAX_EXAMPLE_FRAMES))


def reduces_on(device: jax.Device, run: Run, quantities: tuple[Quantity, ...]) -> bool:
    """Tell whether the device reduces the run's observations itself, rather than NumPy."""
    rows = sum(math.prod(quantity.shape) for quantity in quantities)
    values = run.trials * len(run.record_steps) * rows
    return device.platform in WITH_FLOAT64 and (device.platform != "cpu" or values > FEW_VALUES)


class Reduced(NamedTuple):
    """All that is needed of some records. Only this much leaves the device."""

    statistics: dict[str, Values]  # by their names in a flat batch
    paths: Readings  # of the kept trials
    latest: dict[str, Values]  # every trial's last reading, of each quantity with a histogram


def reduce_records(
    seen: Observation,
    memory: Memory,
    real: Values,
    count: int,
    quantities: tuple[Quantity, ...],
    lasting: bool,
    kept: int,
) -> tuple[Reduced, Memory]:
    """Reduce `count` records of the `real` trials, and keep the first `kept` trials' paths."""
    seen = jax.tree.map(lambda one: one[:count], seen)
    found, status, memory = readings(seen, memory, relative_keys(quantities), lasting)
    xp = namespace(status)
    moments = {
        name: Moments.of(one, xp.isfinite(one) & real)
        for name, one in with_products(found, quantities).items()
    }
    for key in (one.key for one in quantities if one.covariance):
        moments[PAIRS + key] = pair_moments(xp.where(real, found[key], np.nan))
    if memory.starts is None:
        memory = memory._replace(starts=starts_of(found, quantities))
    moments |= moments_by_sector(found, memory.starts or {}, quantities, real)
    parts = {f"moments/{name}": xp.stack(one) for name, one in moments.items()}
    parts["diverged"] = ((status == DIVERGED) & real).sum(axis=-1)
    paths = {name: values[..., :kept] for name, values in found.items()}
    binned = [quantity.key for quantity in quantities if quantity.bins is not None]
    return Reduced(parts, paths, {key: found[key][-1] for key in binned}), memory


_reduce_on_device = loop_jit(reduce_records)


class Recorder:
    """For the `size` trials from `first`. It reduces `on_device`, or else with NumPy."""

    def __init__(
        self, run: Run, quantities: tuple[Quantity, ...], first: int, size: int, on_device: bool
    ) -> None:
        self.run, self.quantities, self.first, self.size = run, quantities, first, size
        self.paths, self.fields = (
            int(np.clip(one - first, 0, size)) for one in (run.keep_paths, run.keep_fields)
        )
        self.frames = example_records(run)[: None if first == 0 else 0]
        self.on_device, self.memory, self.record = on_device, FORGETFUL, 0
        self.parts = defaultdict[str, list[np.ndarray]](list)

    def add(self, seen: Observation, count: int, lasting: bool) -> None:
        run, binned = self.run, [one for one in self.quantities if one.bins is not None]
        last, real = (
            self.record + count == len(run.record_steps),
            np.arange(seen.status.shape[-1]) < self.size,
        )
        snapshots, seen = seen.snapshot, seen._replace(snapshot={})
        arguments = self.memory, real, count, self.quantities, lasting, self.paths
        if self.on_device:
            with jax.enable_x64(True):
                reduced, self.memory = _reduce_on_device(seen, *arguments)
        else:
            reduced, self.memory = reduce_records(jax.device_get(seen), *arguments)
        parts, paths = jax.device_get((reduced.statistics, reduced.paths))
        for name in (*seen.measures, "displacement"):
            if is_seam(name):
                continue
            parts[f"kept/path/{name}"] = paths[name].transpose(2, 0, 1).astype(run.precision)
        due = self.frames[(self.frames >= self.record) & (self.frames < self.record + count)]
        for name, values in snapshots.items():
            taken = (
                np.asarray(values)[:count]
                if self.fields or len(due)
                else np.empty((count, *values.shape[1:]), values.dtype)
            )
            # These are copies, since a view would keep the whole segment in memory.
            parts[f"kept/snapshot/{name}"] = taken.swapaxes(0, 1)[: self.fields].copy()
            parts[f"example/{name}"] = taken[due - self.record, 0]
        for one in binned if last else ():
            rows = np.asarray(reduced.latest[one.key])[:, : self.size]
            parts[f"histograms/{one.key}"] = np.array(
                [np.histogram(row, np.asarray(one.bins))[0] for row in rows]
            )
        for name, part in parts.items():
            self.parts[name].append(part)
        self.record += count

    def _arrays(self) -> Arrays:
        return {
            name: np.concatenate(some, axis=int(name.startswith(("moments/", "kept/"))))
            for name, some in self.parts.items()
        }

    def batch(self, maker: Maker) -> Batch:
        origins = np.asarray(self.memory.origins["displacement"]).T[: self.paths].copy()
        span = np.array([self.first, self.size])
        return replace(
            Batch.unflatten(self._arrays() | {"kept/path/origin": origins, "span": span}),
            maker=maker,
        )

    def flatten(self) -> Arrays:
        """All that it holds so far."""
        origins = {f"origins/{name}": np.asarray(one) for name, one in self.memory.origins.items()}
        for name, start in (self.memory.starts or {}).items():
            origins[f"starts/{name}"] = np.asarray(start)
        parts = {f"parts/{name}": one for name, one in self._arrays().items()}
        return (
            parts
            | origins
            | {"worst": np.asarray(self.memory.worst), "record": np.array(self.record)}
        )

    def restore(self, arrays: Arrays) -> None:
        self.parts.update({name: [one] for name, one in group(arrays, "parts/").items()})
        origins: Readings = dict(group(arrays, "origins/"))
        starts: Readings = dict(group(arrays, "starts/"))
        self.memory = Memory(arrays["worst"], origins, starts or None)
        self.record = int(arrays["record"])
