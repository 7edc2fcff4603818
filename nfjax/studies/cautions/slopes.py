"""Why a derivative is NaN, or leaves something out."""

from collections.abc import Sequence

import numpy as np

from nfjax.engine.autodiff.tangent import by_parameter
from nfjax.engine.ensemble.batches import Batch
from nfjax.observe.quantity import SLOPE, Quantity


def missing_slopes(
    ensemble: Batch, quantities: Sequence[Quantity], names: Sequence[str]
) -> dict[str, str]:
    moments, notes, overflows = ensemble.moments, {}, np.zeros(len(names), int)
    for key in (one.key for one in quantities if one.smooth):
        finite = by_parameter(moments[SLOPE + key].count, len(names))
        overflows = np.maximum(
            overflows, (moments[key].count[..., None] - finite).max((0, 1), initial=0)
        )
    for name, lost in zip(names, overflows, strict=True):
        if lost:
            notes[f"slope.{name}"] = (
                f"The derivative by {name} is NaN, because it overflows in {lost:,} live trials. "
                "Nearby paths part too fast, as in chaos or under an unstable step. Shorten "
                "run.duration, lower run.dt, or compare the points of a sweep."
            )
    if jumping := [
        one.key for one in quantities if one.observed and not (one.smooth or one.optional)
    ]:
        notes["slope.jumps"] = (
            f"There is no derivative of {', '.join(jumping)}. A value that changes in jumps has "
            "none in a single trial. Take differences between runs that have the same seed, as in "
            "a sweep. A sigmoid in place of the jump helps only if many trials lie on its slope."
        )
    if np.any(ensemble.displacement.count[-1] < 2):
        notes["slope"] = (
            "Some derivatives are NaN, because a mean needs one live trial, and a variance two."
        )
    if "recall_mse" in moments and ensemble.displacement.count.shape[1] > 1:
        notes["slope.items"] = (
            "These derivatives follow each trial smoothly, so they leave out the jump in error "
            "where a trial turns from merging to repelling. Compare them with a sweep."
        )
    return notes
