"""A model's results and their slopes at given parameters, from simulation or from theory."""

from dataclasses import replace

import numpy as np

from nfjax._core.errors import InputError
from nfjax.engine.autodiff.tangent import slopes_of
from nfjax.studies.comparison.distraction import later_stimuli
from nfjax.studies.fitting.targets import Outcome
from nfjax.studies.gradients.stored_slopes import (
    check_theory_slopes,
    note_on,
    refusal,
    split_results,
    spoilt_quantities,
    with_continuous_measures,
)
from nfjax.studies.gradients.theory_slopes import theory_limits
from nfjax.studies.gradients.variation import Variation
from nfjax.studies.job import Experiment
from nfjax.studies.point import ensemble_of


def simulated_outcome(variation: Variation, vector: np.ndarray, seed: int) -> Outcome:
    """Each point is checked and planned anew, since a fit may go far from its start."""
    run = variation.run._bare(seed=seed)
    here = replace(variation, vector=vector, run=run).checked()
    # The search for jumps is made once, at the fit's start.
    point = with_continuous_measures(here.point, variation)
    jumping = set()
    notes = []
    for flaw, quantity, _ in spoilt_quantities(point, variation):
        if flaw.observable:
            jumping.add(quantity.key)
        elif flaw.is_noise:
            notes.append(note_on(flaw, variation))
        else:
            raise refusal(flaw, variation, "fit.parameters")
    ensemble = ensemble_of(point, None, None, here)[0]
    notes += [
        f"The slope of {name} misleads, because {flaw.cause}. Check the fit with a sweep."
        for flaw, name, _ in split_results(ensemble, point, variation)
    ]
    left_out = [
        f"'{flaw.observable}' cannot be fitted, because it has a jump that a parameter moves"
        for flaw in variation.examination.first
        if flaw.observable
    ]
    moments, values, slopes = ensemble.moments, {}, {}
    for one in point.experiment.quantities:
        if not one.smooth or one.key in jumping:
            continue
        found = slopes_of(one, ensemble)
        for statistic in ("mean", "variance"):
            if result := getattr(one, statistic):
                name = result.removeprefix("displacement_")
                values[name], slopes[name] = (
                    getattr(ensemble.statistics(one.key), statistic),
                    found[f"{result}_grad"],
                )
    displacement = moments["displacement"]
    alive = displacement.count[-1][displacement.count[0] > 0]
    lost = int(run.trials - alive.min(initial=run.trials))
    return Outcome(values, slopes, run.trials, lost, tuple(dict.fromkeys(notes)), tuple(left_out))


def predicted_outcome(variation: Variation, vector: np.ndarray) -> Outcome:
    """The mean and the variance are the long-time limits times t."""
    if later_stimuli(Experiment(variation.model_at(vector), variation.run, variation.track)):
        raise InputError(
            "fit.source",
            "the theory's long-time limits leave out stimuli after t = 0",
            'Use "simulation"',
        )
    check_theory_slopes(variation, "fit.parameters")
    limits, jacobian = theory_limits(variation, vector)
    if variation.track.layers:
        model = variation.surveys[0].model
        rows = list(
            map(variation.track.of_all_layers.labels(model).index, variation.track.labels(model))
        )
        limits, jacobian = limits[:, rows], jacobian[:, rows]
    times, values, slopes = variation.run.times[:, None], {}, {}
    for kind, names in enumerate((("velocity", "mean"), ("variance_rate", "variance"))):
        for name, factor in zip(names, (np.ones_like(times), times), strict=True):
            values[name], slopes[name] = limits[kind] * factor, jacobian[kind] * factor[..., None]
    return Outcome(values, slopes, np.inf)
