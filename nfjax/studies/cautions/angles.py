"""Angles whose statistics mean little, and formulas that depend on where a seam lies."""

from collections.abc import Mapping
from functools import partial

import jax
import numpy as np
from jaxtyping import Array

from nfjax._core.devices import host_device
from nfjax._core.notes import warn
from nfjax._core.numerics import is_traced
from nfjax.engine.ensemble.angles import DOUBTS, angles_among, cloud_of, doubts_of
from nfjax.engine.ensemble.batches import Batch
from nfjax.observe.circular import SECTORS
from nfjax.observe.quantity import SEAM, SLOPE, START_SEAM, Quantity, is_seam
from nfjax.studies.job import Experiment


def angle_note(key: str, doubts: np.ndarray, times: np.ndarray) -> str:
    """Return the note for an angle, or a watched seam, that is in doubt at some records."""
    when = _when(doubts, times)
    if not is_seam(key):
        return (
            f"'{key}' is an angle, and {when} its trials are spread round the circle or lie in "
            "opposite clumps, so its mean and variance say little. Measure its cosine and sine, or "
            "keep its paths."
        )
    name = key.removeprefix(SEAM).removeprefix(START_SEAM)
    return (
        f"'{name}' uses an angle as an ordinary number, and {when} the trials lie on both sides of "
        "that angle's seam, where it jumps by a turn. Its statistics may therefore be wrong. Use "
        "the cosine or sine, or a wrapped distance such as mod(position - place + L/2, L) - L/2."
    )


def doubtful_angles(ensemble: Batch, experiment: Experiment) -> dict[str, str]:
    """Return a note for each measure or event whose angles leave its statistics in doubt."""
    notes = {}
    times = experiment.run.times
    for angle in angles_among(experiment.quantities, ensemble.moments):
        cloud = cloud_of(ensemble, angle)
        doubts = np.asarray(doubts_of(cloud, angle))
        # The copies of splitting crowd toward the event, so their spread says nothing.
        if doubts.any() and (is_seam(angle.key) or "aim" not in ensemble.design):
            notes[f"angle.{angle.key}"] = angle_note(angle.key, doubts, times)
        if not is_seam(angle.key):
            notes |= _declined(ensemble, angle, np.asarray(cloud.circular), times)
    return notes


def warn_of_angles(means: Mapping[str, Array], times: np.ndarray) -> dict[str, Array]:
    """Warn of the doubts that a pure ensemble has left among its `means`, and return the rest."""

    def tell(key: str, doubts: np.ndarray) -> None:
        if np.any(doubts):
            warn(angle_note(key.removeprefix(DOUBTS), np.asarray(doubts), times))

    for key, doubts in means.items():
        if key.startswith(DOUBTS) and not is_traced(doubts):
            tell(key, np.asarray(doubts))
        elif key.startswith(DOUBTS) and host_device().platform == "cpu":  # callbacks need one
            jax.debug.callback(partial(tell, key), doubts)
    return {key: values for key, values in means.items() if not key.startswith(DOUBTS)}


def _declined(
    ensemble: Batch, angle: Quantity, circular: np.ndarray, times: np.ndarray
) -> dict[str, str]:
    """Return the reason for each of an angle's results that is NaN because of its seam."""
    key = angle.key
    reasons = {}
    if "aim" in ensemble.design:
        lost = circular & np.isnan(ensemble.statistics(key).mean)
        cure = 'splitting cannot weigh them. Use run.estimator = "plain", or measure its cosine'
        reasons["statistics are"] = lost, cure
    if angle.covariance:
        reasons["covariance is"] = circular, "it has no meaning. Measure its cosine and sine"
    if SECTORS + SLOPE + key in ensemble.moments:
        unknown = np.isnan(ensemble.statistics(SLOPE + key).mean).all(axis=1, keepdims=True)
        has_slopes = ensemble.moments[SLOPE + key].count.all(axis=1, keepdims=True)
        cure = "its period changes with a parameter. Measure it without that factor"
        reasons["derivatives are"] = circular & unknown & has_slopes, cure
    return {
        f"angle.{key}.{subject}": f"'{key}' is an angle whose trials reach round its seam "
        f"{_when(lost.any(axis=1), times)}. There its {subject} NaN, because {cure}."
        for subject, (lost, cure) in reasons.items()
        if lost.any()
    }


def _when(holds: np.ndarray, times: np.ndarray) -> str:
    records = np.flatnonzero(holds)
    first = f"t = {times[records[0]]:g}"
    return f"at {first}" if len(records) == 1 else f"at {len(records):,} records from {first}"
