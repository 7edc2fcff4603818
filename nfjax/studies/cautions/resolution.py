"""Signs that the grid or the step is too coarse."""

import numpy as np
from jaxtyping import Bool

from nfjax._core.compiling import in_float64
from nfjax.analysis.time_courses import aliasing
from nfjax.model.domains.base import Domain
from nfjax.model.functions import depends_on
from nfjax.model.layer import Layer
from nfjax.model.noise import Noise
from nfjax.model.rates import Heaviside
from nfjax.model.signals import signals_in
from nfjax.studies.job import Point
from nfjax.theory.steady.profiles import Grid, sampled

# The longest step by run.method, as a share of tau. Each is then about 10% off in a decay rate.
LONG_STEP = {"euler": 0.2, "heun": 0.6}
# A function is not resolved if the upper half of its harmonics reach this share of the largest.
UNRESOLVED = 0.05
FEWEST_CELLS = 6
# The share by which whole steps may change the length of a stimulus.
MISTIMED = 0.01
# The same for the integral over time of an input or a drive.
ALIASED = 0.03
# The same for the noise's amplitude at an edge.
MISREAD = 0.1


def resolution(point: Point) -> dict[str, str]:
    found = coarseness(point) | _aliased(point)
    return {key: f"{note} `nfjax converge` measures the effect." for key, note in found.items()}


def _aliased(point: Point) -> dict[str, str]:
    model, run, axes = (
        point.experiment.model,
        point.experiment.run,
        len(point.experiment.model.axes),
    )
    shares = [
        (f"layer.{layer.name}.input", in_float64(aliasing, layer.input, model.domain, run._clock()))
        for layer, timed in zip(model.layers, point.plan.structure.timed_inputs, strict=True)
        if timed and depends_on(layer.input, axes, of=axes + 1) and not signals_in(layer.input)
    ]
    shares += [
        ("drive.velocity", in_float64(aliasing, one, None, run._clock()))
        for one in model.velocities
        if not signals_in(one) and depends_on(one)
    ]
    return {
        key: f"{key} changes within a step, so the steps miss its integral by {float(share):.0%}."
        for key, share in shares
        if share > ALIASED
    }


def coarseness(point: Point) -> dict[str, str]:
    """A sentence for each key that looks too coarse."""
    model, run, samples = point.experiment.model, point.experiment.run, point.survey.samples
    notes = {}
    if run.dt > LONG_STEP[run.method] * (tau := min(float(row.tau) for row in model.rows)):
        notes["dt"] = f"run.dt is {run.dt / tau:.0%} of the shortest tau, which biases rates."
    for one in model.stimuli:
        first, last = float(one.start) / run.dt, min(float(one.end), run.duration) / run.dt
        steps = np.ceil(last - 1e-3) - np.ceil(first - 1e-3)
        if last > first and abs(steps / (last - first) - 1) > MISTIMED:
            notes[f"stimulus.{one.name}"] = (
                f"Stimulus '{one.name}' acts for {steps:.0f} whole steps, and not for "
                f"{last - first:.3g}."
            )
    if point.plan.path == "edges" or not point.plan.method.has_fields:
        return notes
    grid = Grid(model.domain)
    spectra = {f"the kernel of connection {k}": one[0] for k, one in enumerate(samples.filters, 1)}
    spectra |= {
        f"the gain of connection {k}": grid.transform(one) for k, one in enumerate(samples.gains, 1)
    }
    for name, spectrum in spectra.items():
        upper = _upper_half(model.domain, len(spectrum))
        if np.abs(spectrum[upper]).max() > UNRESOLVED * np.abs(spectrum).max():
            notes[name] = f"The grid is coarse for {name}, which changes within a few cells."
    chord = (
        np.pi / 4 if model.domain.dimensions > 1 else 1
    )  # the mean one of a disc, over its width
    for layer, rate in zip(model.layers, samples.rates, strict=True):
        active = rate > (rate.min() + rate.max()) / 2
        bumps = (active & ~np.roll(active, 1)).sum()
        if bumps and not model.seeding and active.sum() < FEWEST_CELLS * bumps * chord:
            notes[layer.name] = (
                f"A bump in layer '{layer.name}' is under {FEWEST_CELLS} cells wide."
            )
        if isinstance(layer.rate, Heaviside) and layer.rate.pointwise:
            notes["pointwise"] = "A pointwise Heaviside pins patterns to the grid."
    for layer, noise, u in zip(model.layers, model.noises, samples.cued, strict=False):
        if noise and (share := _amplitude_error(layer, noise, u)) > MISREAD:
            notes[f"amplitude.{layer.name}"] = (
                f"The grid is coarse for the noise of layer '{layer.name}'. Its amplitude changes "
                f"within a cell, so an edge feels one that is up to {share:.0%} off."
            )
    return notes


def _amplitude_error(layer: Layer, noise: Noise, u: np.ndarray) -> float:
    """An edge between two points feels a blend of their amplitudes, and not the threshold's own."""
    if not isinstance(layer.rate, Heaviside) or not callable(noise.amplitude):
        return 0.0
    threshold = float(layer.rate.threshold)
    step = np.max(np.abs(np.diff(u))[np.diff(u > threshold)], initial=0)
    along = np.linspace(0, 1, 33)
    below, above = (sampled(noise.amplitude, threshold + step * one) for one in (-along, 1 - along))
    felt = (1 - along) * below + along * above
    return float(np.abs(felt / felt[0] - 1).max()) if felt[0] else 0.0


def _upper_half(domain: Domain, harmonics: int) -> Bool[np.ndarray, " harmonics"]:
    if domain.dimensions == 1:
        return np.arange(harmonics) >= harmonics // 2
    waves, sides = domain.host.waves, domain.sides
    return np.any([4 * abs(k) >= one.points for k, one in zip(waves, sides, strict=True)], axis=0)
