"""What a drive adds to results: the true path, and the errors of path integration."""

import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from nfjax._core.compiling import once_jit
from nfjax._core.devices import in_setup
from nfjax._core.numerics import with_array_leaves
from nfjax.engine.ensemble.batches import Batch
from nfjax.engine.settings import Run
from nfjax.model.functions import Function, depends_on
from nfjax.model.signals import Signal, StepMean, by_steps
from nfjax.observe.circular import Estimate
from nfjax.studies.dataset import SERIES
from nfjax.studies.job import Experiment
from nfjax.theory.steady.profiles import sampled

STEPS_AT_ONCE = 2**14


@once_jit
def _trace_integral(trace: Signal, times: Float[Array, " times"]) -> Float[Array, " times"]:
    return StepMean(trace, 0.0).integral(0 * times, times)


def _integral(velocity: Function, run: Run) -> Float[np.ndarray, " times"]:
    """Exact for a trace, and else by the midpoint of every step."""
    records, found, total = run.record_steps, [np.zeros(1)], 0.0
    with in_setup():
        velocity = with_array_leaves(velocity)
        if isinstance(velocity, Signal):
            return np.asarray(_trace_integral(velocity, run.times))
        if not depends_on(velocity):
            return sampled(velocity, np.zeros(1)) * run.times
        velocity = by_steps(velocity, np.asarray(run.dt), np.asarray(run.dt / 2))
        for first in range(0, run.steps, STEPS_AT_ONCE):
            middles = (first + 0.5 + np.arange(STEPS_AT_ONCE)) * run.dt
            running = total + np.cumsum(sampled(velocity, middles)) * run.dt
            due = records[(records > first) & (records <= first + STEPS_AT_ONCE)]
            found, total = [*found, running[due - first - 1]], running[-1]
    return np.concatenate(found)


def path_variables(ensemble: Batch, experiment: Experiment) -> xr.Dataset:
    """The true path is the drive's integral, and the gain a slope of the mean against it."""
    moments, velocities = ensemble.statistics("displacement"), experiment.model.velocities
    path = np.stack([_integral(one, experiment.run) for one in velocities], axis=1)
    path = np.tile(path, len(experiment.tracks) // len(velocities))
    assert not isinstance(moments, Estimate)  # only angles have those
    mse, mse_se = moments.squared_error(path)
    found = {
        "true_path": path,
        "path_error_mean": moments.mean - path,
        "path_error_mean_se": moments.mean_se,
        "path_error_mse": mse,
        "path_error_mse_se": mse_se,
    }
    data, size = xr.Dataset({k: (SERIES, one) for k, one in found.items()}), (path**2).sum(axis=0)
    gain = (moments.mean * path).sum(axis=0) / np.where(size > 0, size, np.nan)
    return data.assign(path_gain=("track", gain))
