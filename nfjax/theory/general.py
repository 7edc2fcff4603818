"""The general route from a model to its prediction."""

from collections.abc import Iterable
from dataclasses import replace

import jax
import numpy as np

from nfjax.model.network import Model
from nfjax.model.structure import Survey, survey
from nfjax.numerics import with_array_leaves
from nfjax.observe.trackers import Bump, Tracker
from nfjax.theory import validity
from nfjax.theory.graph import steering
from nfjax.theory.heterogeneity import Heterogeneity, find_heterogeneity
from nfjax.theory.linear import Linearisation
from nfjax.theory.matrices import Irregularity, split_matrices
from nfjax.theory.motion import FreeMotion
from nfjax.theory.pattern import NoTheory, Pattern, Solution
from nfjax.theory.plane import plane_motion
from nfjax.theory.prediction import Prediction, declined, with_phases
from nfjax.theory.profiles import Grid, tracked_positions
from nfjax.theory.reduction import (
    against_amplitude,
    forcing_strength,
    layer_phases,
    receptors_of,
)
from nfjax.theory.response import Response, find_response
from nfjax.theory.steady import settling
from nfjax.theory.validity import check_autonomous, is_uniform

# Heterogeneity, as a share of the pattern's amplitude: above the first it earns a note, and above
# the second there is a theory only if it holds the pattern in place.
NOTABLE_FORCING, HOLDING_FORCING = 0.06, 0.15
# A held pattern must relax at least this fast, in units of 1/tau. Otherwise part of it is free.
SLOWEST_HOLD = 1e-3


def predict_pattern(checked: Survey, track: Tracker, phases: str) -> Prediction:
    prediction = declined(len(checked.model.layers), None)
    with jax.enable_x64(True):
        model, track = with_array_leaves((checked.model, track))
        try:
            check_autonomous(model)
            model, irregular = split_matrices(model)
            if irregular:
                model = with_array_leaves(model)
                checked = survey(model)
            validity.check_rates(model, checked.samples.cued)
            validity.check_local(model, checked.samples)
            response, heterogeneity, notes = _find_pattern(model, checked, track)
            pattern, dx = response.pattern, Grid(model.domain).dx
            solution = pattern.describe(response.linear)
            prediction = replace(prediction, solution=solution)
            _check_stable(pattern, response.linear, solution)
            notes += validity.noise_notes(pattern, dx) + validity.grid_notes(model, pattern)
            notes += _matrix_notes(response, irregular, heterogeneity) if irregular else []
        except NoTheory as obstacle:
            return replace(prediction, reason=str(obstacle))
        if heterogeneity is None:
            still = 0 * response.positions
            method = "linear fluctuations about a pattern held in place"
            return Prediction(still, still, method, None, tuple(notes), solution, response)
        matrices = irregular.series(response, receptors_of(response)) if irregular else None
        equation = layer_phases(response, heterogeneity, dx, matrices)
    motion = FreeMotion(response, equation, locked=False)
    prediction = replace(
        prediction, notes=tuple(notes), _response=response, _motion=motion, _irregular=irregular
    )
    if irregular and irregular.disorder and irregular.disorder.each_trial:
        reason = "each trial has its own weights, and so its own drift field"
        return replace(prediction, reason=reason)
    return with_phases(prediction, phases)


def _check_stable(pattern: Pattern, linear: Linearisation, solution: Solution) -> None:
    if pattern.model.locals or pattern.grid.on_torus:
        validity.check_neutral(pattern, linear)
    if not solution.stable:
        growth = solution.eigenvalues[0].real
        raise NoTheory(f"the steady pattern is unstable, with growth rate {growth:.3g}")


def predict_on_torus(checked: Survey, track: Bump) -> Prediction:
    prediction = declined((len(checked.model.layers), 2), None)
    with jax.enable_x64(True):
        model, start = with_array_leaves(checked.model), np.stack(checked.samples.cued)
        try:
            check_autonomous(model)
            if model.dense_layers or not is_uniform(checked):
                raise NoTheory("on a torus, gains, inputs and weights must be the same everywhere")
            validity.check_rates(model, checked.samples.cued)
            validity.check_local(model, checked.samples)
            for pattern in settling(model, steering([checked]), start, held=False):
                motion = plane_motion(pattern, track)
                if (solution := pattern.describe(motion.linear)).stable:
                    break
            prediction = replace(prediction, solution=solution)
            validity.check_heading(pattern, motion.linear)
            _check_stable(pattern, motion.linear, solution)
            notes = validity.noise_notes(pattern, pattern.grid.dx) + validity.grid_notes(
                model, pattern
            )
        except NoTheory as obstacle:
            return replace(prediction, reason=str(obstacle))
    tensors = motion.covariance_rate
    return replace(
        prediction,
        velocity=motion.velocity,
        variance_rate=np.diagonal(tensors, axis1=1, axis2=2),
        covariance_rate=tensors,
        method="two neutral modes a pattern",
        notes=tuple(notes),
        _plane=motion,
    )


def _matrix_notes(
    response: Response, irregular: Irregularity, heterogeneity: Heterogeneity | None
) -> list[str]:
    strength = against_amplitude(response, irregular.strength(response))
    size = f"irregular weights add inputs of {strength:.0%} of the pattern's amplitude"
    if heterogeneity is None or strength > HOLDING_FORCING:
        raise NoTheory(f"{size}, and the pattern is not one that they only nudge")
    return [f"Expect errors of a similar size: {size}."] if strength > NOTABLE_FORCING else []


def _find_pattern(
    model: Model, checked: Survey, track: Tracker
) -> tuple[Response, Heterogeneity | None, list[str]]:
    """The pattern of the uniform model if heterogeneity is weak, and else one that it holds."""
    links, start = steering([checked]), np.stack(checked.samples.cued)
    heterogeneity, free, strength, obstacle = None, None, np.inf, None
    try:
        heterogeneity = find_heterogeneity(model)
        uniform = settling(heterogeneity.removed_from(model), links, start, held=False)
        free = _first_stable((_centred(pattern, track) for pattern in uniform), track)
        strength = forcing_strength(free, heterogeneity)
    except NoTheory as error:
        if heterogeneity and not heterogeneity.present:
            raise
        obstacle = error
    size = f"gains or inputs that vary in space add up to {strength:.0%} of the pattern's amplitude"
    if strength > HOLDING_FORCING:
        try:
            held = _first_stable(settling(model, links, start, held=True), track)
        except NoTheory:
            raise obstacle or NoTheory(f"{size}, yet do not hold it still") from None
        if abs(held.linear.eigenvalues).min(initial=np.inf) < SLOWEST_HOLD * held.linear.rate:
            raise NoTheory(
                "gains or inputs are too strong to be a perturbation, yet leave a pattern free"
            )
        return held, None, ["Gains or inputs hold the pattern in place. Escapes are neglected."]
    assert free is not None
    notes = [f"Expect errors of a similar size: {size}."] if strength > NOTABLE_FORCING else []
    return free, heterogeneity, notes


def _first_stable(patterns: Iterable[Pattern], track: Tracker) -> Response:
    """Or the last, if none is stable."""
    for pattern in patterns:
        response = find_response(pattern, track)
        if response.linear.is_stable(pattern.neutral_modes):
            break
    return response


def _centred(pattern: Pattern, track: Tracker) -> Pattern:
    """Each module moved so that its first tracked layer is at x = 0, where phases start from."""
    positions = tracked_positions(pattern.model, track, pattern.state.profile)
    shifts = np.zeros(len(positions))
    for module in pattern.graph.modules:
        shifts[module] = -np.append(positions[module][np.isfinite(positions[module])], 0)[0]
    profile = pattern.grid.shifted(pattern.state.profile, shifts[list(pattern.model.hosts)])
    return replace(pattern, state=pattern.state._replace(profile=profile))
