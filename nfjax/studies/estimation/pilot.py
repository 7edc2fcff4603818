"""The pilot: a few trials of every companion under one noise, and the levels that they suggest.

Its trials are not used again, so what it chooses cannot bias the result. It goes by a model of
costs and not by the clock, so a seed always gives the same levels.
"""

import math
import threading
from functools import cache
from itertools import pairwise, permutations, zip_longest
from typing import NamedTuple

import jax
import numpy as np

from nfjax._core.devices import host_device
from nfjax._core.errors import InputError
from nfjax._core.stopping import StoppablePool
from nfjax._core.streams import seed_key
from nfjax.engine.autodiff.tangent import relative_keys
from nfjax.engine.ensemble.angles import angles_among, direction_of, unseamed
from nfjax.engine.ensemble.batches import Arrays
from nfjax.engine.ensemble.loop import Loop, joined
from nfjax.engine.estimators.multilevel import standardised, terms
from nfjax.engine.process import Process
from nfjax.observe.moments import Moments
from nfjax.observe.quantity import SLOPE, Quantity
from nfjax.studies.comparison.forecast import Start
from nfjax.studies.estimation.companions import Companion, Family
from nfjax.studies.job import Point
from nfjax.theory.steady.pattern import NoTheory

PILOT_BRANCH = 2
FEWEST_PILOTS, MOST_PILOTS, PILOT_SECONDS = 64, 512, 0.1
# In the seconds of that model: compiling one more loop, and starting any run.
COMPILING, STARTING = 1.0, 4.0
# In such loops: a run that is content with a close companion, and one that tries a second grid.
SHORT, AMPLE = 6, 40
CLOSE = 0.12  # of the variance is left
MOST_COMPANIONS = 3
# The companions may take this many times as long as the model's own trials.
LONGEST = 8
# A companion is left out of a result if it explains less than this share of its variance.
EXPLAINED = 0.3
# So few trials cannot tell a smaller share of the variance than this from none.
LEAST_LEFT = 1e-4
WORTHWHILE, MANY_TRIALS = 1.3, 1e12


class Tried(NamedTuple):
    """What one companion gave."""

    scalings: Arrays
    influences: list[np.ndarray]  # on each statistic that counts, over (row, trial)


def keys_of(point: Point, wrt: bool) -> dict[str, Quantity]:
    named = {
        one.key: one for one in point.experiment.quantities if one.mean or one.key == "displacement"
    }
    return named | {SLOPE + key: one for key, one in named.items() if wrt and one.smooth}


def nearest_rows(family: Family, one: Companion) -> Arrays:
    """For each result that the companion has, its rows that are nearest to the model's."""
    count = len(family.request.variation.vector) if family.request.variation else 0
    own, true = (keys_of(family.built(each)[0], bool(count)) for each in (one, family.itself))
    if one.equation == "phases":
        own = {key: each for key, each in own.items() if key.endswith("displacement")}
    found = {}
    for key in (key for key in true if key in own and list(own[key].dims) == list(true[key].dims)):
        along = [
            np.arange(len(a))
            if len(a) == len(b)
            else np.abs(np.subtract.outer(a, b)).argmin(axis=1)
            for a, b in zip(true[key].dims.values(), own[key].dims.values(), strict=True)
        ]
        rows = (
            np.arange(size := math.prod(own[key].shape))
            .reshape(own[key].shape)[np.ix_(*along)]
            .ravel()
        )
        found[key] = (
            np.add.outer(size * np.arange(count if key.startswith(SLOPE) else 1), rows)
            .ravel()
            .astype(np.int32)
        )
    return found


class Pilot:
    def __init__(self, family: Family) -> None:
        self.family, point = family, family.request.point
        run, variation = point.experiment.run, family.request.variation
        self.keys = keys_of(point, bool(variation))
        self.size = int(
            np.clip(PILOT_SECONDS / family.cost(family.itself), FEWEST_PILOTS, MOST_PILOTS)
        )
        self.key, self.block = seed_key(run.seed, PILOT_BRANCH), family.request.layout.block
        if family.request.layout.kind != host_device().device_kind:
            self.block = min(self.block, FEWEST_PILOTS)
        readings = self._readings(family.itself, family.process(family.itself, alone=True))
        self.angles = angles_among(point.experiment.quantities)
        self.centres = {
            angle.key: direction_of(readings[angle.key], angle) for angle in self.angles
        }
        self.true = unseamed(readings, self.angles, self.centres)
        self.itself = self._trial(
            self.true, {key: _own_scaling(one) for key, one in self.true.items()}
        )

    def _readings(self, one: Companion, process: Process) -> Arrays:
        experiment = self.family.built(one)[0].experiment
        loop, relative = (
            Loop(process, experiment.run, self.block, host_device()),
            relative_keys(experiment.quantities),
        )
        blocks = []
        for first in range(0, self.size, self.block):
            size = min(self.block, self.size - first)
            parts = jax.device_get(
                loop.observations(self.key, loop.trials(first, size), threading.Event())
            )
            if (
                one == self.family.itself
                and not first
                and parts[0].snapshot
                and not experiment.run.noise_steps
            ):
                self.family.seen = Start.seen(
                    {name: each[0] for name, each in parts[0].snapshot.items()}
                )
            blocks.append(
                {
                    key: each[..., :size]
                    for key, each in joined(parts, loop.counts, relative).items()
                }
            )
        rows = nearest_rows(self.family, one)
        return {
            key: np.concatenate([block[key] for block in blocks], axis=-1)[:, rows[key]]
            for key in rows
        }

    def _trial(self, found: Arrays, scalings: Arrays) -> Tried:
        last = {key: one[-1:] for key, one in found.items()}
        ends = {key: one[:, -1:] for key, one in scalings.items()}
        influences = []
        for key, quantity in self.keys.items():
            spread = key.endswith("displacement")
            if spread or quantity.observed or quantity.key == "recall_mse":
                some = (
                    terms(last, ends, key, clipped=True)
                    if key in found
                    else [0 * self.true[key][-1:]]
                )
                influences.append(
                    np.nan_to_num(
                        some[-1] - some[0] * (key == "displacement")
                        if spread
                        else some[max(len(some) - 2, 0)]
                    )[0]
                )
        return Tried(scalings, influences)

    def tried(self, one: Companion) -> Tried | None:
        try:
            found = self._readings(one, self.family.process(one, self.family.itself))
        except (InputError, NoTheory):
            return None
        found = unseamed(found, self.angles, self.centres)
        return self._trial(
            found,
            {
                key: _scaling(each, self.true[key], self.itself.scalings[key])
                for key, each in found.items()
            },
        )

    def candidates(self, budget: float) -> dict[Companion, Tried]:
        """`budget` is the plain run's time, in compiled loops. A short run tries fewer kinds."""

        def all_of(some: list[Companion]) -> dict[Companion, Tried]:
            return {one: found for one in some if (found := self.tried(one))}

        with StoppablePool(1) as pool:
            first, *second = self.family.coarser()
            fields = (
                pool.submit(all_of, first + (second[0] if second and budget > AMPLE else []))
                if budget > SHORT
                else None
            )
            found = all_of(self.family.reduced())
            if fields is None and all(
                self.left(self.itself, one) > CLOSE for one in found.values()
            ):
                return found | all_of(first)
            return found | (fields.result() if fields else {})

    def left(self, first: Tried, second: Tried | None) -> float:
        """The variance of their difference, as a share of the model's own."""
        sizes, shares = [one.var(axis=-1).sum() for one in self.itself.influences], []
        for k in np.flatnonzero(np.array(sizes) > 1e-12):
            gap = first.influences[k] - (second.influences[k] if second else 0)
            # One wild trial among so few would outweigh what all the others show.
            gap = np.delete(gap, (gap**2).sum(axis=0).argmax(), axis=1) if second else gap
            shares.append(gap.var(axis=-1).sum() / sizes[k])
        return max(float(np.mean(shares)), LEAST_LEFT) if shares else np.nan


def _own_scaling(values: np.ndarray) -> np.ndarray:
    moments = Moments.of(values, np.isfinite(values))
    spread = np.sqrt(np.nan_to_num(moments.variance))
    usual = spread.max() or np.abs(moments.centre).max() or 1.0
    return np.stack(
        [moments.centre, 1 / np.where(spread > 1e-3 * usual, spread, usual), 1 + 0 * spread]
    )


def _scaling(values: np.ndarray, true: np.ndarray, scaling: np.ndarray) -> np.ndarray:
    """The straight line that takes a companion's values nearest to the model's standard ones."""
    both, target = np.isfinite(values) & np.isfinite(true), standardised(true, scaling)[0]
    own, other = Moments.of(values, both), Moments.of(target, both)
    mixed = (np.where(both, values - own.centre[..., None], 0) * target).sum(axis=-1)
    silent = (own.second == 0) & (other.second == 0)  # as with an event that neither has seen
    explains = mixed**2 > EXPLAINED * own.second * other.second
    factor = np.where(explains, mixed / np.where(explains, own.second, 1), scaling[1])
    centre = np.where(
        explains,
        own.centre - other.centre / factor,
        np.where(both.any(axis=-1), own.centre, scaling[0]),
    )
    return np.stack([centre, factor, (explains | silent) * 1.0])


def design_of(family: Family) -> Arrays | str:
    """The companions, their trials for each of the model's and their scalings.

    Or why there are none.
    """
    pilot, trials, itself = Pilot(family), family.request.point.experiment.run.trials, family.itself
    if np.isnan(pilot.left(pilot.itself, None)):
        return "the pilot's trials do not differ"
    tried = {itself: pilot.itself} | pilot.candidates(trials * family.cost(itself) / COMPILING)
    left = cache(lambda one, other: pilot.left(tried[one], other and tried[other]))

    def planned(chain: tuple[Companion, ...], count: float = trials) -> tuple[float, np.ndarray]:
        """Seconds times squared error, and each level's share of trials."""
        pairs = list(zip_longest(chain, chain[1:]))
        errors = np.array([left(*pair) for pair in pairs])
        costs = np.array(
            [family.cost(one) + (family.cost(other, one) if other else 0) for one, other in pairs]
        )
        shares = np.sqrt(errors / costs * (costs[0] + STARTING / trials) / errors[0])
        shares *= min(LONGEST * costs[0] / max(shares[1:] @ costs[1:], 1e-300), 1)
        shares = np.append(1, np.round(2 ** (np.round(2 * np.log2(shares[1:].clip(1))) / 2)))
        seconds = STARTING + 2 * COMPILING * (len(chain) - 1) + count * shares @ costs
        return float(seconds / count * (errors / shares).sum()), shares.astype(int)

    chains = [
        (itself, *some)
        for count in range(MOST_COMPANIONS + 1)
        for some in permutations(list(tried)[1:], count)
        if all(
            family.follows(b, a)
            and family.cost(b) < family.cost(a)
            and tried[b].scalings.keys() <= tried[a].scalings.keys()
            for a, b in pairwise((itself, *some))
        )
    ]
    best = min(chains, key=lambda chain: (len(chain) == 1, planned(chain)[0]))
    # Even a short run keeps its companions if a long one would, since it was asked for its error.
    if planned(best, MANY_TRIALS)[0] * WORTHWHILE > planned((itself,), MANY_TRIALS)[0]:
        return "no cheaper companion follows this model closely enough"
    design = {
        f"{level}/{key}": one
        for level, each in enumerate(best)
        for key, one in tried[each].scalings.items()
    }
    jumping = [key for key, one in pilot.keys.items() if not one.smooth]
    return design | {
        "companions": np.array(list(map(str, best[1:]))),
        "shares": planned(best)[1],
        "jumping": np.array([*jumping, ""]),
    }
