"""How nfjax's cost grows with trials, grid and layers, and how its error falls with time."""

from dataclasses import replace
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
import peers
from cases import CASES
from sides import timed

import nfjax

# Of wandering-bump, in the limit of weak noise.
VARIANCE_RATE, DURATION = 0.00841787, 5
PATHS = ("edges", "modal", "grid")
# Starting and summarising a trial can cost as much as 40 steps, which would swamp a short one.
FEWEST_STEPS = 400


def _bump(x):
    return 1.93 * jnp.cos(x)


def _weak_cosine(x):
    return 0.05 * jnp.cos(x)


def chain(points, layers):
    """Bumps, each of which steers the next."""
    names = [f"layer{k}" for k in range(layers)]
    return nfjax.Model(
        nfjax.Ring(2 * np.pi, points),
        [nfjax.Layer(name, nfjax.Heaviside(0.5), _bump) for name in names],
        [nfjax.Connection(name, name, jnp.cos) for name in names]
        + [nfjax.Connection(a, b, _weak_cosine) for a, b in pairwise(names)],
        nfjax.Noise(0.1, jnp.cos),
    )


def _seconds(path, trials, points, layers, least):
    """For each trial-step. Steps are added until a run lasts `least` seconds."""
    model = chain(points, layers)
    run = nfjax.Run(dt=0.01, duration=0.1, record_every=1, trials=trials, path=path, theory="off")
    nfjax.simulate(model, run)
    run = replace(run, duration=FEWEST_STEPS * run.dt)
    while (elapsed := timed(lambda one=run: nfjax.simulate(model, one))) < least:
        run = replace(run, duration=run.dt * round(run.steps * min(1.5 * least / elapsed, 8)))
    return elapsed / (run.trials * run.steps)


def scaling(seconds):
    """By what grows and then by path: sizes, and trial-steps a second."""
    usual = {"trials": 4096, "points": 256, "layers": 1}
    sizes = {
        "trials": [16, 256, 4096, 65536],
        "points": [64, 256, 1024, 4096],
        "layers": [1, 2, 4, 8],
    }
    measured = {}

    def rate(path, **shape):
        if (key := (path, *shape.values())) not in measured:
            measured[key] = 1 / _seconds(path, **shape, least=seconds / 2)
        return measured[key]

    return {
        name: {path: [[one, rate(path, **usual | {name: one})] for one in some] for path in PATHS}
        for name, some in sizes.items()
    }


def error_against_time(seconds):
    """By side: seconds, and the variance's relative deviation from theory and standard error."""
    config = CASES["wandering-bump"].config({"run.duration": DURATION})
    exact, plain = VARIANCE_RATE * DURATION, peers.plain_jax(config, config.run.steps)
    batch, found = 64, {}

    def ours(trials):
        end = nfjax.simulate(config.model, replace(config.run, trials=trials)).isel(
            time=-1, track=0
        )
        return float(end["displacement_variance"]), float(end["displacement_variance_se"])

    def theirs(trials):
        values = np.concatenate([plain(seed, batch) for seed in range(trials // batch)])
        return float(values.var(ddof=1)), float(((values - values.mean()) ** 2).std() / trials**0.5)

    for name, estimate in (("nfjax", ours), ("plain JAX", theirs)):
        trials, rows = batch, found.setdefault(name, [])
        while not rows or rows[-1][0] < seconds:
            variance, error = estimate(trials)  # which also compiles
            elapsed = timed(lambda run=estimate, count=trials: run(count))
            rows.append([elapsed, abs(variance / exact - 1), error / exact])
            trials *= 4
    return found
