"""How much of a run its step check can repeat. All times come from the model of costs.

No clock is read, so the same run on the same machine always gets the same notes.
"""

import math
from typing import NamedTuple

import numpy as np

from nfjax.engine.ensemble.blocks import Layout
from nfjax.studies.job import Job, Point

# The check may take this share of a run, or these seconds if that is more. Both leave some room
# for a model that is slower than its cost says.
SHARE = 0.07
SECONDS = 0.3
# Costs are those of two cores, and a block runs on one. It also pays a little for each step.
CORES = 2
STEP_OVERHEAD = 5e-6
TAP_COST = 5e-10  # for each point and each age of a delayed connection
# Preparing a second process and comparing the readings take about this long, and so does a block.
POINT_OVERHEAD = 0.04
BLOCK_OVERHEAD = 0.01
# A block is worth its overhead once one of its steps takes this long.
EFFICIENT_STEP = 2e-4
FEWEST_TRIALS = 16
MOST_BLOCKS = 8


class Effort(NamedTuple):
    """What one check runs."""

    steps: int  # of the run's own, from t = 0
    blocks: int
    settles: bool  # whether the shorter step has time to settle by itself


def trial_step_seconds(point: Point, copies: int) -> float:
    """Return the time that one trial adds to a step of its block."""
    model = point.experiment.model
    structure = point.plan.structure
    taps = sum(delay.taps for _, delay in structure.delays)
    cost = point.plan.method.cost(model, structure) + TAP_COST * taps * model.domain.host.points
    return CORES * cost * point.work_per_step * copies


def step_seconds(point: Point, block: int, copies: int) -> float:
    """Return the time for one step of a block."""
    return STEP_OVERHEAD + block * trial_step_seconds(point, copies)


def allowances(job: Job) -> list[float]:
    """Return the seconds for each point's check. In a large sweep only some points get any."""
    costs = [point.cost * point.experiment.run.trials + POINT_OVERHEAD for point in job.points]
    total = max(SECONDS, SHARE * sum(costs))
    # Two runs of a point's trials, of which one has twice the steps, are all that it could use.
    wanted = min(SECONDS, POINT_OVERHEAD + 4 * max(costs))
    count = min(max(int(total / wanted), 2), len(costs))
    chosen = np.linspace(0, len(costs) - 1, count).round().astype(int).tolist()
    return [total / count if index in chosen else 0.0 for index in range(len(costs))]


def affordable_layout(point: Point, layout: Layout, copies: int) -> Layout:
    """Return the layout with blocks that the check can repeat whole, where that costs no speed."""
    run = point.experiment.run
    each = trial_step_seconds(point, copies)
    steps = run.steps + run.settle_steps
    seconds = max(SECONDS, SHARE * point.cost * run.trials * copies)
    wanted = max(seconds / (2 * steps), EFFICIENT_STEP) / each
    if run.block or wanted >= layout.block:
        return layout
    # Every worker gets equally many blocks, of whole vectors.
    largest = max(wanted // 16 * 16, FEWEST_TRIALS)
    rounds = math.ceil(run.trials / (largest * layout.workers))
    block = math.ceil(run.trials / (rounds * layout.workers * 16)) * 16
    return layout._replace(block=min(block, layout.block))


def effort_for(point: Point, block: int, copies: int, seconds: float) -> Effort | None:
    """Return what fits into the time, or None if the steps before t = 0 alone do not."""
    run = point.experiment.run
    model = point.experiment.model
    # The two steps run side by side, so the shorter one's two halves set the time.
    per_step = 2 * step_seconds(point, block, copies)
    own_lead = run.settle_steps if model.trials_differ_at_start else run.noise_steps
    shared_lead = 2 * step_seconds(point, 1, copies) * (run.settle_steps - own_lead)
    settles = shared_lead <= seconds / 3
    before = per_step * own_lead + (shared_lead if settles else 0)
    # Rather than check nothing, it uses the room that is left for a slower model.
    if before > 1.2 * seconds:
        return None
    left = max(seconds - before, seconds / 5)
    steps = min(max(int(left / per_step), 2), run.steps)
    blocks = int(left / (per_step * (own_lead + steps) + BLOCK_OVERHEAD))
    return Effort(steps, min(max(blocks, 1), MOST_BLOCKS), settles)
