"""Trackers that follow noise, where there is no pattern of the model's own.

A tracker judges a pattern against its size at t = 0, which makes it free of units. But if only a
remnant or noise is left by then, it takes noise for the pattern. No size tells the two apart, so
a run that looks suspicious is checked: its first trial is repeated with no noise after t = 0.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from nfjax._core.compiling import setup_jit
from nfjax._core.devices import host_device
from nfjax._core.streams import Stream, seed_key
from nfjax.engine.ensemble.batches import Batch
from nfjax.engine.ensemble.recorder import example_records
from nfjax.engine.field_process import FieldProcess, FieldState
from nfjax.engine.process import DEAD, Observation
from nfjax.model.domains.base import Domain
from nfjax.observe.trackers.item_tracker import Items
from nfjax.studies.job import Point

# A run is checked if its first trial's spectrum changes by this share, or if the position's
# variance grows by so many squared radians in a tau. A bump in weak noise does neither.
RESHAPED = 0.5
RESTLESS = 0.05
# A pattern is drowned if noise makes its main harmonic this many times as large.
DROWNED = 5
# After a shorter run than so many taus, the check goes on until what noise left has faded.
FADING = 8
CHECKED_FRAMES = 8


def followed_noise(point: Point, ensemble: Batch) -> dict[str, str]:
    """Return a note for each layer in which most trials count as alive without a pattern."""
    model, run, track = point.experiment.model, point.experiment.run, point.experiment.track
    noisy = model.spikes or any(point.plan.structure.noises)
    # An item is a stretch above the threshold, and dies with it.
    can_mistake = track.has_positions and not isinstance(track, Items)
    if not (noisy and can_mistake and point.plan.method.has_fields and ensemble.example):
        return {}
    all_records = example_records(run)
    frames = np.unique(np.geomspace(1, len(all_records) - 1, CHECKED_FRAMES).round().astype(int))
    records = all_records[frames]
    # The arrays below run over (frame, track).
    followed = 2 * ensemble.displacement.count[records] >= ensemble.trials
    if model.trials_differ_at_start:
        followed &= np.isfinite(ensemble.example["position"][frames])
    names = np.repeat(track.chosen(model).names, model.domain.dimensions)
    layers = [model.names.index(name) for name in names]
    first = _spectra(ensemble.example["field"][:1, layers], model.domain)
    spectra = _spectra(ensemble.example["field"][frames][:, layers], model.domain)
    restless = followed & _restless(point, ensemble, records)
    if not (restless | (followed & _reshaped(first, spectra))).any():
        return {}

    steps = run.record_steps[records]
    fading = round(FADING * _slowest_tau(point) / run.dt)
    quiet = _without_noise(point, np.append(steps, max(steps[-1], fading)))
    quiet_spectra = _spectra(np.asarray(quiet.snapshot["field"])[:-1, 0, layers], model.domain)
    dead = quiet.status[..., 0] == DEAD
    dies = (followed & dead[:-1]).any(axis=0)
    if fading > steps[-1]:
        dies |= restless.any(axis=0) & dead[-1]
    lacking = names[dies | _drowned(quiet_spectra, spectra, followed)]
    return {
        f"no pattern.{name}": f"Layer '{name}' has no pattern to follow: without noise it dies "
        "out, or is far smaller than the noise. Most trials still count as alive, but the tracker "
        "follows noise, so their displacement is not that of a bump or a front."
        for name in lacking
    }


def _spectra(
    fields: Float[np.ndarray, "frames tracks points"], domain: Domain
) -> Float[np.ndarray, "frames tracks harmonics"]:
    """Return the sizes of all harmonics but the mean, which no shift of a pattern changes."""
    axes = range(2, 2 + domain.dimensions)
    finite = np.nan_to_num(np.asarray(fields, float), posinf=0, neginf=0)
    sizes = np.abs(np.fft.rfftn(domain.unfold(finite), axes=axes))
    return sizes.reshape(*fields.shape[:2], -1)[..., 1:]


def _reshaped(first: np.ndarray, later: np.ndarray) -> Bool[np.ndarray, "frames tracks"]:
    smaller = np.minimum(np.linalg.norm(first, axis=-1), np.linalg.norm(later, axis=-1))
    return np.linalg.norm(later - first, axis=-1) > RESHAPED * smaller


def _restless(
    point: Point, ensemble: Batch, records: np.ndarray
) -> Bool[np.ndarray, "frames tracks"]:
    model, run = point.experiment.model, point.experiment.run
    side = model.domain.sides[0]
    period = min(point.experiment.track.period(side), float(side.length))
    in_radians = ensemble.displacement.variance[records] * (2 * np.pi / period) ** 2
    return in_radians > RESTLESS * run.times[records, None] / _slowest_tau(point)


def _slowest_tau(point: Point) -> float:
    return max(float(layer.tau) for layer in point.experiment.model.layers)


def _drowned(
    quiet: np.ndarray, noisy: np.ndarray, followed: Bool[np.ndarray, "frames tracks"]
) -> Bool[np.ndarray, " tracks"]:
    """Return whether noise outweighs the main harmonic of the noise-free field."""
    quiet_power = (quiet**2 * followed[..., None]).sum(axis=0)
    noisy_power = (noisy**2 * followed[..., None]).sum(axis=0)
    main = np.arange(len(quiet_power)), quiet_power.argmax(axis=1)
    return noisy_power[main] > DROWNED**2 * quiet_power[main]


def _without_noise(point: Point, steps: Int[np.ndarray, " frames"]) -> Observation:
    """Return what trial 0 shows at those steps, if its noise ends at t = 0."""
    model, run = point.experiment.model, point.experiment.run
    process = point.plan.method.prepare(model, point.setup(), run.precision)
    assert isinstance(process, FieldProcess)
    lead = np.asarray(process.lead(run), np.int32) if process.lead(run) else None
    with jax.enable_x64(run.precision == "float64"), jax.default_device(host_device()):
        seen = _quiet_trial(process, seed_key(run.seed), lead, steps.astype(np.int32))
    return jax.device_get(seen)  # type: ignore[no-any-return]


@setup_jit
def _quiet_trial(
    process: FieldProcess,
    key: UInt32[Array, " 2"],
    lead: Int[Array, ""] | None,
    steps: Int[Array, " frames"],
) -> Observation:
    stream = Stream(key, jnp.zeros(1, jnp.uint32), jnp.int32(0))

    def noisy_step(step: Array, state: FieldState) -> FieldState:
        return process.step(state, replace(stream, step=step))

    def quiet_step(step: Array, state: FieldState) -> FieldState:
        return process.advance(state, step)

    def to_frame(state: FieldState, span: Array) -> tuple[FieldState, Observation]:
        state = jax.lax.fori_loop(span[0], span[1], quiet_step, state)
        return state, process.observe(state, 1)._replace(measures={})

    state = process.start(stream)
    if lead is not None:
        state = process.begin(jax.lax.fori_loop(-lead, jnp.int32(0), noisy_step, state))
    spans = jnp.stack([jnp.append(jnp.int32(0), steps[:-1]), steps], axis=1)
    return jax.lax.scan(to_frame, state, spans)[1]
