"""The corrections that have changed trials, each with a test for the models that it touched.

Batches from before a correction are never mixed with later ones of such a model. A release that
changes any seed's numbers, by more than rounding, adds an entry here.
"""

from collections.abc import Callable

import numpy as np

from nfjax.engine.ensemble.angles import angles_among
from nfjax.model.signals import Signal
from nfjax.observe.circular import SECTORS, shows_seam
from nfjax.studies.job import Point
from nfjax.studies.steps.moved_edges import has_moved_edge


def _has_trace(point: Point) -> bool:
    return any(isinstance(one, Signal) for one in point.experiment.model.velocities)


def _has_extreme_unit(point: Point) -> bool:
    """Such a u met a floor on the edges path, the ceiling, or the range of float32."""
    size = np.abs(point.survey.samples.cued).max()
    return bool(size) and not 1e-7 < size < 1e7


def _could_stall(point: Point) -> bool:
    """So many roundings can add up to 0.1%."""
    return bool(point.plan.structure.undithered) and point.experiment.run.steps > 2**14


def _repeated_last_row(point: Point) -> bool:
    """The multilevel estimator's companions all took the last row of an initial array."""
    own_rows = "layer.own_initial" in point.survey.features
    return own_rows and point.experiment.run.estimator == "multilevel"


def _has_unresolved_noise(point: Point) -> bool:
    """Return whether noise inside a rate swings within a step, which its mean once hid."""
    return point.plan.structure.unresolved_draws > 0


def _averaged_across_seam(point: Point) -> bool:
    """Releases 0.1 took angles for ordinary numbers, which is wrong if trials straddle the seam.

    Only the stored trials can tell. Those that have replaced them carry this revision.
    """
    archive = point.campaign.archive
    angles = angles_among(point.experiment.quantities)
    if archive is None or not angles:
        return False
    for span in archive.spans():
        maker = archive.maker(*span)
        if maker and maker.revision == 3:
            return True
        for angle in angles:
            assert angle.period
            # Later releases keep the moments of each sector of the circle.
            if archive.moments(*span, SECTORS + angle.key):
                break
            if moments := archive.moments(*span, angle.key):
                straddles = shows_seam(moments.scaled(np.asarray(1 / angle.period)))
                if (straddles[0] if angle.unwrapped else straddles).any():
                    return True
    return False


def _miscounted_diverged(point: Point) -> bool:
    """Releases 0.1 forgot a diverged trial's events, and under splitting counted each copy of it.

    Only the stored trials can tell. Those that have replaced them carry this revision.
    """
    archive = point.campaign.archive
    has_events = any(quantity.optional for quantity in point.experiment.quantities)
    if archive is None or not has_events:
        return False
    for span in archive.spans():
        if not (maker := archive.maker(*span)):
            continue
        is_old = all(release.startswith("nfjax 0.1.") for release in maker.releases)
        if maker.revision == 3 or (is_old and archive.has_diverged(*span)):
            return True
    return False


def _shifted_fixed_places(point: Point) -> bool:
    """On a line, `centred` anywhere in a formula once moved the places that the rest of it read."""
    observers = point.experiment.observers
    is_mixed = any(observer.observable._mixes_frames for observer in observers)
    return is_mixed and point.experiment.model.domain.unbounded


CORRECTIONS: tuple[tuple[int, Callable[[Point], bool]], ...] = (
    (2, _has_trace),
    (2, _has_extreme_unit),
    (2, _could_stall),
    (3, has_moved_edge),
    (3, _has_unresolved_noise),
    (3, _repeated_last_row),
    (3, _averaged_across_seam),
    (3, _miscounted_diverged),
    (3, _shifted_fixed_places),
)


def revision_of(point: Point) -> int:
    return max((number for number, touched in CORRECTIONS if touched(point)), default=1)
