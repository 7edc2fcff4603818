"""One model at several steps, each of which sums the noise of the shortest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import UInt32

from nfjax._core.stopping import Stop, StoppablePool
from nfjax._core.streams import PADDING
from nfjax.engine.autodiff.tangent import relative_keys
from nfjax.engine.ensemble.batches import Arrays
from nfjax.engine.ensemble.loop import Loop, joined
from nfjax.engine.estimators.coupling import Coupled, Gathering
from nfjax.engine.process import Process
from nfjax.engine.settings import Run
from nfjax.observe.quantity import Quantity
from nfjax.studies.job import Point

# Of a profile, so many evenly spaced points are compared.
MOST_ROWS = 32


def summing(process: Process, steps: int = 1) -> Coupled:
    """Return the process, with each step's noise summed from so many shorter steps.

    The count is traced, so all counts share one compiled loop. With 1 the trials are unchanged.
    """
    gathering = Gathering(np.asarray(steps, np.int32))
    if isinstance(process, Coupled):
        return replace(process, gathering=gathering)
    return Coupled(process, gathering, {})


@dataclass(frozen=True)
class Rung:
    """A model at one step, whose noise is that of `summed` of the shortest steps."""

    process: Process
    run: Run
    summed: int

    def loop(self, block: int, device: jax.Device, watched: int = 1) -> Loop:
        return Loop(summing(self.process, self.summed), self.run, block, device, watched)


def compared_quantities(point: Point) -> list[Quantity]:
    """Return the quantities of which results have a statistic."""
    return [quantity for quantity in point.experiment.quantities if quantity.mean]


def paired_readings(
    loops: Sequence[Loop],
    quantities: Sequence[Quantity],
    key: UInt32[np.ndarray, " 2"],
    trials: np.ndarray,
    records: slice | list[int],
) -> list[Arrays]:
    """Return each loop's readings of the same trials, over (record, row, trial)."""

    def readings_of(loop: Loop) -> Arrays:
        numbers = np.full(loop.block, PADDING)
        numbers[: len(trials)] = trials
        parts = jax.device_get(loop.observations(key, numbers, Stop()))
        readings = joined(parts, loop.counts, relative_keys(quantities))
        kept = {}
        for quantity in quantities:
            values = np.asarray(readings[quantity.key])[records]
            is_profile = "track" not in quantity.dims
            spacing = -(-values.shape[1] // MOST_ROWS) if is_profile else 1
            kept[quantity.key] = values[:, ::spacing, : len(trials)].copy()
        return kept

    with StoppablePool(len(loops)) as pool:
        futures = [pool.submit(readings_of, loop) for loop in loops]
    return [future.result() for future in futures]


def concatenated(blocks: Sequence[Sequence[Arrays]], key: str) -> list[np.ndarray]:
    """Return one quantity's readings in each loop, over all the blocks of trials."""
    by_loop = zip(*blocks, strict=True)
    return [np.concatenate([block[key] for block in own], axis=-1) for own in by_loop]


def order_of(quantity: Quantity, point: Point) -> float:
    """Return the power of dt with which the error in the quantity's statistics shrinks."""
    model = point.experiment.model
    run = point.experiment.run
    forms = point.plan.structure.noises
    noises = [noise for noise, form in zip(model.noises, forms, strict=True) if noise and form]
    for observer in point.experiment.observers:
        if quantity in observer.quantities and observer.observable._misses_crossings:
            # A rough path strays by about the root of dt between two steps.
            is_rough = any(noise.tau is None or noise.tau < run.dt for noise in noises)
            return 0.5 if is_rough or model.spikes else 1.0
    if run.equation == "phases":
        return 2.0
    varying = {"noise.multiplicative", "noise.local_envelope", "spikes"}
    is_additive = varying.isdisjoint(point.survey.features)
    is_heun = run.equation == "field" and (run.method == "heun" or model.stratonovich)
    return 2.0 if is_heun and is_additive else 1.0
