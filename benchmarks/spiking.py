"""The cost of a step with spikes, against one with input noise, on the double ring.

python benchmarks/spiking.py
"""

from sides import timed

import nfjax

ROUNDS = 4
SETTINGS = {"run.dt": 0.1, "run.duration": 100, "run.trials": 384, "run.theory": "off"}


def main():
    configs = {
        "input noise": nfjax.double_ring(600, 3, overrides=SETTINGS),
        "exact spikes": nfjax.double_ring(600, 3, fano=1, overrides=SETTINGS),
        "Gaussian spikes": nfjax.double_ring(
            600, 3, fano=1, overrides=SETTINGS | {"spikes.counts": "gaussian"}
        ),
    }
    rounds = [
        {name: timed(lambda one=one: nfjax.run_config(one)) for name, one in configs.items()}
        for _ in range(ROUNDS)
    ]
    best = {name: min(one[name] for one in rounds) for name in configs}
    for name, config in configs.items():
        each = best[name] / (config.run.trials * config.run.steps)
        print(f"{name}: {each * 1e6:.1f} µs a trial-step, {best[name] / best['input noise']:.2f}x")


if __name__ == "__main__":
    main()
