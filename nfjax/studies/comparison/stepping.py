"""Whether a run's time step takes the simulation away from the theory, which has none."""

import numpy as np

from nfjax.studies.job import Experiment
from nfjax.theory.motion.free import FreeMotion
from nfjax.theory.prediction import HeldPrediction, PlanePrediction, Prediction
from nfjax.theory.spectrum.ornstein import euler_variance, linear_moments
from nfjax.theory.spectrum.response import Response

NOTABLE = 0.03


def step_notes(prediction: Prediction, experiment: Experiment) -> list[str]:
    """Heun's method, which Stratonovich noise always takes, has no error of first order."""
    run = experiment.run
    if (
        isinstance(prediction, PlanePrediction)
        or run.equation != "field"
        or run.method == "heun"
        or experiment.model.stratonovich
    ):
        return []
    if isinstance(prediction, HeldPrediction):
        share = _in_fluctuations(prediction.response, experiment)
    else:
        response = (motion := prediction.free.motion).response
        stiffness = max((one.stiffness for one in motion.layers.pinnings), default=0)
        share = max(_in_travel(motion, run.dt), stiffness * run.dt / 2)
        if not response.pattern.travels:
            share = max(share, _in_fluctuations(response, experiment))
    if not share > NOTABLE:
        return []
    return [f"The time step changes the simulated motion by about {share:.0%}; lower run.dt."]


def _in_fluctuations(response: Response, experiment: Experiment) -> float:
    run, linear = experiment.run, (response.linear.matrix, response.noise, response.sensors)
    exact = np.diag(linear_moments(*linear, np.array([run.duration]))[1][0])
    stepped = euler_variance(*linear, run.dt, run.steps)
    # Noise that cannot move the pattern leaves only rounding in both.
    felt = exact > 1e-12 * run.duration * np.abs(response.sensors) ** 2 @ np.diag(response.noise)
    return float(np.abs(stepped[felt] / exact[felt] - 1).max(initial=0))


def _in_travel(motion: FreeMotion, dt: float) -> float:
    """Euler's method adds -dt u_tt / 2 to du/dt, which pushes and sharpens a moving pattern."""
    response, pattern = motion.response, motion.response.pattern
    if not pattern.travels:
        return 0.0
    profile, speeds = pattern.state.profile, pattern.state.speeds
    slope = pattern.grid.derivative(profile)
    added = -dt / 2 * speeds[:, None] ** 2 * pattern.grid.derivative(slope)
    adjoints = response.on_grid(motion.modes[0] @ response.adjoints)
    push = np.abs((adjoints * added).sum(axis=(1, 2))).max() / np.abs(speeds).max()
    # The variance goes as the inverse square of the pattern's slope.
    rows = np.flatnonzero(pattern.graph.patterned)
    growth = -(added * pattern.grid.derivative(slope))[rows].sum(axis=1) / (slope[rows] ** 2).sum(
        axis=1
    )
    return float(max(2 * push, 2 * np.abs(growth).max() / motion.shape_rate))
