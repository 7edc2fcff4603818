"""Processor time and peak memory of `nfjax run` at ten times the trials, the duration and the grid.

python benchmarks/scaling.py [CASE [TRIALS]]
"""

import os
import subprocess
import sys
import tempfile

import nfjax


def measure(case, changes):
    flags = [f"--set={key}={value}" for key, value in (changes | {"run.theory": "off"}).items()]
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, "-m", "nfjax", "run", case, "--out", folder, *flags]
        process = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"{' '.join(line)} failed")
        return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main():
    case = sys.argv[1] if len(sys.argv) > 1 else "double-ring"
    config = nfjax.load_config(case)
    usual = {
        "run.trials": int(sys.argv[2]) if len(sys.argv) > 2 else config.run.trials,
        "run.duration": config.run.duration,
        "domain.points": config.model.domain.points,
    }
    print("| ten times | processor seconds | peak MB |\n|---|---|---|")
    for key in ("nothing", *usual):
        seconds, memory = measure(case, usual | ({key: 10 * usual[key]} if key in usual else {}))
        print(f"| {key} | {seconds:.0f} | {memory:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
