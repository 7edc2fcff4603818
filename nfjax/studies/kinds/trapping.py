"""A driven pattern under quenched noise: its speed at each position, and the drive that frees it.

A probe starts `run.trials` noise-free patterns evenly over one period, under one realization.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, PyTree

from nfjax._core.compiling import setup_jit
from nfjax._core.errors import InputError
from nfjax._core.stopping import Stop, StoppablePool
from nfjax._core.streams import Stream, seed_key
from nfjax.analysis.capture import Build
from nfjax.analysis.structure import Structure, find_structure, survey
from nfjax.analysis.time_courses import Clock
from nfjax.engine.ensemble.blocks import Demand, find_devices, lay_out
from nfjax.engine.ensemble.loop import Loop, joined
from nfjax.engine.method import Setup
from nfjax.engine.methods import PATHS
from nfjax.engine.planner import with_stepping
from nfjax.engine.process import Observation, Process
from nfjax.engine.settings import Run
from nfjax.model.network import Model
from nfjax.model.variability import Seeding
from nfjax.observe.trackers.bump import Bump
from nfjax.studies.kinds.kind import Study

DIRECTIONS = ("forward", "backward")
# Probes run together while their matrices fit in this many bytes, as in a core's cache.
CPU_BATCH_BYTES = 2**20


class Probe(NamedTuple):
    """Arrays run over (drive, realization, record, start). A lost pattern is NaN."""

    place: np.ndarray
    velocity: np.ndarray


@setup_jit
def _processes(
    build: Build,
    structure: Structure,
    track: Bump,
    run: Run,
    drives: Float[Array, " batch"],
    realizations: Array,
) -> Process:
    def one(drive: Array, realization: Array) -> Process:
        model = _for_probe(build(drive), track, run)
        number = model.disorder.realization + realization  # type: ignore[union-attr]
        model = eqx.tree_at(lambda own: own.disorder.realization, model, number)
        return PATHS["grid"].build(model, Setup(track, (), Clock(run.dt, run.steps), structure))

    return eqx.filter_vmap(one)(drives, realizations)


class _SideBySide(Process):
    """Probes that are stepped together. Each one's track is a track of the whole."""

    probes: Process  # Its arrays have a first axis for the probes.

    def start(self, stream: Stream) -> PyTree:
        return eqx.filter_vmap(lambda probe: probe.start(stream))(self.probes)

    def step(self, state: PyTree, stream: Stream) -> PyTree:
        return eqx.filter_vmap(lambda probe, own: probe.step(own, stream))(self.probes, state)

    def observe(self, state: PyTree, snapshots: int) -> Observation:
        seen = eqx.filter_vmap(lambda probe, own: probe.observe(own, snapshots))(self.probes, state)
        return Observation(seen.position[:, 0], seen.status[:, 0], {}, {})


def _paths(
    probes: Process, run: Run, device: jax.Device
) -> Float[np.ndarray, "batch times starts"]:
    """Step the probes on the device. Models of one size share the compiled loop."""
    loop = Loop(_SideBySide(probes), run, run.trials, device)
    parts = loop.observations(seed_key(0), loop.trials(0, run.trials), Stop())
    positions = joined(jax.device_get(parts), loop.counts, relative=())["displacement"]
    return np.asarray(positions).swapaxes(0, 1)


def _for_probe(model: Model, track: Bump, run: Run) -> Model:
    if model.disorder is None or model.disorder.each_trial:
        raise InputError(
            "disorder",
            "this study needs quenched noise, with one matrix for all trials",
            "Add a [disorder] table without each_trial",
        )
    if not model.domain.closed or any(
        one.delay is not None or one.speed is not None for one in model.connections
    ):
        raise InputError("kind", "this study needs a ring without delays", "Use an ensemble")
    spacing = model.domain.length / (track.bumps * run.trials)
    layers = tuple(replace(layer, noise=None) for layer in model.layers)
    seeding = Seeding(count=run.trials, spacing=spacing)
    return replace(model, layers=layers, noise=None, spikes=None, seeding=seeding)


class Prober:
    def __init__(self, study: Study, drive: float) -> None:
        build, experiment, count = study.curve(), study.point().experiment, study.realizations
        if not isinstance(experiment.track, Bump):
            raise InputError("track.kind", "this study follows bumps", 'Set kind = "bump"')
        # Settling is run as early time and left out afterwards, which halves what is compiled.
        self.build, self.count, self.settle = build, count, experiment.run.settle
        self.progress = study.progress
        self.run = replace(experiment.run, settle=0, duration=self.settle + experiment.run.duration)
        self.track = Bump(experiment.track.bumps, experiment.track.floor)
        models = [_for_probe(build(one), self.track, self.run) for one in (drive, -drive)]
        surveys = [survey(model) for model in models]
        structure = with_stepping(find_structure(surveys), surveys, [self.run] * len(surveys))
        self.structure = replace(structure, kernel_harmonics=(), gain_harmonics=())
        self.period = float(models[0].domain.length) / self.track.bumps
        self.layout = lay_out(self.run, Demand(1))
        self.devices = find_devices(self.run.device)[: self.layout.workers]
        budget = models[0].disorder.memory * 2**20 // self.layout.workers  # type: ignore[union-attr]
        budget = CPU_BATCH_BYTES if self.devices[0].platform == "cpu" else budget // 4
        size = models[0].dense_values * np.dtype(self.run.precision).itemsize
        self.batch = int(np.clip(budget // size, 1, math.ceil(2 * count / self.layout.workers)))

    def __call__(self, drives: Float[np.ndarray, "2 realizations"]) -> Probe:
        numbers = np.broadcast_to(np.arange(self.count, dtype=np.uint32), drives.shape)
        count = -(-drives.size // self.batch)
        padded = (np.resize(one, (count, self.batch)) for one in (drives, numbers))
        work = drives.size * self.run.trials * self.run.steps // count

        batches = list(zip(*padded, strict=True))

        def run(index: int) -> np.ndarray:
            if self.progress:
                self.progress(work)
            with jax.enable_x64(self.run.precision == "float64"):
                probes = _processes(
                    self.build, self.structure, self.track, self.run, *batches[index]
                )
            return _paths(probes, self.run, self.devices[index % len(self.devices)])

        # The first compiles, which the threads would otherwise each do.
        parts = [run(0)]
        with StoppablePool(self.layout.workers) as pool:
            futures = [pool.submit(run, index) for index in range(1, count)]
            parts += [future.result() for future in futures]
        paths = np.concatenate(parts)[: drives.size].reshape(*drives.shape, -1, self.run.trials)
        settled = self.run.times >= min(self.settle, self.run.times[-2])
        paths = paths[:, :, settled]
        velocity = np.diff(paths, axis=2) / np.diff(self.run.times[settled])[:, None]
        return Probe((paths[:, :, 1:] + paths[:, :, :-1]) / 2, velocity)


def _coordinates(count: int) -> dict[str, list[str] | np.ndarray]:
    return {"direction": list(DIRECTIONS), "realization": np.arange(count)}


def speeds(study: Study) -> xr.Dataset:
    """At the drive and at its reverse. The summaries are NaN where the pattern is trapped."""
    probe = Prober(study, drive := max(study.limits, default=study.value))
    found, bins = probe(np.outer([drive, -drive], np.ones(probe.count))), probe.run.trials
    place = ((np.arange(bins) + 0.5) / bins - 0.5) * probe.period
    velocity = np.full((2, probe.count, bins), np.nan)
    for index in np.ndindex(2, probe.count):
        samples = found.place[index].ravel(), found.velocity[index].ravel()
        if np.isfinite(samples).all():
            velocity[index] = np.interp(place, *samples, period=probe.period)
    moving = (np.sign(found.velocity) == np.sign(found.velocity[:, :, :1, :1])).all(axis=(0, 2, 3))
    speed = np.where(moving[:, None], np.abs(velocity), np.nan)
    means = speed.mean(axis=-1)
    return xr.Dataset(
        {
            "velocity": (("direction", "realization", "phase"), velocity),
            "speed_difference": ("realization", 2 * abs(means[0] - means[1]) / means.sum(axis=0)),
            "speed_variability": (
                "realization",
                speed.std(axis=-1).sum(axis=0) / means.sum(axis=0),
            ),
            "trapped": int((~moving).sum()),
            "period": probe.period,
        },
        _coordinates(probe.count) | {"phase": (place / probe.period).round(9)},
    )


def escape(study: Study) -> xr.Dataset:
    """The least drive at which the pattern advances everywhere. NaN if that is beyond `limits`."""
    probe = Prober(study, study.limits[-1])
    signs, shape = np.array([[1.0], [-1.0]]), (2, probe.count)
    (low, high), at_low = (
        (np.full(shape, float(one)) for one in study.limits),
        np.full(shape, np.nan),
    )
    strongest = probe(signs * high).velocity
    # The direction in which a positive drive moves the pattern.
    way = signs * np.sign(np.nanmean(strongest[0] - strongest[1]))

    def slowest(velocity: np.ndarray) -> np.ndarray:
        return (way[..., None, None] * velocity).min(axis=(2, 3))

    at_high = slowest(strongest)
    freed, further, at_further = at_high > 0, high, at_high
    for _ in range(study.rounds):
        middle = (low + high) / 2
        margin = slowest(probe(signs * middle).velocity)
        low, at_low = np.where(margin > 0, [low, at_low], [middle, margin])
        further, at_further = np.where(margin > 0, [high, at_high], [further, at_further])
        high, at_high = np.where(margin > 0, [middle, margin], [high, at_high])
    # The slowest velocity is close to linear in the drive. If no probe was trapped, two free ones
    # give the line.
    other, at_other = np.where(np.isnan(at_low), [further, at_further], [low, at_low])
    with np.errstate(all="ignore"):
        root = high - at_high * (high - other) / (at_high - at_other)
    drives = np.where(
        freed, np.where(np.isfinite(root), root.clip(low, high), (low + high) / 2), np.nan
    )
    return xr.Dataset(
        {
            "drive": (("direction", "realization"), drives),
            "escape_drive": ("realization", drives.max(axis=0)),
            "trapped": int((~freed).any(axis=0).sum()),
        },
        _coordinates(probe.count),
    )
