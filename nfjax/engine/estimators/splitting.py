"""Splitting: trials that come nearer to a rare event are copied, and share their weight.

Trials form groups. Every few steps, each group is resampled evenly over bins of the event's
progress. A group is then an independent, unbiased estimate of any statistic.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from nfjax._core.errors import InputError
from nfjax._core.numerics import Values, contract
from nfjax._core.streams import PADDING, Purpose, Stream
from nfjax.engine.ensemble.batches import Batch
from nfjax.engine.ensemble.runner import Runner, Supervision, Work
from nfjax.engine.ensemble.segments import settling_segments
from nfjax.engine.estimators.head_counts import count_by_weight
from nfjax.engine.field_process import FieldProcess, FieldState, map_trials
from nfjax.engine.process import DIVERGED, Observation, Process
from nfjax.engine.settings import Run
from nfjax.observe.circular import CHARTS, in_charts
from nfjax.observe.estimates import Gram
from nfjax.observe.observable import Observer
from nfjax.observe.quantity import Quantity
from nfjax.observe.trackers.plane import DIAGONALS

# Of progress. Trials that have reached the event have one more, and so do those that have diverged.
BINS = 22
WEIGHT = "trials_weight"
HAS_DIVERGED = "trials_diverged"
LARGEST_GROUP, SMALLEST_GROUP, FEWEST_GROUPS = 512, 64, 16


class SplitState(NamedTuple):
    field: FieldState
    weight: Float[Array, " trials"]
    origins: dict[str, Float[Array, "trials rows"]]  # they pass to a trial's copies


def resampled(
    progress: Float[Array, " group"],
    fate: Int[Array, " group"],
    weight: Float[Array, " group"],
    real: Bool[Array, " group"],
    uniform: Array,
) -> tuple[Int[Array, " group"], Float[Array, " group"]]:
    """Each slot's parent and weight.

    The event is at progress 0. `fate` is 0, or 1 or 2 for the further bins.
    """
    open_ = real & (fate == 0) & jnp.isfinite(progress)
    mass, known = weight * open_, jnp.where(open_, progress, 0)
    low, high = (
        (mass * known).sum() / jnp.maximum(mass.sum(), 1e-37),
        known.max(where=open_, initial=-jnp.inf),
    )
    place = jnp.where(open_ & (high > low), (known - low) / (high - low), 0).clip(0, 1) * (
        BINS - 0.5
    )
    place = jnp.where(real, jnp.where(fate > 0, BINS - 1 + fate, place), BINS + 2)
    order = jnp.argsort(place)
    bins, weight = place[order].astype(jnp.int32), weight[order]
    totals = contract(weight, (bins[:, None] == jnp.arange(BINS + 3)).astype(weight.dtype))
    used, size = totals > 0, real.sum()
    slots = size // used.sum() + (jnp.cumsum(used) <= size % used.sum())
    each = totals / jnp.maximum(slots, 1)
    expected = jnp.where(weight > 0, weight / each[bins], 0)
    marks = jnp.arange(len(weight)) + 1 - uniform
    chosen = jnp.searchsorted(jnp.cumsum(expected), marks, side="right", method="scan_unrolled")
    chosen = chosen.clip(0, jnp.maximum(size - 1, 0))
    return order[chosen], jnp.where(real, each[bins[chosen]], 0)


class SplittingProcess(Process):
    """One of its steps is `steps` of the field's, and a resampling."""

    field: FieldProcess
    steps: int = eqx.field(static=True)
    group: int = eqx.field(static=True)
    event: int = eqx.field(static=True)  # which of the observers
    relative: frozenset[str] = eqx.field(static=True)
    lead_steps: int = eqx.field(static=True)  # the field's, before t = 0
    # For each of the first trials, the number of the trial whose start it takes.
    deal: UInt32[Values, " dealt"] | None = None

    @property
    def unrolled(self) -> int:
        return 1

    def lead(self, run: Run) -> int:
        return self.lead_steps

    def settler(self) -> Process:
        return _Settling(self)

    def _advanced(
        self, state: FieldState, stream: Stream, first: Array | int, count: int
    ) -> FieldState:
        def step(number: Array, now: FieldState) -> FieldState:
            return self.field.step(now, replace(stream, step=first + jnp.int32(number)))

        return jax.lax.fori_loop(0, count, step, state)

    def _origins(self, state: FieldState) -> dict[str, Float[Array, "trials rows"]]:
        seen = self.field.observe(state, 1)
        values = seen.measures | {"displacement": seen.position}
        return {name: value.T for name, value in values.items() if name in self.relative}

    def _dealt(self, stream: Stream) -> Stream:
        if self.deal is None:
            return stream
        dealt = jnp.asarray(self.deal)[jnp.minimum(stream.trials, len(self.deal) - 1)]
        trials = jnp.where(stream.trials < len(self.deal), dealt, stream.trials)
        return replace(stream, trials=trials)

    def start(self, stream: Stream) -> SplitState:
        field = self.field.start(self._dealt(stream))
        weight = jnp.where(stream.trials == PADDING, 0.0, 1.0)
        return SplitState(field, weight, self._origins(field))

    def begin(self, state: SplitState) -> SplitState:
        field = self.field.begin(state.field)
        return SplitState(field, state.weight, self._origins(field))

    def step(self, state: SplitState, stream: Stream) -> SplitState:
        field = self._advanced(state.field, stream, stream.step * self.steps, self.steps)
        event = self.field.observers[self.event].observable
        progress, reached = event._progress(field.observed[self.event], self.field.scene(field))
        fate = jnp.where(self.field.bounded(field), reached, 2)
        uniform = stream.of(Purpose.RESAMPLING).uniforms(0, 0)[0][:: self.group]
        grouped = (
            one.reshape(-1, self.group)
            for one in (progress, fate, state.weight, stream.trials != PADDING)
        )
        parents, weight = jax.vmap(resampled)(*[*grouped, uniform])
        parents = (parents + self.group * jnp.arange(len(parents))[:, None]).ravel()
        origins = {name: one[parents] for name, one in state.origins.items()}
        return SplitState(map_trials(lambda one: one[parents], field), weight.ravel(), origins)

    def observe(self, state: SplitState, snapshots: int) -> Observation:
        seen = self.field.observe(state.field, snapshots)
        values = seen.measures | {"displacement": seen.position, WEIGHT: state.weight[None]}
        values[HAS_DIVERGED] = (seen.status == DIVERGED).astype(state.weight.dtype)
        values |= {name: values[name] - one.T for name, one in state.origins.items()}
        return seen._replace(position=values.pop("displacement"), measures=values)


class _Settling(Process):
    """Before t = 0, a step is one of the field's, and no trial is copied."""

    splitting: SplittingProcess

    def start(self, stream: Stream) -> SplitState:
        return self.splitting.start(stream)

    def step(self, state: SplitState, stream: Stream) -> SplitState:
        return state._replace(field=self.splitting.field.step(state.field, stream))

    def observe(self, state: SplitState, snapshots: int) -> Observation:
        return self.splitting.observe(state, snapshots)


@dataclass(frozen=True)
class Splitting:
    process: SplittingProcess
    aim: str  # the key of the event's share

    def runner(self, work: Work, device: jax.Device, supervision: Supervision) -> Runner:
        process, run = self.process, work.run
        leaps = replace(
            run, dt=run.dt * process.steps, record_every=run.stride * run.dt, settle=0, noise_from=0
        )
        block = -(-work.block // process.group) * process.group
        return _SplittingRunner(
            self, work._replace(process=process, run=leaps, block=block), device, supervision
        )


class _SplittingRunner(Runner):
    def __init__(
        self, plan: Splitting, work: Work, device: jax.Device, supervision: Supervision
    ) -> None:
        super().__init__(work, device, supervision)
        self.plan = plan

    def _probed_state(self, trials: np.ndarray) -> SplitState:
        """Stored probes of splitting begin after settling."""
        state = super()._probed_state(trials)
        for segment in settling_segments(self.loop.process.lead(self.run)):
            state, _ = self.loop.advance_stoppably(
                state, self.key, trials, segment, self.supervision.stopped
            )
        return state

    def one_block(self, first: int, size: int) -> Batch:
        process = self.plan.process
        batch = self.recorded(
            first,
            size,
            replace(self.run, trials=PADDING.item(), keep_paths=first + size),
            process.steps,
            lasting=False,
        )
        weights, starts = batch.paths(WEIGHT).astype(float), np.arange(0, size, process.group)
        design = {
            "shares": np.ones(1, int),
            "group": np.array(process.group),
            "aim": np.array(self.plan.aim),
            "jumping": np.array([""]),
        }
        sums = {}
        for quantity in self.quantities:
            values = batch.paths(quantity.key).astype(float)
            sums[f"0/{quantity.key}"] = _group_sums(values, weights, starts)
            design[f"0/{quantity.key}"] = np.multiply.outer([0.0, 1, 1], np.ones(values.shape[1:]))
            if quantity.period:
                charts = in_charts(values / quantity.period)
                sums[f"0/{CHARTS}{quantity.key}"] = _group_sums(charts, weights, starts)
        if process.deal is not None:
            design["shuffled"] = np.array(len(process.deal))
        return replace(self._by_weight(batch, weights).keeping(0), sums=sums, design=design)

    def _by_weight(self, batch: Batch, weights: Float[np.ndarray, "trials times 1"]) -> Batch:
        """Return the batch with counts of plain trials, since copies crowd toward the event."""
        group = self.plan.process.group
        lost = count_by_weight(np.isnan(batch.paths()), weights, batch.first, group)
        diverged = count_by_weight(batch.paths(HAS_DIVERGED) > 0, weights, batch.first, group)
        moments = {key: value for key, value in batch.moments.items() if key != HAS_DIVERGED}
        moments["displacement"] = batch.displacement._replace(count=batch.trials - lost)
        kept = {key: value for key, value in batch.kept.items() if key != f"path/{HAS_DIVERGED}"}
        return replace(batch, moments=moments, kept=kept, diverged=diverged)


def _group_sums(
    values: Float[np.ndarray, "trials times rows"],
    weights: Float[np.ndarray, "trials times 1"],
    starts: Int[np.ndarray, " groups"],
) -> Gram:
    """Return the Gram matrix of observe/estimates.py, with each group as one sample."""
    counted = weights * np.isfinite(values)
    values = np.nan_to_num(values, posinf=0, neginf=0)
    powers = [np.add.reduceat(counted * values**power, starts) for power in range(3)]
    terms = np.stack([np.ones_like(powers[0]), *powers], axis=-1)
    return np.einsum("g...i,g...j->...ij", terms, terms)  # type: ignore[no-any-return]


def check_splitting(
    run: Run, observers: Sequence[Observer], quantities: Sequence[Quantity]
) -> None:
    needs = {
        'an event whose condition is one inequality, such as "largest(u) < 0.5"': any(
            one.observable._aim() for one in observers
        ),
        f"run.trials of at least {SMALLEST_GROUP * FEWEST_GROUPS:,}": run.trials
        >= SMALLEST_GROUP * FEWEST_GROUPS,
        "no kept trials, since copies are no fair sample": not (run.keep_paths or run.keep_fields),
        "no covariance of a profile": not any(one.covariance for one in quantities),
        'track.kind = "none" on a torus or with items': not any(
            one.bins is not None or one.key == DIAGONALS for one in quantities
        ),
    }
    for need in (need for need, met in needs.items() if not met):
        raise InputError("run.estimator", f"splitting needs {need}", 'Change that, or use "plain"')
