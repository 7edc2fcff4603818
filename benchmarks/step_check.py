"""The time that the estimate of the step's error takes, beside that of the rest of its run.

python benchmarks/step_check.py [CONFIG ...]
"""

import argparse
import time
import warnings
from unittest.mock import patch

import nfjax
from nfjax.studies.steps.check import StepCheck

CONFIGS = ["wandering-bump", "selection", "coupled-fronts", "double-ring", "smooth-bumps"]


def seconds_for(name):
    """Return the time of a run without its check, and that of the check."""
    report = StepCheck.report
    checks = []

    def timed_report(check, allowance):
        started = time.perf_counter()
        result = report(check, allowance)
        checks.append(time.perf_counter() - started)
        return result

    started = time.perf_counter()
    with patch.object(StepCheck, "report", timed_report):
        nfjax.run_config(nfjax.load_config(name, {"run.theory": "off"}))
    return time.perf_counter() - started - sum(checks), sum(checks)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("configs", nargs="*", default=CONFIGS)
    warnings.simplefilter("ignore", RuntimeWarning)
    for name in parser.parse_args().configs:
        run, check = seconds_for(name)
        print(f"{name}: {run:.1f} s with compiling, and {check:.2f} s for the check", flush=True)


if __name__ == "__main__":
    main()
