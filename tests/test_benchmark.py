"""The benchmark's plain-JAX peer must solve the same problem, or its ratios mean nothing."""

import jax
import numpy as np
import plain_jax
import pytest
from helpers import assert_agrees

import nfjax as nf


@pytest.mark.parametrize(
    ("name", "smaller"),
    [
        pytest.param("coupled-bumps", {"domain.points": 64}, marks=pytest.mark.slow),
        pytest.param("double-ring", {"N": 120, "run.settle": 0}, marks=pytest.mark.slow),
        ("one-item", {"domain.length": 28.8, "domain.points": 288}),
    ],
)
def test_plain_jax_gives_the_same_variance(name, smaller):
    trials, steps = 1500, 100
    dt = nf.load_config(name).run.dt
    config = nf.load_config(
        name, smaller | {"run.theory": "off", "run.trials": trials, "run.duration": steps * dt}
    )
    simulate = plain_jax.build(config.model, dt, steps, config.track.bumps)
    variance = np.var(simulate(jax.random.split(jax.random.key(0), trials))[:, 0], ddof=1)
    assert_agrees(nf.run_config(config), "variance", variance, variance * np.sqrt(2 / trials))
