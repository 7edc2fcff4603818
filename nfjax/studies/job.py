"""A job: experiments on a grid of parameter values, all checked and planned before any runs."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import jax
import numpy as np

from nfjax._core.errors import InputError, located
from nfjax.analysis.structure import Survey, survey, without_silent_noise
from nfjax.engine.ensemble.blocks import Demand, Layout, find_devices, most_trials_at_once
from nfjax.engine.ensemble.campaign import Campaign, share_of
from nfjax.engine.estimators.splitting import check_splitting
from nfjax.engine.method import Setup
from nfjax.engine.planner import Plan, make_plan
from nfjax.engine.run_checks import check_run
from nfjax.engine.settings import Run
from nfjax.model.network import Model
from nfjax.model.parts import features_of
from nfjax.observe.observable import Observable, Observer, bound, observer_of, rows_of
from nfjax.observe.offsets import Offsets
from nfjax.observe.quantity import Quantity, check_names, displacement
from nfjax.observe.trackers.tracker import Tracker

# A value that is only recorded weighs this much less, in a block's size, than one that is stepped.
RECORDED_SHARE = 2
MAX_SWEEP_POINTS = 10_000
MAX_RESULT_ROWS = 10**8
# Records times pairs of points. Each takes 40 bytes in every batch.
MAX_COVARIANCES = 2**23
RESERVED_AXES = ("time", "track", "trial", "field_trial", "example_time", "x", "wrt")

Axes = Mapping[str, Sequence[float]]


@dataclass(frozen=True)
class Experiment:
    model: Model
    run: Run
    track: Tracker
    observables: tuple[Observable, ...] = ()
    observers: tuple[Observer, ...] = ()  # once checked: of those, and of the stimuli

    @property
    def tracks(self) -> tuple[str, ...]:
        return self.track.labels(self.model)

    @property
    def quantities(self) -> tuple[Quantity, ...]:
        own = (one for observer in self.observers for one in observer.quantities)
        moved = displacement(self.tracks)
        if not self.track.has_positions:
            moved = Quantity(moved.key, moved.dims, relative=True)
        return moved, *self.track.quantities(self.model), *own

    def with_observers(self) -> "Experiment":
        tracks = self.tracks * self.track.has_positions
        wanted: list[Observable] = [Offsets("stimulus offsets")] * bool(
            self.model.stimuli and tracks
        )
        wanted += bound(self.observables, self.model, self.track)
        found = replace(
            self, observers=tuple(observer_of(one, self.model, self.track) for one in wanted)
        )
        check_names(found.quantities)
        return found


@dataclass(frozen=True)
class Point:
    """One checked and planned experiment, and where it lies in the sweep."""

    values: Mapping[str, float]
    experiment: Experiment
    survey: Survey
    plan: Plan
    campaign: Campaign = field(default_factory=Campaign)

    def setup(self, *, traced: bool = True) -> Setup:
        track, observers, run = (
            self.experiment.track,
            self.experiment.observers,
            self.experiment.run,
        )
        return Setup(track, observers, run._clock(traced=traced), self.plan.structure)

    @property
    def cost(self) -> float:
        """Rough seconds for one trial."""
        model, run = self.experiment.model, self.experiment.run
        steps = run.steps + (run.settle_steps if model.trials_differ_at_start else run.noise_steps)
        return steps * self.plan.method.cost(model, self.plan.structure) * self.work_per_step

    @property
    def work_per_step(self) -> int:
        """Return how many times a step takes the work that its method's cost counts."""
        structure = self.plan.structure
        stages = 2 if structure.heun and self.plan.method.has_fields else 1
        replays = 3 if "event.between_steps" in features_of(*self.experiment.observers) else 0
        return stages * (1 + structure.unresolved_draws) + replays

    def layout(
        self,
        copies: int = 1,
        bytes_for: Callable[[jax.Device, int], int] | None = None,
        **changes: int | None,
    ) -> Layout:
        """With `copies` of each trial's state, as for derivatives, and `changes` to the run."""
        first, end = share_of(self.experiment.run.trials, self.campaign.part or (1, 1))
        settings: dict[str, Any] = {"trials": end - first} | changes
        model, run = self.experiment.model, replace(self.experiment.run, **settings)
        values = self.plan.method.values(model, self.plan.structure)
        values = max(values, rows_of(self.experiment.observers) // RECORDED_SHARE)
        most = most_trials_at_once(model, run.precision)
        demand = Demand(
            values * copies, most and max(most // copies, 1), self.cost * copies, bytes_for
        )
        return self.campaign.executor.lay_out(run, demand)


@dataclass(frozen=True)
class Job:
    axes: Axes
    points: tuple[Point, ...]  # the last axis varies fastest

    @property
    def trial_steps(self) -> int:
        return sum(one.experiment.run.trials * one.experiment.run.steps for one in self.points)


def describe(values: Mapping[str, float | str]) -> str:
    shown = (one if isinstance(one, str) else f"{one:g}" for one in values.values())
    return ", ".join(map("{} = {}".format, values, shown))


def sweep_points(axes: Axes) -> list[dict[str, float]]:
    for name, values in axes.items():
        if name in RESERVED_AXES:
            raise InputError(
                f"sweep.{name}", "results use this name for a dimension", "Rename the parameter"
            )
        if not len(values) or len(set(values)) < len(values):
            raise InputError(
                f"sweep.{name}", "it is empty or repeats a value", "List each value once"
            )
    if (size := math.prod(map(len, axes.values()))) > MAX_SWEEP_POINTS:
        raise InputError(
            "sweep", f"it has {size:,} points", f"Use at most {MAX_SWEEP_POINTS:,} in one run"
        )
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def make_job(build: Callable[[Mapping[str, float]], Experiment], axes: Axes) -> Job:
    """Experiments with the same array shapes share a plan, and so share compiled code."""
    grid, experiments, surveys = sweep_points(axes), [], []
    alike = defaultdict(list)
    for index, values in enumerate(grid):
        with located(when=describe(values)):
            experiment = build(values)
            find_devices(experiment.run.device)
            _check_result_size(experiment, len(grid))
            surveys.append(survey(experiment.model))
            experiment.track.check(surveys[-1])
            experiment = replace(experiment, model=surveys[-1].model).with_observers()
            _check_result_size(experiment, len(grid))
            _check_axes(experiment, axes)
            check_run(surveys[-1], experiment.track, experiment.run, experiment.observers)
            if experiment.run.estimator == "splitting":
                check_splitting(experiment.run, experiment.observers, experiment.quantities)
        experiments.append(experiment)
        alike[_shape(experiments[-1], surveys[-1])].append(index)
    plans = {}
    for members in alike.values():
        runs = [experiments[index].run for index in members]
        checked = [surveys[index] for index in members]
        first = experiments[members[0]]
        plan = make_plan(checked, first.track, runs, first.observers)
        if plan.path == "grid":
            plan = replace(plan, structure=without_silent_noise(plan.structure, checked))
        plans.update(dict.fromkeys(members, plan))
    points = (Point(grid[i], experiments[i], surveys[i], plans[i]) for i in range(len(grid)))
    return Job(axes, tuple(points))


def _check_axes(experiment: Experiment, axes: Axes) -> None:
    model, taken = experiment.model, [dim for one in experiment.quantities for dim in one.dims]
    taken += ("layer", "axis") * (len(model.axes) > 1) + ("local",) * bool(model.locals)
    for name in set(axes) & set(taken):
        raise InputError(f"sweep.{name}", "these results use this name", "Rename the parameter")


def _check_result_size(experiment: Experiment, points: int) -> None:
    run = experiment.run
    records, rows = (
        run.steps // run.stride + 2,
        len(experiment.tracks) + rows_of(experiment.observers),
    )
    for one in (one for some in experiment.observers for one in some.quantities if one.covariance):
        if (pairs := records * math.prod(one.shape) ** 2) > MAX_COVARIANCES:
            cause = (
                f"records times pairs of points is {pairs:,}, and the limit is {MAX_COVARIANCES:,}"
            )
            raise InputError(
                f"measure.{one.key}.covariance", cause, "Record less often, or use fewer points"
            )
    if (size := records * rows * points) > MAX_RESULT_ROWS:
        raise InputError(
            "run.record_every",
            f"records times values times sweep points is {size:,}, and the limit is "
            f"{MAX_RESULT_ROWS:,}",
            "Record less often, or sweep fewer points",
        )


def _shape(experiment: Experiment, checked: Survey) -> Hashable:
    leaves, structure = jax.tree.flatten((experiment.model, experiment.track))
    shapes = [np.shape(leaf) for leaf in leaves if not callable(leaf)]
    kinds = tuple(form and form.kind for form in checked.noises)
    return structure, tuple(shapes), kinds, experiment.run.path, experiment.run.equation
