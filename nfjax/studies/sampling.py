"""Sampling the theory's phase equation, where it has no closed moments."""

import math

import numpy as np

from nfjax.engine.batches import Batch
from nfjax.engine.blocks import lay_out
from nfjax.engine.ensemble import run_ensemble
from nfjax.engine.phases import prepare_phases
from nfjax.engine.settings import Run
from nfjax.model.phases import PhaseEquation
from nfjax.observe.moments import Moments

# A nonlinear phase equation is sampled with ten times the run's trials, within these bounds, and
# with fewer if that is over budget. Its own seed makes its error independent of the simulation's.
THEORY_TRIALS, FEWEST_THEORY_TRIALS = (50_000, 1_000_000), 2_000
THEORY_TRIAL_STEPS, THEORY_SHARE_OF_RUN = 1.5e7, 0.1
THEORY_SEED = 7_000_000_001
# The step, in units of the fastest time scale of the phase equation.
PHASE_STEP = 0.15
PHASE_VALUES_PER_TRIAL = 32
# Fixed, so that all points of a sweep share one compiled loop.
PHASE_BLOCK = 2000


def phase_step(equation: PhaseEquation, run: Run) -> float:
    """The longest multiple of dt that resolves the phase equation and meets every record."""
    speed, noise = np.abs(equation.velocity).max(), np.diag(equation.covariance).max()
    rate = 0.0
    for force in equation.couplings + equation.pinnings:
        table, stiffness = np.asarray(force.table), force.stiffness
        wavenumber = stiffness / (np.ptp(table, axis=1).max() / 2 or 1)
        swept = speed if np.sum(force.argument) else np.ptp(np.asarray(equation.velocity))
        rate += stiffness + wavenumber * swept / 2 + wavenumber**2 * noise / 4
    interval = math.gcd(run.stride, run.steps)
    longest = interval if rate == 0 else int(np.clip(PHASE_STEP / rate / run.dt, 1, interval))
    return run.dt * next(count for count in range(longest, 0, -1) if interval % count == 0)


def sampled_phases(equation: PhaseEquation, first: np.ndarray, run: Run) -> Moments:
    """Of the displacements at the run's times."""
    dt, noisy = phase_step(equation, run), np.any(equation.covariance)
    budget = max(THEORY_TRIAL_STEPS, THEORY_SHARE_OF_RUN * run.trials * run.steps)
    wanted = np.clip(10 * run.trials, *THEORY_TRIALS)
    trials = np.clip(budget * dt / run.duration, FEWEST_THEORY_TRIALS, wanted)
    run = run._bare(
        dt=dt,
        record_every=run.stride * run.dt,
        trials=int(trials) if noisy else 2,
        seed=THEORY_SEED,
        settle=0,
        block=PHASE_BLOCK,
    )
    return run_phases(equation, first, run).displacement


def run_phases(equation: PhaseEquation, first: np.ndarray, run: Run) -> Batch:
    process = prepare_phases(equation, first, run.dt, run.precision)
    return run_ensemble(process, run, lay_out(run, PHASE_VALUES_PER_TRIAL))
