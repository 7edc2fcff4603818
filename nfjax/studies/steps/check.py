"""A run's estimate of its own step error, from a few trials at dt and dt/2 under the same noise.

They are run by the run's own compiled loop, in which dt and the count of summed steps are traced.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nfjax._core.devices import host_device
from nfjax._core.streams import seed_key
from nfjax.engine.ensemble.batches import Arrays, Batch
from nfjax.engine.ensemble.blocks import Layout
from nfjax.engine.ensemble.executors import LocalExecutor
from nfjax.engine.estimators.coupling import Coupled
from nfjax.engine.field_process import FieldProcess
from nfjax.engine.planner import make_plan
from nfjax.engine.process import Process
from nfjax.engine.settings import MAX_STEPS, Run
from nfjax.studies.job import Point
from nfjax.studies.steps import budget
from nfjax.studies.steps.findings import Finding, findings_of, step_note
from nfjax.studies.steps.rungs import Rung, compared_quantities, paired_readings, summing

CHECK_BRANCH = 4
MOST_RECORDS = 8
# The check of a run on other devices has the host to itself, for at most this long.
HOST_SECONDS = 2.0


class StepReport(NamedTuple):
    """What was checked, as a sentence, and the note if the error is notable."""

    summary: str
    note: str | None = None


def shares_loop(point: Point, layout: Layout) -> bool:
    """Return whether the check runs in the run's own loop. A GPU's has no traced counts."""
    run = point.experiment.run
    on_host = layout.kind == host_device().device_kind and host_device().platform == "cpu"
    return run.check_step and on_host and run.estimator != "splitting"


def checkable(process: Process, point: Point, layout: Layout) -> Process:
    """Return the process in the form whose compiled loop the check can use again."""
    return summing(process) if shares_loop(point, layout) else process


@dataclass(frozen=True)
class StepCheck:
    """One finished point, with what it takes to run it again."""

    point: Point
    ensemble: Batch
    process: Process  # as it was run
    layout: Layout
    prepare: Callable[[Point], Process]  # the same kind of process, for other settings
    copies: int = 1  # of each trial's state, as for derivatives

    def report(self, seconds: float) -> StepReport:
        """Run as much of the check as fits into about so many seconds."""
        run = self.point.experiment.run
        if not run.check_step:
            return StepReport("not checked, since run.check_step is false")
        if not seconds:
            return StepReport("checked at only some points of the sweep")
        if not compared_quantities(self.point):
            return StepReport("not checked, since nothing is measured")
        if 2 * max(run.steps, run.settle_steps) > MAX_STEPS:
            return StepReport("not checked, since half the step would be too many steps")
        if not self._shares_loop:
            seconds = min(seconds, HOST_SECONDS)
        effort = budget.effort_for(self.point, self._block, self.copies, seconds)
        if effort is None or not (effort.settles or self._can_lend_start):
            return StepReport("not checked, since settling again would take too long")

        # Half the step needs a longer history, and so another compiled loop. Twice the step does
        # not, and so that is tried first.
        if self.point.plan.structure.delays and effort.steps > 1:
            findings, summary = self._against_double(effort)
            if not any(finding.is_notable for finding in findings):
                return StepReport(summary)
        findings, summary = self._against_half(effort)
        return StepReport(summary, step_note(findings, self.point))

    @property
    def _shares_loop(self) -> bool:
        is_local = isinstance(self.point.campaign.executor, LocalExecutor)
        return is_local and shares_loop(self.point, self.layout)

    @property
    def _block(self) -> int:
        if self._shares_loop:
            return self.layout.block
        efficient = int(budget.EFFICIENT_STEP / budget.trial_step_seconds(self.point, self.copies))
        return min(max(efficient, budget.FEWEST_TRIALS), self.layout.block)

    @property
    def _is_noisy(self) -> bool:
        model = self.point.experiment.model
        has_noise = any(self.point.plan.structure.noises) or model.spikes is not None
        return has_noise or model.trials_differ_at_start

    @property
    def _can_lend_start(self) -> bool:
        """Return whether the run's settled state can also start the trials at another step."""
        own = self._own_process
        has_start = isinstance(own, FieldProcess) and own.first is not None
        return has_start and not self.point.plan.structure.delays

    @property
    def _own_process(self) -> Process:
        return self.process.process if isinstance(self.process, Coupled) else self.process

    def _shortened(self, steps: int, multiple: int = 1) -> Run:
        """Return the run for up to so many steps, with few records, each at a multiple of steps."""
        run = self.point.experiment.run
        unit = math.lcm(run.stride, multiple) if steps >= run.stride * multiple else multiple
        stride = unit * math.ceil(steps / (unit * MOST_RECORDS))
        steps = steps // multiple * multiple
        return run._bare(duration=steps * run.dt, record_every=stride * run.dt)

    def _at(self, run: Run, point: Point | None = None) -> Process:
        """Return the process under other settings, in the same wrapping as the run's own."""
        point = point or self.point
        process = self.prepare(replace(point, experiment=replace(point.experiment, run=run)))
        if isinstance(self.process, Coupled):
            return replace(self.process, process=process)
        return process

    def _against_half(self, effort: budget.Effort) -> tuple[list[Finding], str]:
        point = self.point
        run = self._shortened(effort.steps)
        halved = replace(run, dt=run.dt / 2)
        structure = point.plan.structure
        if structure.delays or structure.past:  # These two count steps.
            observers = point.experiment.observers
            own = make_plan([point.survey], point.experiment.track, [halved], observers).structure
            structure = replace(structure, delays=own.delays, past=own.past)
            point = replace(point, plan=replace(point.plan, structure=structure))
        finer = self._at(halved, point) if effort.settles else self._from_own_start(halved)
        rungs = [Rung(self.process, run, 2), Rung(finer, halved, 1)]
        return self._compared(rungs, effort, of_longer=True)

    def _from_own_start(self, run: Run) -> Process:
        # One step of settling keeps the set-up's compiled code.
        brief = replace(run, settle=min(run.settle, run.dt - run.noise_from))
        process = self._at(brief)
        first = self._own_process.first  # type: ignore[attr-defined]
        if isinstance(process, Coupled):
            return replace(process, process=replace(process.process, first=first))  # type: ignore[call-arg]
        return replace(process, first=first)  # type: ignore[call-arg]

    def _against_double(self, effort: budget.Effort) -> tuple[list[Finding], str]:
        run = self._shortened(effort.steps, multiple=2)
        dt = 2 * run.dt
        settle = math.ceil(run.settle_steps / 2) * dt
        doubled = replace(
            run, dt=dt, settle=settle, noise_from=-math.ceil(run.noise_steps / 2) * dt
        )
        rungs = [Rung(self._at(doubled), doubled, 2), Rung(self.process, run, 1)]
        return self._compared(rungs, effort, of_longer=False)

    def _compared(
        self, rungs: list[Rung], effort: budget.Effort, of_longer: bool
    ) -> tuple[list[Finding], str]:
        """Run blocks of paired trials until every statistic is judged, or the time is up.

        The run's own step is the longer of the two if `of_longer`, and otherwise the shorter.
        """
        run = self.point.experiment.run
        block = self._block
        watched = min(max(run.keep_fields, 1), block)
        loops = [rung.loop(block, host_device(), watched) for rung in rungs]
        quantities = compared_quantities(self.point)
        times = rungs[0].run.times
        # The numbers are spread over the run's, since they may choose a trial's start.
        count = block if self._is_noisy else 1
        trials = np.arange(count) * max(self.ensemble.trials // count, 1) % self.ensemble.trials
        trials = np.unique(trials)
        blocks: list[list[Arrays]] = []
        for number in range(effort.blocks):
            key = seed_key(run.seed, CHECK_BRANCH, number)
            blocks.append(paired_readings(loops, quantities, key, trials, slice(None)))
            findings = findings_of(
                self.point, self.ensemble, blocks, times, self._is_noisy, of_longer
            )
            if not any(finding.is_open for finding in findings):
                break
        count = len(trials) * len(blocks)
        other = "dt/2" if of_longer else "2 dt"
        summary = f"compared with {other} in {count:,} trial{'s' if count > 1 else ''}"
        return findings, f"{summary}, up to t = {times[-1]:g}"
