"""Wall time and peak memory of `nfjax run` at ten times the trials, the duration and the grid.

python benchmarks/scaling.py [CASE]
"""

import os
import subprocess
import sys
import tempfile
import time

import nfjax


def measure(case, changes):
    flags = [f"--set={key}={value}" for key, value in (changes | {"run.theory": "off"}).items()]
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        line = [sys.executable, "-m", "nfjax", "run", case, "--out", folder, *flags]
        process = subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"{' '.join(line)} failed")
        return time.perf_counter() - started, usage.ru_maxrss / 1024


def main():
    case = sys.argv[1] if len(sys.argv) > 1 else "double-ring"
    config = nfjax.load_config(case)
    usual = {
        "run.trials": config.run.trials,
        "run.duration": config.run.duration,
        "domain.points": config.model.domain.points,
    }
    print("| ten times | seconds | peak MB |\n|---|---|---|")
    for key in ("nothing", *usual):
        seconds, memory = measure(case, {key: 10 * usual[key]} if key in usual else {})
        print(f"| {key} | {seconds:.0f} | {memory:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
