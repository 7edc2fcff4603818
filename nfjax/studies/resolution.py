"""Whether the grid and the step are fine enough: quick signs, and a study that halves each."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from nfjax.engine.runner import Progress
from nfjax.model.rates import Heaviside
from nfjax.model.torus import Torus
from nfjax.studies.job import Experiment, Job, Point, make_job
from nfjax.studies.simulate import run_point
from nfjax.theory.profiles import Grid

# The longest step, as a share of tau. Euler's error in a decay rate is half of it.
LONG_STEP = 0.2
# A function is not resolved if the upper half of its harmonics reach this share of the largest.
UNRESOLVED = 0.05
FEWEST_CELLS = 6
# The share by which whole steps may change the length of a stimulus.
MISTIMED = 0.01


def coarseness(point: Point) -> dict[str, str]:
    """A sentence for each key that looks too coarse."""
    model, run, samples = point.experiment.model, point.experiment.run, point.survey.samples
    notes = {}
    if run.dt > LONG_STEP * (tau := min(float(row.tau) for row in model.rows)):
        notes["dt"] = f"run.dt is {run.dt / tau:.0%} of the shortest tau, which biases rates."
    for one in model.stimuli:
        first, last = float(one.start) / run.dt, min(float(one.end), run.duration) / run.dt
        steps = np.ceil(last - 1e-3) - np.ceil(first - 1e-3)
        if last > first and abs(steps / (last - first) - 1) > MISTIMED:
            notes[f"stimulus.{one.name}"] = (
                f"Stimulus '{one.name}' acts for {steps:.0f} whole steps, and not for "
                f"{last - first:.3g}."
            )
    if point.plan.path == "edges" or run.equation != "field":
        return notes
    grid = Grid(model.domain)
    spectra = {f"the kernel of connection {k}": one[0] for k, one in enumerate(samples.filters, 1)}
    spectra |= {
        f"the gain of connection {k}": grid.transform(one) for k, one in enumerate(samples.gains, 1)
    }
    for name, spectrum in spectra.items():
        upper: Any = slice(len(spectrum) // 2, None)
        if isinstance(torus := model.domain, Torus):
            upper = (torus.shape <= 4 * np.abs(torus.waves).T).any(axis=1)
        if np.abs(spectrum[upper]).max() > UNRESOLVED * np.abs(spectrum).max():
            notes[name] = f"The grid is coarse for {name}, which changes within a few cells."
    chord = np.pi / 4 if grid.on_torus else 1  # the mean one of a disc, over its width
    for layer, rate in zip(model.layers, samples.rates, strict=True):
        active = rate > (rate.min() + rate.max()) / 2
        bumps = (active & ~np.roll(active, 1)).sum()
        if bumps and not model.seeding and active.sum() < FEWEST_CELLS * bumps * chord:
            notes[layer.name] = (
                f"A bump in layer '{layer.name}' is under {FEWEST_CELLS} cells wide."
            )
        if isinstance(layer.rate, Heaviside) and layer.rate.pointwise:
            notes["pointwise"] = "A pointwise Heaviside pins patterns to the grid."
    return notes


def refinements(experiment: Experiment) -> tuple[list[str], Job]:
    """The experiment as given, and then with each halving. Matrices fix the grid."""
    run = experiment.run._bare(theory="off")
    given, model = replace(experiment, run=run), experiment.model
    variants = {"as given": given, "dt/2": replace(given, run=replace(run, dt=run.dt / 2))}
    if not model.dense_layers:
        finer = model.domain.refined(2)
        variants["dx/2"] = replace(given, model=replace(model, domain=finer))
    listed = list(variants.values())
    return list(variants), make_job(
        lambda at: listed[int(at["variant"])], {"variant": range(len(listed))}
    )


def convergence(names: list[str], job: Job, progress: Progress | None) -> xr.Dataset:
    """Final statistics over (variant, track), and their changes in combined standard errors."""
    wanted = [f"displacement_{name}{end}" for name in ("mean", "variance") for end in ("", "_se")]
    ends = [
        run_point(point, False, progress)[[*wanted, "trials_alive"]].isel(time=-1)
        for point in job.points
    ]
    data = xr.concat(ends, xr.Variable("variant", names))
    for name in wanted[::2]:
        value, error = data[name], data[f"{name}_se"]
        data[f"{name}_change"] = value - value.isel(variant=0, drop=True)
        data[f"{name}_change_se"] = np.hypot(error, error.isel(variant=0, drop=True))
    return data
