"""The settings of a run, with time counted in whole steps."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nfjax._core.errors import InputError, check_choice
from nfjax._core.printing import Readable
from nfjax.analysis.time_courses import Clock
from nfjax.model.functions import as_count

MAX_STEPS = 2**31 - 1
MAX_RECORDS = 10**7


def choices() -> dict[str, tuple[str, ...]]:
    """Of the keys that take a word."""
    from nfjax.engine.methods import EQUATIONS, PATHS  # they take a Run

    return {
        "path": ("auto", *reversed(PATHS)),
        "precision": ("float32", "float64"),
        "equation": ("field", *EQUATIONS),
        "theory": ("layers", "single", "off"),
        "estimator": ("plain", "multilevel", "splitting"),
        "increments": ("normal", "signs"),
        "method": ("euler", "heun"),
        "device": ("auto", "cpu", "gpu"),
    }


@dataclass(frozen=True, kw_only=True, repr=False)
class Run(Readable):
    """How to simulate an ensemble: for how long, in what steps, and how many trials.

    Time runs from `-settle` to `duration`, and displacements are counted from time 0. All
    arguments are given by name. They are the keys of a config's `[run]` table.

    Args:
        dt: The time step.
        duration: The last time. Like all the times here, it must be a multiple of `dt`.
        record_every: The time between the records that results hold.
        trials: The number of independent trials. Four times as many halve a standard error.
        seed: Which random numbers to use. The same seed gives the same trials.
        settle: How long the model runs before time 0, so that its pattern can form.
        path: How the equation is computed. The default, "auto", takes the fastest of "edges",
            "modal" and "grid" that solves the model.
        precision: Either "float32" or "float64".
        equation: What is simulated. It is the whole "field", or the theory's equation for the
            "phases", which are the patterns' positions. Items also have "interfaces",
            "exact-interfaces", "centroids" and "collocated".
        theory: The theory that results hold beside the simulation. With "layers" each layer has
            its own position, with "single" coupled layers move as one, and "off" leaves it out.
        keep_paths: The number of trials whose own displacements and measures are kept.
        keep_fields: The number of trials whose whole fields are kept.
        bootstrap: If above 0, results gain a velocity and a variance rate that are fitted to the
            kept paths, with errors from this many resamples. All paths are then kept by default.
        target_se: Stop early once every final variance has a standard error below this share of
            itself.
        block: How many trials are stepped together. It changes the speed, and never a trial.
        workers: The number of threads. It too changes only the speed.
        device: One of "auto", "cpu" and "gpu".
        check_step: Whether to refuse a `dt` that looks unstable, and to estimate the error that
            `dt` causes in the results.
        noise_from: The time at which noise and spikes begin, from `-settle` to 0.
        estimator: How trials become statistics. It is "plain", "multilevel" for a smaller error
            at the same cost, or "splitting" for the probability of a rare event.
        increments: Either "normal", or "signs" to draw white noise as 1 or -1, which is faster.
        method: How a step is taken. It is "euler", or "heun", which takes up to twice as long and
            is second order in the drift. Both are true to the noise's calculus.

    Raises:
        InputError: If a setting is out of range, or a time is not a multiple of `dt`.

    Example:
        >>> import nfjax as nf
        >>> run = nf.Run(dt=0.05, duration=10, record_every=2.5, trials=1000)
        >>> run.steps, run.times.tolist()
        (200, [0.0, 2.5, 5.0, 7.5, 10.0])
    """

    dt: float
    duration: float
    record_every: float
    trials: int
    seed: int = 0
    settle: float = 0.0
    path: str = "auto"
    precision: str = "float32"
    equation: str = "field"
    theory: str = "layers"
    keep_paths: int = 0
    keep_fields: int = 0
    bootstrap: int = 0
    target_se: float | None = None
    block: int | None = None
    workers: int | None = None
    device: str = "auto"
    check_step: bool = True
    noise_from: float = 0.0
    estimator: str = "plain"
    increments: str = "normal"
    method: str = "euler"

    def __post_init__(self) -> None:
        for name in ("dt", "duration", "record_every", "settle"):
            value = getattr(self, name)
            finite = isinstance(value, numbers.Real) and math.isfinite(value)
            if not (finite and (value > 0 or (name == "settle" and value == 0))):
                least = "of at least 0" if name == "settle" else "above 0"
                raise InputError(f"run.{name}", f"it is {value!r}", f"Give a number {least}")
            object.__setattr__(self, name, float(value))
        self._count("trials", 1, 2**32 - 1)
        self._count("seed", 0, 2**63 - 1)
        if self.target_se is not None and not 0 < self.target_se < 1:
            raise InputError(
                "run.target_se", f"it is {self.target_se!r}", "Give a share, such as 0.01"
            )
        self._count("bootstrap", 0, 10_000)
        if self.bootstrap and not self.keep_paths:
            object.__setattr__(self, "keep_paths", self.trials)
        for name in ("keep_paths", "keep_fields"):
            self._count(name, 0, 2**32 - 1)
            object.__setattr__(self, name, min(getattr(self, name), self.trials))
        for name, most in (("block", 2**24), ("workers", 4096)):
            if getattr(self, name) is not None:
                self._count(name, 1, most)
        for name, allowed in choices().items():
            check_choice(getattr(self, name), allowed, f"run.{name}")
        if self.equation != "field" and self.keep_fields:
            raise InputError("run.keep_fields", "a reduced equation has no fields", "Set it to 0")
        start = self.noise_from
        if not (isinstance(start, numbers.Real) and -self.settle * (1 + 1e-9) <= start <= 0):
            cure = f"Give a time from -run.settle = {0 - self.settle:g} to 0, or raise run.settle"
            raise InputError("run.noise_from", f"it is {start!r}", cure)
        self._in_steps("settle"), self._in_steps("noise_from")
        if self.bootstrap and (self.bootstrap < 2 or self.steps // self.stride < 2):
            raise InputError(
                "run.bootstrap",
                "it needs at least 2 resamples and 2 recording intervals",
                "Use about 200, and lower run.record_every",
            )
        if (records := self.steps // self.stride) > MAX_RECORDS:
            raise InputError(
                "run.record_every",
                f"it asks for {records:,} records, and the limit is {MAX_RECORDS:,}",
                "Record less often: displacement is unwrapped at every step regardless",
            )

    def _count(self, name: str, least: int, most: int) -> None:
        object.__setattr__(self, name, as_count(getattr(self, name), f"run.{name}", least, most))

    def _in_steps(self, name: str) -> int:
        span = abs(getattr(self, name))
        ratio = span / self.dt
        if ratio > MAX_STEPS:
            raise InputError(
                f"run.{name}",
                f"it takes {ratio:.3g} steps, and the limit is {MAX_STEPS:,}",
                "Shorten it, or raise run.dt",
            )
        if abs(ratio - round(ratio)) > 1e-12 * ratio + 1e-9 or 0 < ratio < 0.5:
            nearest = max(round(ratio), 1) * self.dt
            raise InputError(
                f"run.{name}",
                f"{span:.12g} is not a multiple of the step run.dt = {self.dt:.12g}",
                f"Use a multiple, such as {nearest:.12g}, or a dt that divides it",
            )
        return round(ratio)

    def _bare(self, **changes: Any) -> "Run":
        """With these changes, for all its plain trials, and keeping only their moments."""
        return replace(
            self,
            keep_paths=0,
            keep_fields=0,
            bootstrap=0,
            target_se=None,
            estimator="plain",
            **changes,
        )

    def _clock(self, *, traced: bool = True) -> Clock:
        """With `traced` counts, runs of any length share their compiled set-up."""
        count = (lambda steps: np.asarray(steps, np.int32)) if traced else int
        return Clock(
            self.dt,
            count(self.steps),
            count(self.settle_steps) or None,
            count(self.noise_steps) or None,
        )

    @property
    def phases(self) -> str:
        """How the theory is to count phases, also if it is off."""
        return "single" if self.theory == "single" else "layers"

    @property
    def steps(self) -> int:
        return self._in_steps("duration")

    @property
    def stride(self) -> int:
        return min(self._in_steps("record_every"), self.steps)

    @property
    def settle_steps(self) -> int:
        return self._in_steps("settle")

    @property
    def noise_steps(self) -> int:
        """Those before t = 0."""
        return self._in_steps("noise_from")

    @property
    def record_steps(self) -> np.ndarray:
        """The last interval is shorter if `record_every` does not divide `duration`."""
        return np.append(np.arange(0, self.steps, self.stride), self.steps)

    @property
    def times(self) -> np.ndarray:
        """Rounded, so that 3 steps of 0.1 are found under the label 0.3."""
        times = np.round(self.record_steps * self.dt, 12 - math.ceil(math.log10(self.duration)))
        return np.append(times[:-1], self.duration)
