"""How much single neurons tell about where each trial was started."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from nfjax._core.devices import in_setup
from nfjax._core.errors import InputError
from nfjax._core.numerics import with_array_leaves
from nfjax.analysis.structure import survey
from nfjax.model.network import Model
from nfjax.model.parts import features_of, named, unsupported
from nfjax.observe.information import information
from nfjax.studies.comparison.reduced import predict_point
from nfjax.studies.job import Experiment
from nfjax.studies.kinds.kind import Study
from nfjax.studies.point import THEORY_NOTE, run_point
from nfjax.theory.motion.shape_noise import shape_variance
from nfjax.theory.prediction import FreePrediction, Prediction
from nfjax.theory.steady.profiles import Grid, sampled
from nfjax.theory.validity import is_uniform

PLACES = 20  # in each of a study's ranges
TURNABLE = named("""
    ring layer.smooth_rate layer.pointwise_rate layer.rate_form noise.white noise.multiplicative
    noise.tau noise.inside spikes
""")


def coding(study: Study) -> xr.Dataset:
    """From the final rates, and from as many trials drawn as the theory expects them."""
    experiment = (point := study.point()).experiment
    model, run = experiment.model, experiment.run
    coordinates, starts, turns = _places(model, run.trials, study.ranges)
    kept = replace(run, keep_fields=run.trials, record_every=run.duration, theory="off")
    data = run_point(
        replace(point, experiment=replace(experiment, run=kept)), False, study.progress
    )
    fields, grid = data["field"].values[:, -1].astype(float), Grid(model.domain)
    valid = np.isfinite(fields).all(axis=(1, 2))
    prediction = None if run.theory == "off" else predict_point(point)
    expected = None
    if isinstance(prediction, FreePrediction):
        expected = _expected_fields(experiment, prediction, starts)

    def rates_of(fields: np.ndarray, turn: np.ndarray) -> np.ndarray:
        fields = grid.shifted(fields, turn[:, None]) if turn.any() else fields
        with in_setup():
            layers = zip(with_array_leaves(model).layers, fields.swapaxes(0, 1), strict=False)
            return np.hstack([u if one.in_rate_form else sampled(one.rate, u) for one, u in layers])

    def at(turn: np.ndarray) -> xr.Dataset:
        rates = rates_of(fields, turn)
        found = information(rates[valid], coordinates[valid], run.seed)
        if expected is not None:
            drawn = information(rates_of(expected, turn), coordinates, run.seed)
            found |= {f"theory_{name}": one for name, one in drawn.items()}
        count = coordinates.max() + 1
        examples = {
            "activity": (("start", "x"), rates[:count, : grid.points]),
            "place": ("start", (starts + turn)[:count]),
        }
        return xr.Dataset(found | examples, {"start": np.arange(count), "x": data["x"].values})

    parts = [at(turn) for turn in turns]
    ranges = xr.DataArray(list(study.ranges), dims="range", name="range")
    lost = {name: data[name][-1].drop_vars("time") for name in ("trials_dead", "trials_diverged")}
    found = xr.concat(parts, ranges) if study.ranges else parts[0]
    return found.assign(lost).assign_attrs(notes=data.attrs["notes"] | _theory_notes(prediction))


def _theory_notes(prediction: Prediction | None) -> dict[str, str]:
    if prediction is None:
        return {}
    said = " ".join(prediction.notes)
    if not isinstance(prediction, FreePrediction):
        said = f"No theory, because {prediction.reason or 'the pattern is not free to shift'}."
    return {"theory": THEORY_NOTE + said} if said else {}


def _places(
    model: Model, trials: int, ranges: Mapping[str, float]
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Each trial's coordinate and its start, and for each range how far its field is turned.

    On a ring that is the same everywhere, one set of trials can stand for any places.
    """
    seeding = model.seeding
    if not ranges:
        if seeding is None or seeding.position is None or not 1 < seeding.count <= trials:
            raise InputError(
                "seeding",
                "information needs trials that start at several places",
                "Give seeding.count and seeding.spacing, and at least as many trials",
            )
        coordinates = np.arange(trials) % seeding.count
        starts = float(seeding.position) + float(seeding.spacing) * coordinates
        return coordinates, starts, [0 * starts]
    other = unsupported(features_of(model), TURNABLE)
    if other or not is_uniform(survey(model)):
        cause = "they need a ring that is the same everywhere, with all trials started alike"
        raise InputError(
            "ranges",
            f"{cause}, but {other or 'a gain or an input varies'}",
            "Start trials at their places with [seeding] instead",
        )
    if trials < PLACES:
        raise InputError("run.trials", f"each range has {PLACES} places", "Run as many trials")
    coordinates = np.arange(trials) % PLACES
    return coordinates, 0.0 * coordinates, [(coordinates + 1) * k / PLACES for k in ranges.values()]


def _expected_fields(
    experiment: Experiment, prediction: FreePrediction, starts: np.ndarray
) -> np.ndarray:
    """The steady pattern, deformed and diffused by the noise.

    Each point is drawn alone, which serves because the information is that of single neurons.
    """
    model, run, pattern = experiment.model, experiment.run, prediction.pattern
    grid, generator = Grid(model.domain), np.random.default_rng(run.seed)
    velocity, rate = np.nanmean(prediction.velocity), np.nanmean(prediction.variance_rate)
    moves = generator.normal(velocity * run.duration, np.sqrt(rate * run.duration), len(starts))
    profile = pattern.grid.resampled(pattern.state.profile[: len(model.layers)], grid.points)
    # The theory takes Euler steps. Heun's are nearly exact, as many shorter ones would be.
    parts = 64 if run.method == "heun" else 1
    shape_noise = shape_variance(prediction.motion, grid, run.dt / parts, run.steps * parts)
    mean, variance = (
        grid.shifted(np.repeat(one[None], len(starts), axis=0), (starts + moves)[:, None])
        for one in (profile, shape_noise)
    )
    return generator.normal(mean, np.sqrt(np.maximum(variance, 0)))
