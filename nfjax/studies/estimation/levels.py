"""From a pilot's design to the multilevel estimator, and what it has gained."""

from dataclasses import replace
from itertools import zip_longest

import numpy as np

from nfjax.engine.ensemble.batches import Batch, group
from nfjax.engine.estimators.multilevel import Level, Member, Multilevel
from nfjax.studies.estimation.companions import Companion, Family
from nfjax.studies.estimation.listed_starts import why_no_companions
from nfjax.studies.estimation.pilot import design_of, nearest_rows
from nfjax.studies.estimation.request import Prepared, Request
from nfjax.studies.job import Point

FEWEST_TRIALS = 32
# A block holds all its records at once, and at most this many values of them.
MOST_RECORDED = 2**23
BATCH_SECONDS = 60
# The standard errors are rough if about this few trials carry them.
FEW_CARRIERS = 5


def multilevel(request: Request) -> Prepared:
    point = request.point
    family = Family(request)
    design = _obstacle(request) or why_no_companions(request) or request.design or design_of(family)
    if isinstance(design, str):
        return Prepared(
            request.process, request.layout, None, lambda _: f"Plain trials, because {design}."
        )
    chain, shares = [family.itself, *map(Companion.parse, design["companions"])], design["shares"]
    pairs = list(zip_longest(chain, chain[1:]))
    costs = shares * [
        family.cost(one) + (family.cost(other, one) if other else 0) for one, other in pairs
    ]
    run, rows = point.experiment.run, sum(one[0].size for one in group(design, "0/").values())
    most = max(MOST_RECORDED // rows, 1)
    block = min(request.layout.block, most, max(int(BATCH_SECONDS / costs[1:].sum()), 16))

    def member(number: int, leader: Companion | None, alone: bool = False) -> Member:
        one = chain[number]
        process = family.process(one, leader, alone=alone)
        return Member(process, family.built(one)[0].experiment.run, nearest_rows(family, one))

    def level(number: int) -> Level:
        last, share, above = (
            number + 1 == len(chain),
            int(shares[number]),
            family.built(chain[number])[0],
        )
        copies = 1 + len(request.variation.vector) if request.variation else 1
        widest = min(
            replace(above, campaign=point.campaign)
            .layout(copies, trials=2**31, workers=1, block=None)
            .block,
            most,
        )
        rounds = -(-share * block // widest)
        return Level(
            member(number, None, last) if number else None,
            None if last else member(number + 1, chain[number]),
            share,
            min(-(-share * block // rounds // 16) * 16, widest),
        )

    def describe(ensemble: Batch) -> str:
        counts = (
            f"{ensemble.trials * int(n):,} of {one.described(run.dt)}"
            for one, n in zip(chain[1:], shares[1:], strict=True)
        )
        text = f"Multilevel: {ensemble.trials:,} trials of the model; {'; '.join(counts)}."
        return text + _gain(ensemble, point, costs.sum() / family.cost(family.itself))

    estimator = Multilevel(tuple(map(level, range(len(chain)))), design, costs[0] / costs.sum())
    return Prepared(
        family.process(family.itself, alone=True),
        request.layout._replace(block=block),
        estimator,
        describe,
    )


def _obstacle(request: Request) -> str | None:
    model, run = request.point.experiment.model, request.point.experiment.run
    reasons = {
        f"a level needs {FEWEST_TRIALS} trials for its error": run.trials < FEWEST_TRIALS,
        "sums of 1 and -1 are not a companion's own noise": run.increments != "normal",
        "no companion follows exact spike counts": model.spikes and model.spikes.counts == "exact",
        "the stored trials are plain": request.design == {},
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _gain(ensemble: Batch, point: Point, cost: float) -> str:
    named = [one for one in point.experiment.quantities if one.observed or one.key == "recall_mse"]
    key, statistic = (
        ("displacement", "variance")
        if point.experiment.track.has_positions
        else (named[0].key, "mean")
    )
    plain, best = (
        np.nansum(getattr(one, f"{statistic}_se")[-1] ** 2)
        for one in (ensemble.moments[key], ensemble.statistics(key))
    )
    if not best > 0:
        return ""
    worth, cost = (float(f"{ensemble.trials * one:.2g}") for one in (plain / best, cost))
    return (
        f" For the final {statistic} of {key} they are worth {worth:,.0f} plain trials, at about "
        f"the cost of {cost:,.0f}."
    )


def rough_errors(ensemble: Batch) -> dict[str, str]:
    if "fourth" not in ensemble.sums:
        return {}
    squares, fourth = ensemble.sums["0/displacement"][-1, :, -1, -1], ensemble.sums["fourth"]
    best = ensemble.statistics("displacement")
    whole = (
        best.variance_se[-1] * ensemble.design["0/displacement"][1, -1] ** 2 * ensemble.trials
    ) ** 2
    if not ((squares**2 < FEW_CARRIERS * fourth) & (squares > whole / 2)).any():
        return {}
    return {
        "multilevel": "The variance's standard error rests on a few trials in which the model "
        "parted from its companion, so it is rough. Raise run.trials."
    }
