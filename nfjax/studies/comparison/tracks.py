"""The theory follows every layer from a start without noise. A run may do neither."""

from dataclasses import replace

import numpy as np
import xarray as xr

from nfjax._core.devices import host_device
from nfjax._core.stopping import Stop
from nfjax._core.streams import seed_key
from nfjax.engine.ensemble.loop import Loop
from nfjax.observe.moments import Moments
from nfjax.studies.comparison.forecast import Start, forecast
from nfjax.studies.job import Experiment, Point
from nfjax.theory.prediction import Prediction


def forecast_tracks(prediction: Prediction, point: Point, start: Start) -> xr.Dataset:
    """The theory's variables for the layers that the run follows."""
    whole, start, rows = of_all_layers(prediction, point, start)
    return forecast(prediction, whole, start).isel(track=rows)


def of_all_layers(
    prediction: Prediction, point: Point, start: Start
) -> tuple[Experiment, Start, list[int]]:
    """The experiment and its start as the theory takes them, and the run's own tracks."""
    experiment, model = point.experiment, point.experiment.model
    whole = Experiment(model, experiment.run, experiment.track.of_all_layers)
    rows = [whole.tracks.index(name) for name in experiment.tracks]
    if not prediction.reason and (experiment.run.noise_steps or whole.tracks != experiment.tracks):
        offsets = start.offsets and _padded(start.offsets, rows, len(whole.tracks))
        start = replace(first_state(replace(point, experiment=whole)), offsets=offsets)
    return whole, start, rows


def first_state(point: Point) -> Start:
    """Of trial 0, if it has no noise before t = 0."""
    given, dt = point.experiment, point.experiment.run.dt
    run = given.run._bare(
        trials=1, duration=dt, record_every=dt, noise_from=0.0, equation="field", device="auto"
    )
    alone = Point(
        {},
        Experiment(given.model, run, given.track),
        point.survey,
        replace(point.plan, equation="field"),
    )
    process = alone.plan.method.prepare(given.model, alone.setup(), run.precision)
    loop = Loop(process, run, 1, host_device())
    key, trials = seed_key(run.seed), loop.trials(0, 1)
    seen = loop.observations(key, trials, Stop())[0]
    return Start.seen({name: np.asarray(one)[0] for name, one in seen.snapshot.items()})


def _padded(offsets: Moments, rows: list[int], count: int) -> Moments:
    """The other layers have no trials."""

    def padded(one: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(one), count, one.shape[1] // len(rows)), one.dtype)
        whole[:, rows] = one.reshape(len(one), len(rows), -1)
        return whole.reshape(len(one), -1)

    return Moments(*map(padded, offsets))
