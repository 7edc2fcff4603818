"""The multilevel estimator's batches: the model's own trials, and its companions'.

Level 0 pairs the model with its first companion, each later level pairs a companion with the next,
and the last has the cheapest alone. Their differences add up to the model's own mean.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from nfjax._core.compiling import loop_jit
from nfjax._core.numerics import Values, contract, namespace, to_host
from nfjax._core.stopping import StoppablePool
from nfjax._core.streams import PADDING, seed_key
from nfjax.engine.autodiff.tangent import relative_keys
from nfjax.engine.ensemble.angles import angles_among, unseamed
from nfjax.engine.ensemble.batches import Arrays, Batch, group
from nfjax.engine.ensemble.loop import Loop, Readings, joined
from nfjax.engine.ensemble.runner import Runner, Supervision, Work
from nfjax.engine.process import Observation, Process
from nfjax.engine.settings import Run
from nfjax.observe.quantity import SLOPE, Quantity

# In standard units. A companion that has gone wrong must not overflow the sums.
WILDEST = 1e3
LEVEL_BRANCH = 1


class Member(NamedTuple):
    """One side of a level."""

    process: Process
    run: Run
    rows: dict[str, np.ndarray]  # for each quantity that it has, its row nearest to each true one


class Level(NamedTuple):
    fine: Member | None  # None is the model itself
    coarse: Member | None
    share: int  # its trials for each of the model's
    block: int


def standardised(values: Values, scaling: Values) -> tuple[Values, Values]:
    """With whether each counts.

    `scaling` has a centre, a factor and a weight for each record and row.
    """
    xp, (centre, factor, weight) = namespace(values), scaling[..., None]
    counts = xp.isfinite(values) & (weight > 0)
    return xp.where(counts, (values - centre) * factor, 0), counts


def terms(
    found: Mapping[str, Values], scalings: Mapping[str, Values], key: str, *, clipped: bool
) -> list[Values]:
    """Those of observe/estimates.py."""

    def value(name: str) -> tuple[Values, Values]:
        standard, counts = standardised(found[name], scalings[name])
        return standard.clip(-WILDEST, WILDEST) if clipped else standard, counts

    xp, (own, counts) = namespace(found[key]), value(key)
    if not key.startswith(SLOPE):
        return [counts.astype(own.dtype), own, own * own]
    base, valid = value(key.removeprefix(SLOPE))
    base, valid = (xp.tile(one, (1, own.shape[1] // base.shape[1], 1)) for one in (base, valid))
    base, own, counts = base * counts, own * valid, counts & valid
    return [counts.astype(own.dtype), base, own, base * own]


def _grams(differences: Mapping[str, list[Values]], real: Values) -> dict[str, Values]:
    """Over the `real` trials. A product with that vector is several times faster than a sum."""
    found = {}
    for key, some in differences.items():
        xp, some, weights = namespace(*some), [1 + 0 * some[0], *some], real.astype(some[0].dtype)
        total, count = (
            cast(Callable[..., Values], np.matmul if xp is np else contract),
            range(len(some)),
        )
        sums = {(j, k): total(some[j] * some[k], weights) for j in count for k in count if j <= k}
        rows = [xp.stack([sums[min(j, k), max(j, k)] for k in count], -1) for j in count]
        found[key] = xp.stack(rows, -1)
    return found


class _Side(eqx.Module):
    parts: list[Observation]
    rows: dict[str, np.ndarray]
    scalings: dict[str, Values]
    counts: tuple[int, ...] = eqx.field(static=True)
    relative: frozenset[str] = eqx.field(static=True)
    angles: tuple[Quantity, ...] = eqx.field(static=True)
    centres: dict[str, Values]  # of those, in the pilot

    def terms(self) -> dict[str, list[Values]]:
        found = joined(self.parts, self.counts, self.relative)
        found = {key: found[key][:, rows] for key, rows in self.rows.items()}
        found = unseamed(found, self.angles, self.centres)
        return {key: terms(found, self.scalings, key, clipped=True) for key in found}


def _less(
    fine: dict[str, list[Values]], coarse: dict[str, list[Values]]
) -> dict[str, list[Values]]:
    """A companion never has a quantity that the one above it lacks."""
    return fine | {
        key: [a - b for a, b in zip(fine[key], some, strict=True)] for key, some in coarse.items()
    }


@loop_jit
def _level_grams(fine: _Side, coarse: _Side | None, real: Array) -> dict[str, Values]:
    return _grams(_less(fine.terms(), coarse.terms() if coarse else {}), real)


@dataclass(frozen=True)
class Multilevel:
    levels: tuple[Level, ...]
    design: Arrays
    own_share: float  # of a batch's time, which the model's trials take

    def runner(self, work: Work, device: jax.Device, supervision: Supervision) -> Runner:
        return _MultilevelRunner(self, work, device, supervision)


class _MultilevelRunner(Runner):
    def __init__(
        self, plan: Multilevel, work: Work, device: jax.Device, supervision: Supervision
    ) -> None:
        self.plan = plan
        self.angles = tuple(angles_among(work.quantities))
        self.centres = {angle.key: plan.design[f"0/{angle.key}"][0] for angle in self.angles}
        self.loops = [
            [
                one
                and Loop(one.process, one.run, level.block if level.fine else work.block, device)
                for one in level[:2]
            ]
            for level in plan.levels
        ]
        # The cheap levels compile while the model's own loop does.
        with StoppablePool(1) as pool:
            self.supervision, self.quantities = supervision, work.quantities
            warm = [
                pool.submit(self._level, number, work.run.seed, 0, 1)
                for number in range(1, len(plan.levels))
            ]
            super().__init__(work, device, supervision)
            for one in warm:
                one.result()

    def one_block(self, first: int, size: int) -> Batch:
        plan, sums = self.plan, dict[str, np.ndarray]()
        batch = self.recorded(
            first,
            size,
            replace(self.run, trials=PADDING.item(), keep_paths=first + size),
            plan.own_share,
            more_to_do=True,
        )
        scalings = group(plan.design, "0/")
        found: Readings = {
            key: batch.paths(key).transpose(1, 2, 0).astype(float) for key in scalings
        }
        found = unseamed(found, self.angles, self.centres)
        own = {key: terms(found, scalings, key, clipped=False) for key in scalings}
        beside = jax.device_get(self._side(0, 1, self.key, first, size)).terms()
        differences = _less(
            own, {key: [one[..., :size] for one in some] for key, some in beside.items()}
        )
        top = _grams(differences, np.ones(size))
        sums["fourth"] = (np.asarray(differences["displacement"][-1][-1]) ** 4).sum(axis=-1)
        for number, level in enumerate(plan.levels):
            grams = (
                self._level(number, self.run.seed, first * level.share, size * level.share)
                if number
                else top
            )
            for key, like in top.items():
                sums[f"{number}/{key}"] = np.array(grams.get(key, 0 * like), float)
                sums[f"{number}/{key}"][..., 0, 0] = size * level.share
        if self.supervision.progress:
            self.supervision.progress(round((1 - plan.own_share) * size * self.run.steps))
        return replace(batch.keeping(self.run.keep_paths), sums=sums, design=plan.design)

    def _side(self, number: int, side: int, key: Values, first: int, size: int) -> _Side:
        loop, member = self.loops[number][side], self.plan.levels[number][side]
        assert isinstance(loop, Loop) and isinstance(member, Member)
        parts = loop.observations(key, loop.trials(first, size), self.supervision.stopped)
        scalings = to_host(group(self.plan.design, f"{number + side}/"), loop.run.precision)
        return _Side(
            parts,
            member.rows,
            dict(scalings),
            loop.counts,
            frozenset(relative_keys(self.quantities)),
            self.angles,
            to_host(self.centres, loop.run.precision),
        )

    def _level(self, number: int, seed: int, first: int, trials: int) -> dict[str, Values]:
        level, end, total = self.plan.levels[number], first + trials, dict[str, Values]()
        assert level.fine is not None
        while first < end:
            # Trials beyond the stream's own numbers go on under a further key.
            lap, start = divmod(first, PADDING.item())
            key, size = (
                seed_key(seed, LEVEL_BRANCH, number, lap),
                min(level.block, end - first, PADDING.item() - start),
            )
            fine = self._side(number, 0, key, start, size)
            coarse = self._side(number, 1, key, start, size) if level.coarse else None
            with jax.enable_x64(level.fine.run.precision == "float64"):
                grams = _level_grams(fine, coarse, np.arange(level.block) < size)
            total = {
                name: total.get(name, 0) + np.asarray(one, float) for name, one in grams.items()
            }
            first += size
        return total
