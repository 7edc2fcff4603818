"""What a user should know before trusting a run's numbers. A file holds one kind of caution.

Each gives sentences under keys, so that a sweep says each thing once.
"""

from collections.abc import Callable, Hashable
from typing import TypeVar

import jax

from nfjax._core.devices import host_device
from nfjax.studies.cautions.connections import connections
from nfjax.studies.cautions.jumps import steps_of_the_state
from nfjax.studies.cautions.precision import precision
from nfjax.studies.cautions.recordings import recordings
from nfjax.studies.cautions.reductions import item_equations
from nfjax.studies.cautions.resolution import resolution
from nfjax.studies.cautions.restarts import lost_state
from nfjax.studies.cautions.spikes import spike_trains
from nfjax.studies.cautions.sweeps import idle_axes
from nfjax.studies.job import Job, Point, describe

Key = TypeVar("Key", bound=Hashable)

BEFORE_RUNNING: tuple[Callable[[Point], dict[str, str]], ...] = (
    resolution,
    precision,
    connections,
    item_equations,
    spike_trains,
    recordings,
    steps_of_the_state,
    lost_state,
)


def foreseen(job: Job) -> list[str]:
    """What shows without running it."""
    with jax.default_device(host_device()):
        found = [
            {(one, key): note for one in BEFORE_RUNNING for key, note in one(point).items()}
            for point in job.points
        ]
    return [*idle_axes(job).values(), *gathered(job, found)]


def gathered(job: Job, found: list[dict[Key, str]]) -> list[str]:
    """From each point's notes, one of each kind. It says where, unless it holds everywhere."""
    notes = []
    for key in dict.fromkeys(key for some in found for key in some):
        (first, note), *others = [
            (point, some[key]) for point, some in zip(job.points, found, strict=True) if key in some
        ]
        if len(others) + 1 < len(found) or any(other != note for _, other in others):
            more = f", and likewise at {len(others)} more of the points" * bool(others)
            note = f"At {describe(first.values)}{more}: {note}"
        notes.append(note)
    return notes
