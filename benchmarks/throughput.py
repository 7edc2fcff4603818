"""Trial-steps per second of nfjax beside plain JAX, on the same grid and dt, in one run.

    python benchmarks/throughput.py [CASE ...] [--seconds 3] [--rounds 3]

nfjax is timed through `nfjax.simulate`, with its checks, tracking, records and statistics. Plain
JAX is timed at its best batch size. Neither time includes compilation. The two take turns, and
the best round of each counts, because other work on a machine only ever slows a run.
"""

import argparse
import time
from dataclasses import replace

import jax
import plain_jax

import nfjax

TARGETS = {"coupled-bumps": 100, "smooth-bumps": 8, "double-ring": 2.5, "one-item": 1.5}
BATCHES = (4, 8, 16, 32, 64, 128, 256, 512, 1024)
PLAIN_STEPS = 100


def timed(action):
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def plain_rate(simulate, batch, seconds):
    keys = jax.random.split(jax.random.key(0), batch)
    simulate(keys).block_until_ready()
    elapsed = calls = 0
    while elapsed < seconds:
        elapsed, calls = elapsed + timed(lambda: simulate(keys).block_until_ready()), calls + 1
    return calls * batch * PLAIN_STEPS / elapsed


def compare(name, seconds, rounds):
    config = nfjax.load_config(name)
    model, run, track = config.model, config.run, config.track
    plain = plain_jax.build(model, run.dt, PLAIN_STEPS, track.bumps)
    batches = [batch for batch in BATCHES if batch * model.domain.points < 2**21]
    batch = max(batches, key=lambda batch: plain_rate(plain, batch, seconds / 6))

    def ours():
        return run.trials * run.steps / timed(lambda: nfjax.simulate(model, run, track))

    run = replace(run, trials=max(run.trials // 8, 64), theory="off")
    for _ in range(2):  # size the ensemble to last `seconds`; each new size compiles once
        ours()
        run = replace(run, trials=max(int(ours() * seconds / run.steps), 64))
    ours()
    rates = [(ours(), plain_rate(plain, batch, seconds)) for _ in range(rounds)]
    return nfjax.plan(model, run, track).path, batch, *map(max, zip(*rates, strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(TARGETS))
    parser.add_argument("--seconds", type=float, default=3, help="length of one measurement")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}; rates in trial-steps/s\n")
    print("| case | path | nfjax | plain JAX | its batch | ratio | target |")
    print("|---|---|---|---|---|---|---|")
    for name in options.cases:
        path, batch, ours, plain = compare(name, options.seconds, options.rounds)
        cells = (name, path, f"{ours:,.0f}", f"{plain:,.0f}", batch, f"{ours / plain:.1f}")
        print("|", " | ".join(map(str, (*cells, TARGETS.get(name, "")))), "|", flush=True)


if __name__ == "__main__":
    main()
