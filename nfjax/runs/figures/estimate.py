"""A rough forecast of how long figures take."""

from typing import NamedTuple

from nfjax.analysis.structure import survey
from nfjax.config.figure_files import FigureFile
from nfjax.config.load import experiment_at
from nfjax.engine.planner import Plan, make_plan
from nfjax.runs.figures.figure_data import points_of
from nfjax.studies.job import Experiment
from nfjax.studies.kinds import KINDS

# Seconds, on the two cores of docs/benchmarks.md.
_PER_STUDY = 3.0
_PER_PILOT = 15.0  # of the multilevel estimator, with its compiling
_PER_WEIGHT = 2.5e-11  # of a dense matrix, in one step


class Estimate(NamedTuple):
    setup_seconds: float
    stepping_seconds: float
    trial_steps: int


def estimate(figure: FigureFile) -> Estimate:
    setup, seconds, work = 0.0, 0.0, 0
    for study in figure.table.study.values():
        if study.kind == "closed-form":
            continue
        config = figure.config(study)
        changes = points_of(config, figure.cases(study))[1]
        kind, experiments = KINDS[study.kind], [experiment_at(config, one) for one in changes]
        probes = figure.realizations(study) * kind.probes(study.steps / (1 + figure.quick))
        setup += _PER_STUDY + kind.seconds * len(experiments)
        for one in experiments:
            seconds += probes * _seconds(one)
            work += round(probes * one.run.trials * (one.run.steps + one.run.settle_steps))
        if not kind.ensembles:
            continue
        setup += _PER_PILOT * sum(one.run.estimator == "multilevel" for one in experiments)
        steps = sum(one.run.trials * one.run.steps for one in experiments)
        model, run, track = experiments[0].model, experiments[0].run, experiments[0].track
        work += steps
        if run.trials == 1:
            continue
        plan = make_plan([survey(model)], track, [run])
        seconds += sum(_seconds(one, plan) for one in experiments)
    return Estimate(setup, seconds, work)


def _seconds(experiment: Experiment, plan: Plan | None = None) -> float:
    """Without a plan, it takes the grid path."""
    model, run = experiment.model, experiment.run
    steps = run.steps + run.settle_steps * bool(model.trials_differ_at_start or model.disorder)
    if plan is None:
        step = (
            3e-9 * len(model.layers) * model.domain.host.points + _PER_WEIGHT * model.dense_values
        )
        return run.trials * steps * step
    return run.trials * steps * plan.method.cost(model, plan.structure)
