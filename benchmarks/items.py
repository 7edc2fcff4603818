"""Items: the interface equations' speed, and a coarse field against the paper's fine one.

python benchmarks/items.py [--trials 1e6] [--seconds 3]
"""

import argparse
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import peers
from sides import STEPS, Repeated, timed

import nfjax
from nfjax.theory.papers import items as paper

PAPER_GRID = {"domain.points": 72000, "layer.a.rate.pointwise": True}
COARSE_GRID = {"connection.1.averaged": True}
SETTLING_STEPS = 1000


def half_width_errors(strength):
    """Each bump starts 10% too narrow and then 10% too wide, without noise. The worse counts."""
    exact, errors = paper.bump(0.25, strength)["half_width"], []
    for start in (0.9, 1.1):
        changes = {"A": strength, "h": start * exact, "eps": 0}
        fine = peers.equation_of(nfjax.load_config("one-item", changes | PAPER_GRID), jnp)
        settled = peers.plain_trial(fine, 0.1, SETTLING_STEPS, jax.random.key(0))
        plain = float(fine.firing(settled)[0].sum()) * fine.cell / 2
        coarse = nfjax.load_config("one-item", changes | COARSE_GRID).model
        coarse = replace(coarse, items=[nfjax.Item("a", 0, profile=0)])
        span = 0.1 * SETTLING_STEPS
        run = nfjax.Run(dt=0.1, duration=span, record_every=span, trials=1, theory="off")
        ours = nfjax.simulate(coarse, run)["half_width_mean"][-1, 0].item()
        errors.append([ours / exact - 1, plain / exact - 1])
    return np.abs(errors).max(axis=0)


def field_rates(seconds):
    config = nfjax.load_config("recall", {"run.equation": "field", "run.theory": "off", "A": 2})
    run = replace(config.run, trials=96, duration=50)
    simulate = peers.plain_jax(nfjax.load_config("one-item", PAPER_GRID), STEPS)
    plain = Repeated(simulate, (2, 4, 8, 16), gradient=False)

    def ours():
        return run.trials * run.steps / timed(lambda: nfjax.simulate(config.model, run))

    ours()
    return np.max([(ours(), plain.lap(seconds)) for _ in range(3)], axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=float, default=1e6)
    parser.add_argument("--seconds", type=float, default=3)
    options = parser.parse_args()
    config = nfjax.load_config("recall", {"run.trials": options.trials})
    seconds = timed(lambda: nfjax.run_config(config))
    print(f"{config.run.trials:,} two-item interface trials, with compiling: {seconds:.0f} s")
    ours, plain = field_rates(options.seconds)
    print(f"Field: {ours:,.0f} trial-steps/s; plain JAX {plain:,.0f}; ratio {ours / plain:.1f}")
    for strength in (1, 2):
        ours, plain = half_width_errors(strength)
        print(f"Half-width error at A = {strength}: nfjax {ours:.3%}, plain JAX {plain:.3%}")


if __name__ == "__main__":
    main()
