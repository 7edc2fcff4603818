"""Trial-steps a second of nfjax beside its peers, on the same grid and dt.

    python benchmarks/throughput.py [CASE ...] [--seconds 3] [--rounds 3]

As a command it compares with plain JAX only. The sides take turns, and the best round of each
counts, because other work on a machine only ever slows a run.
"""

import argparse
import math
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack

import sides
from cases import CASES
from tables import throughput_table

# Peers agree with nfjax if within this many combined standard errors.
AGREEING = 4
# Several processes share one GPU here.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
_held = {}  # in a side's own process


def _make(name, case):
    try:
        side = _held["side"] = sides.make_side(name, CASES[case])
    except NotImplementedError as reason:
        return {"skipped": str(reason)}
    return {"path": side.path, "batch": side.batch, "compile_seconds": side.compile_seconds}


def _lap(seconds):
    return _held["side"].lap(seconds)


def _finish():
    statistics, (host, device) = _held["side"].statistics(), sides.peak_megabytes()
    return {"statistics": statistics, "peak_megabytes": host, "device_peak_megabytes": device}


def worst_gap(first, second):
    """Between two sides' statistics, in combined standard errors. A missing one is infinite."""
    pairs = ((first[name], second[name]) for name in first)
    gaps = [abs(a - b) / math.hypot(a_se, b_se) for (a, a_se), (b, b_se) in pairs]
    return max(gaps) if all(map(math.isfinite, gaps)) else math.inf


def compare(case, peers, seconds, rounds):
    found, pools = {}, {}
    with ExitStack() as stack:
        for name in ("nfjax", *peers):
            pool = stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
            found[name] = pool.submit(_make, name, case).result()
            if "skipped" not in found[name]:
                pools[name], found[name]["laps"] = pool, []
        for _ in range(rounds):
            for name, pool in pools.items():
                found[name]["laps"].append(pool.submit(_lap, seconds).result())
        for name, pool in pools.items():
            found[name] |= pool.submit(_finish).result() | {"rate": max(found[name]["laps"])}
    for one in (found[name] for name in peers if name in pools):
        gap = worst_gap(found["nfjax"]["statistics"], one["statistics"])
        one |= {
            "ratio": found["nfjax"]["rate"] / one["rate"],
            "gap": gap,
            "agrees": gap <= AGREEING,
        }
    return {"target": CASES[case].target, "sides": found}


def add_options(parser, cases):
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES), default=cases)
    parser.add_argument("--seconds", type=float, default=3, help="length of one measurement")
    parser.add_argument("--rounds", type=int, default=3)


def read_options(parser):
    options = parser.parse_args()
    for name in set(options.cases) - CASES.keys():
        parser.error(f"there is no case '{name}'. Use one of: {', '.join(CASES)}")
    if not (options.seconds > 0 and options.rounds > 0):
        parser.error("--seconds and --rounds must be above 0")
    return options


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_options(parser, [name for name, case in CASES.items() if case.target])
    options = read_options(parser)
    found = {
        one: compare(one, ["plain JAX"], options.seconds, options.rounds) for one in options.cases
    }
    print(throughput_table(found))


if __name__ == "__main__":
    main()
