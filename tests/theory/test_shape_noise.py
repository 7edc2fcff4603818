"""Rings of many bumps, which noise moves against each other."""

import numpy as np
import pytest

import nfjax as nf
from nfjax.theory.motion.shape_noise import shape_variance
from nfjax.theory.steady.profiles import Grid

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.mark.parametrize("colour", [{}, {"noise.tau": 5}])
@pytest.mark.slow
def test_the_variance_of_the_shape_is_that_of_trials_turned_back_to_their_start(colour):
    bumps, trials, steps = 7, 400, 300
    changes = {"N": 500, "M": bumps, "b": 0, "sigma": 0.4, "run.dt": 1} | colour
    times = {"run.duration": steps, "run.record_every": steps, "run.theory": "off"}
    kept = {"run.trials": trials, "run.keep_fields": trials, "run.keep_paths": trials}
    config = nf.load_config("multibump", changes | times | kept)
    data, grid = nf.run_config(config), Grid(config.model.domain)
    turned = grid.shifted(data["field"].values[:, -1], -data["displacement"].values[:, -1])
    motion = nf.predict(config.model, nf.Bump(bumps=bumps)).motion
    predicted = shape_variance(motion, grid, 1.0, steps)
    squares = ((turned - turned.mean(axis=0)) ** 2 / predicted).mean(axis=(1, 2))
    # 5% for the blur of the rate, which is of second order.
    allowed = 4 * squares.std() / np.sqrt(trials) + 0.05
    assert abs(squares.mean() - 1) < allowed
    # The bumps' moves show on their flanks, and leaving them out would fail that test.
    assert predicted.mean() / predicted.min() - 1 > 2 * allowed


@pytest.mark.slow
def test_a_long_chain_of_bumps_diffuses_as_the_continuum_does():
    """Without noise its bumps settle between the neurons, which would halve the diffusion."""
    changes = {"N": 2000, "M": 31, "b": 0, "run.duration": 500, "run.trials": 1000}
    data = nf.run_config(nf.load_config("multibump", changes)).isel(time=-1, track=0)
    gap = data["displacement_variance"] - data["theory_displacement_variance"]
    # 7% for the blur of the rate.
    allowed = 4 * data["displacement_variance_se"] + 0.07 * data["theory_displacement_variance"]
    assert abs(gap) < allowed
