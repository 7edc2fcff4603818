"""Estimators and starts that are listed by the trial's number, as an array's rows or as places.

A run's statistics are those of its own trials' starts. Whatever runs other numbers than these, or
takes neighbouring trials for a fair sample, must allow for that.
"""

import numpy as np
from jaxtyping import UInt32

from nfjax._core.errors import InputError
from nfjax.model.network import Model
from nfjax.studies.estimation.request import Request
from nfjax.studies.job import Point

SHUFFLING_BRANCH = 3
# Places are used unevenly if the last, unfinished round of them has this share of the trials.
UNEVEN = 0.01


def has_own_rows(model: Model) -> bool:
    """Return whether an initial array has a row for each trial."""
    return any(model.domain.by_trial(row.initial) for row in model.rows)


def count_places(model: Model) -> int:
    """Return the number of places that the trials take in turn."""
    seeding = model.seeding
    in_turn = seeding is not None and seeding.position is not None and seeding.spacing != 0
    return int(seeding.count) if seeding and in_turn else 1


def why_no_companions(request: Request) -> str | None:
    """Return why further trials would not start as the run's own do, if they would not."""
    model, run = request.point.experiment.model, request.point.experiment.run
    if has_own_rows(model):
        return "each trial has its own initial row, and there are none for the companions' trials"
    if not run.trials % (places := count_places(model)):
        return None
    if request.design:
        raise InputError(
            "run.trials",
            f"the stored multilevel trials need equally many at each of the {places:,} places",
            "Give a multiple of seeding.count",
        )
    return "run.trials is no multiple of seeding.count, so companions would take other places"


def count_shuffled(request: Request, group: int) -> int:
    """Return how many of the first trials splitting deals out at random among its groups.

    Sorted starts would make the groups unlike, and their scatter would then pass for an error.
    Stored trials keep their deal, so that no start is used twice.
    """
    model = request.point.experiment.model
    if request.design:
        return int(request.design.get("shuffled", 0))
    listed = has_own_rows(model) or group % count_places(model)
    return request.point.experiment.run.trials if listed else 0


def shuffled_numbers(seed: int, count: int) -> UInt32[np.ndarray, " count"]:
    """Return the numbers below `count`, in an order that the seed fixes."""
    generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[SHUFFLING_BRANCH]))
    return generator.permutation(count).astype(np.uint32)


def unused_starts(point: Point, finished: int) -> dict[str, str]:
    """Return a note if a run met its target before it had gone through its listed starts."""
    model, run = point.experiment.model, point.experiment.run
    uneven = finished % count_places(model) > UNEVEN * finished
    if not (run.target_se and finished < run.trials and (has_own_rows(model) or uneven)):
        return {}
    return {
        "unused starts": f"run.target_se ended the run after {finished:,} of {run.trials:,} "
        "trials, so only the first starts were used. If the starts are in some order, shuffle "
        "them or remove the target."
    }
