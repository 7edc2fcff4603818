"""What is measured in each trial at each record, and the names under which results store it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, Self

import numpy as np

from nfjax._core.errors import InputError
from nfjax.observe.moments import Moments

Labels = Mapping[str, Sequence[str] | np.ndarray]
SLOPE = "slope_of_"  # before the key of a quantity's derivatives
# Before an observable's name, these make the keys of the angles whose seams it depends on. Their
# readings are in turns. Of the second kind, only the seam at t = 0 matters.
SEAM = "seam of "
START_SEAM = "seam at the start of "
_TAKEN = (
    r"time|trial|wrt|axis|layer|local|[xy]|sum|difference|target|true_path|(initial|field)_position"
    r"|(local_)?field(_window|_trial)?|(theory|example|trials|slope_of|path_error)_.*"
)


@dataclass(frozen=True)
class Quantity:
    """A process gives its values under `key`, as (rows, trials) with NaN where a trial has none.

    `mean`, `variance` and `kept` name its results, or are None to leave them out.
    """

    key: str
    dims: Labels = field(default_factory=dict, compare=False)
    mean: str | None = None
    variance: str | None = None
    kept: str | None = None  # for each trial, with run.keep_paths
    relative: bool = False  # to its value at t = 0
    smooth: bool = False  # it has derivatives
    kept_record: int | None = None  # the only one that is kept
    covariance: str | None = None  # between its rows
    observed: bool = False  # a user has asked for it
    optional: bool = False  # trials are expected to lack it
    bins: np.ndarray | None = field(default=None, compare=False)  # for the last record's histogram
    period: float | None = None  # if each trial's readings are angles
    unwrapped: bool = False  # such an angle is continuous in time, and counts the turns it makes
    from_zero: bool = False  # its readings lie between 0 and the period
    shape: tuple[int, ...] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", tuple(map(len, self.dims.values())))

    @classmethod
    def named(cls, name: str, dims: Labels, *, relative: bool = False, smooth: bool = True) -> Self:
        return cls(name, dims, f"{name}_mean", f"{name}_variance", name, relative, smooth)

    @property
    def results(self) -> list[str]:
        return [name for name in (self.mean, self.variance, self.kept, self.covariance) if name]


def is_seam(key: str) -> bool:
    """Return whether a key is that of a watched seam, or of its slope."""
    return key.removeprefix(SLOPE).startswith((SEAM, START_SEAM))


def displacement(tracks: Sequence[str]) -> Quantity:
    return Quantity.named("displacement", {"track": list(tracks)}, relative=True)


class Tally(Protocol):
    """What many trials have given, by each quantity's key."""

    @property
    def moments(self) -> dict[str, Moments]: ...

    @property
    def histograms(self) -> dict[str, np.ndarray]: ...


def check_names(quantities: Sequence[Quantity]) -> None:
    """Refuses results that would overwrite each other."""
    names = [name for one in quantities for name in {one.key, *one.results}]
    dims = [dim for one in quantities for dim in one.dims]
    for name in names:
        if names.count(name) > 1 or name in dims or re.fullmatch(_TAKEN, name):
            raise InputError(
                "", f"results already use the name '{name}'", "Rename what is measured"
            )
        if not name.isidentifier():
            raise InputError("", f"'{name}' cannot name a result", "Use letters, digits and _")
