"""Processor time and memory of reverse mode, against the same pure function run forward.

python benchmarks/gradients.py [--path modal] [--trials 1000] [--steps 10000]
"""

import argparse
import resource
import time

import jax
import jax.numpy as jnp

import nfjax

POINTS, DT = 640, 0.01
PARAMETERS = {"theta": 0.5, "eps": 0.1, "strength": 1.0}


def build(p):
    return nfjax.Model(
        nfjax.Ring(2 * jnp.pi, POINTS),
        [nfjax.Layer("a", nfjax.Sigmoid(p["theta"], 20), lambda x: 1.93 * jnp.cos(x))],
        [nfjax.Connection("a", "a", lambda x: p["strength"] * jnp.cos(x))],
        nfjax.Noise(p["eps"], lambda x: jnp.pi * jnp.cos(x)),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--path", default="modal")
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--steps", type=int, default=10_000)
    options = parser.parse_args()
    duration = options.steps * DT
    run = nfjax.Run(
        dt=DT, duration=duration, record_every=1, trials=options.trials, path=options.path
    )
    ensemble = nfjax.make_ensemble(build, run, at=PARAMETERS)

    def loss(parameters):
        return ensemble(parameters).variance[-1, 0]

    seconds = []
    for function in (loss, jax.grad(loss)):
        compiled = jax.jit(function).lower(PARAMETERS).compile()
        started = time.process_time()
        print(jax.device_get(compiled(PARAMETERS)))
        seconds.append(time.process_time() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{options.path}: forward {seconds[0]:.1f} s, gradient {seconds[1]:.1f} s, ", end="")
    print(f"ratio {seconds[1] / seconds[0]:.1f}; peak memory {peak:,.0f} MB")


if __name__ == "__main__":
    main()
