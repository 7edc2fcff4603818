"""A study that halves the step and the grid's cells, with the same noise in every variant."""

from dataclasses import replace

import numpy as np
import xarray as xr

from nfjax._core.streams import seed_key
from nfjax.engine.ensemble.blocks import find_devices
from nfjax.engine.ensemble.runner import Progress
from nfjax.observe.paired import Estimate, estimates_of
from nfjax.observe.quantity import Quantity
from nfjax.studies.job import Experiment, Job, Point, make_job
from nfjax.studies.point import laid_out
from nfjax.studies.steps.rungs import Rung, concatenated, order_of, paired_readings

# How many times shorter each variant's step is.
STEPS = {"as given": 1, "dt/2": 2, "dt/4": 4}
EXTRAPOLATED = "dt -> 0"
FINER_GRID = "dx/2"
ENDS = [0, -1]


def refinements(experiment: Experiment) -> tuple[list[str], Job]:
    """Return the names and the job of the experiment as given and refined. Arrays fix the grid."""
    run = experiment.run._bare(theory="off")
    variants = {
        name: replace(experiment, run=replace(run, dt=run.dt / parts))
        for name, parts in STEPS.items()
    }
    if experiment.model.has_any_grid:
        model = replace(experiment.model, domain=experiment.model.domain.refined(2))
        variants[FINER_GRID] = replace(experiment, run=run, model=model)
    listed = list(variants.values())
    job = make_job(lambda at: listed[int(at["variant"])], {"variant": range(len(listed))})
    return list(variants), job


def convergence(names: list[str], job: Job, progress: Progress | None) -> xr.Dataset:
    """Return the final statistics over (variant, ...), and their changes from the first variant.

    The attribute `compared` names them. Profiles are left out, since their grids differ.
    """
    first = job.points[0]
    displacement, *others = first.experiment.quantities
    quantities = [displacement, *(other for other in others if other.observed and not other.dims)]
    blocks = _end_readings(names, job, quantities, progress)

    variants = [*STEPS, EXTRAPOLATED, *names[len(STEPS) :]]
    data = xr.Dataset(coords={"variant": variants, "track": list(first.experiment.tracks)})
    compared = []
    for quantity in quantities:
        for name, estimates in estimates_of(quantity, concatenated(blocks, quantity.key)).items():
            data.update(_statistic(name, estimates, quantity, first))
            compared.append(name)
    alive = [
        np.isfinite(values[-1]).sum(axis=-1) for values in concatenated(blocks, "displacement")
    ]
    alive.insert(len(STEPS), np.min(alive[: len(STEPS)], axis=0))
    data["trials_alive"] = ("variant", "track"), np.array(alive)
    return data.assign_attrs(compared=compared)


def _end_readings(
    names: list[str], job: Job, quantities: list[Quantity], progress: Progress | None
) -> list[list[dict[str, np.ndarray]]]:
    """Return the first and last records of each variant, for each block of trials."""
    run = job.points[0].experiment.run
    prepared = [laid_out(point, None, None) for point in job.points]
    block = min(layout.block for _, layout in prepared)
    device = find_devices(run.device)[0]
    loops = []
    for name, point, (process, _) in zip(names, job.points, prepared, strict=True):
        summed = max(STEPS.values()) // STEPS.get(name, 1)
        loops.append(Rung(process, point.experiment.run, summed).loop(block, device))

    blocks = []
    for start in range(0, run.trials, block):
        trials = np.arange(start, min(start + block, run.trials))
        blocks.append(paired_readings(loops, quantities, seed_key(run.seed), trials, ENDS))
        if progress:
            progress(len(trials) * job.trial_steps // run.trials)
    return blocks


def _extrapolated(longer: Estimate, shorter: Estimate, order: float) -> Estimate:
    """Return S, given that S(dt) = S + c dt^order at a step and at half of it (Richardson)."""
    return shorter.plus(shorter.minus(longer), 1 / (2**order - 1))


def _statistic(
    name: str, estimates: list[Estimate], quantity: Quantity, point: Point
) -> xr.Dataset:
    whole, half, quarter, *finer_grid = estimates
    order = order_of(quantity, point)
    limit = _extrapolated(half, quarter, order)
    # The longer steps give another limit. Their distance bounds what the extrapolation leaves out.
    doubt = np.abs(limit.value - _extrapolated(whole, half, order).value)

    columns: dict[str, list[np.ndarray]] = {"": [], "_se": [], "_change": [], "_change_se": []}
    for estimate in (whole, half, quarter, limit, *finer_grid):
        change = estimate.minus(whole)
        further = doubt if estimate is limit else 0
        columns[""].append(estimate.value)
        columns["_se"].append(np.hypot(estimate.error, further))
        columns["_change"].append(change.value)
        columns["_change_se"].append(np.hypot(change.error, further))

    data = xr.Dataset()
    for ending, rows in columns.items():
        values = np.array(rows)[:, -1]
        data[name + ending] = (
            (("variant", "track"), values) if quantity.dims else ("variant", values[:, 0])
        )
    return data
