"""Setting up splitting, for a model's first event."""

import math

from nfjax._core.errors import InputError
from nfjax.engine.autodiff.tangent import relative_keys
from nfjax.engine.ensemble.batches import Batch
from nfjax.engine.estimators.splitting import (
    FEWEST_GROUPS,
    LARGEST_GROUP,
    Splitting,
    SplittingProcess,
)
from nfjax.engine.field_process import FieldProcess
from nfjax.studies.estimation.listed_starts import count_shuffled, shuffled_numbers
from nfjax.studies.estimation.request import Prepared, Request

# Trials are resampled about this often, as a share of the shortest tau.
RESAMPLING = 0.2
# Above this relative error, a few groups carry the estimate, and its error is itself rough.
ROUGH = 0.3


def splitting(request: Request) -> Prepared:
    experiment, process = request.point.experiment, request.process
    if request.variation:
        raise InputError(
            "--wrt", "copying a trial has no derivative", 'Use run.estimator = "plain"'
        )
    assert isinstance(process, FieldProcess)
    run, aims = experiment.run, [one.observable._aim() for one in experiment.observers]
    event, aim = next((k, one) for k, one in enumerate(aims) if one)
    size = min(2 ** int(math.log2(run.trials / FEWEST_GROUPS)), LARGEST_GROUP)
    size = int(request.design["group"]) if request.design else size
    wanted, whole = (
        RESAMPLING * min(float(row.tau) for row in experiment.model.rows) / run.dt,
        math.gcd(run.stride, run.steps),
    )
    steps = min(
        (k for k in range(1, min(whole, int(4 * wanted) + 1) + 1) if whole % k == 0),
        key=lambda k: abs(math.log(k / wanted)),
    )
    relative = frozenset(relative_keys(experiment.quantities))
    shuffled = count_shuffled(request, size)
    deal = shuffled_numbers(run.seed, shuffled) if shuffled else None
    found = SplittingProcess(process, steps, size, event, relative, process.lead(run), deal)

    def describe(ensemble: Batch) -> str:
        return (
            f"Splitting toward {aim.removesuffix('_reached')}: {-(-ensemble.trials // size):,} "
            f"groups of {size} trials, "
            f"resampled every {steps} steps. Counts of trials are estimated from their weights."
        )

    layout = request.layout._replace(block=max(request.layout.block // size, 1) * size)
    return Prepared(process, layout, Splitting(found, aim), describe)


def rough_share(ensemble: Batch) -> dict[str, str]:
    if "aim" not in ensemble.design:
        return {}
    share = ensemble.statistics(aim := ensemble.design["aim"].item())
    if share.mean_se[-1] < ROUGH * share.mean[-1]:
        return {}
    return {
        "splitting": f"Few groups of trials, or none, have reached the event, so {aim} and its "
        "error are rough. Raise run.trials, or write the condition so that its two sides approach "
        "each other steadily."
    }
