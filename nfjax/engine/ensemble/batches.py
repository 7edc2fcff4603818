"""What a run of consecutive trials yields. Batches merge in order, and flatten for storage."""

from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float, Int

from nfjax.engine.ensemble.provenance import Maker
from nfjax.observe.circular import Estimate
from nfjax.observe.estimates import LevelEstimate, check_same_design
from nfjax.observe.moments import Moments

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Batch:
    """A trial counts in a track's statistics until that track dies or the trial diverges."""

    first: int
    trials: int
    moments: dict[str, Moments]  # of each measure, over (time, row); "displacement" is one
    diverged: Int[np.ndarray, "time tracks"]
    histograms: Arrays  # each over (row, bin)
    # Kept trials, each array in pieces along its first axis so that merging copies nothing.
    kept: dict[str, list[np.ndarray]]
    example: Arrays  # trial 0's snapshots, each over (frame, ...)
    maker: Maker
    # An estimator's sums, which add, and the design under which they were taken.
    sums: Arrays = field(default_factory=dict)
    design: Arrays = field(default_factory=dict)
    # The statistics of angles. They are worked out for a whole run, and are not merged or stored.
    estimates: dict[str, Estimate] = field(default_factory=dict)

    @property
    def end(self) -> int:
        return self.first + self.trials

    @property
    def displacement(self) -> Moments:
        return self.moments["displacement"]

    def statistics(self, key: str) -> Moments | LevelEstimate | Estimate:
        """The best that it has of a quantity."""
        if key in self.estimates:
            return self.estimates[key]
        if f"0/{key}" not in self.sums:
            return self.moments[key]
        return LevelEstimate.of(self.sums, self.design, key, self.moments[key].count)

    def paths(self, measure: str = "displacement") -> Float[np.ndarray, "kept time rows"]:
        """NaN once dead or diverged."""
        return np.concatenate(self.kept[f"path/{measure}"])

    def snapshots(self, name: str) -> np.ndarray:
        return np.concatenate(self.kept[f"snapshot/{name}"])

    @property
    def origins(self) -> Float[np.ndarray, "kept tracks"]:
        """The kept trials' positions at t = 0."""
        return np.concatenate(self.kept["path/origin"])

    def keeping(self, paths: int) -> "Batch":
        """With the paths of only the run's first so many trials."""
        count = max(paths - self.first, 0)
        cut = {
            name: [np.concatenate(one)[:count].copy()]
            for name, one in self.kept.items()
            if name.startswith("path/")
        }
        return replace(self, kept=self.kept | cut)

    def merge(self, later: "Batch") -> "Batch":
        if later.first != self.end:
            raise ValueError(f"trials from {later.first} do not follow those up to {self.end}")
        check_same_design(self.design, later.design)
        # A batch of an earlier release lacks some entries. Seams are then watched in the other
        # trials alone, but an estimator's sums must cover all trials.
        moments = self.moments | later.moments
        for name in self.moments.keys() & later.moments.keys():
            moments[name] = self.moments[name].merge(later.moments[name])
        return Batch(
            self.first,
            self.trials + later.trials,
            moments,
            self.diverged + later.diverged,
            {name: one + later.histograms[name] for name, one in self.histograms.items()},
            {name: [*one, *filter(len, later.kept[name])] for name, one in self.kept.items()},
            self.example,
            self.maker.joined(later.maker),
            {name: one + later.sums[name] for name, one in self.sums.items() if name in later.sums},
            self.design,
        )

    def flatten(self) -> Arrays:
        groups = {
            "moments": {name: np.stack(one) for name, one in self.moments.items()},
            "histograms": self.histograms,
            "kept": {name: np.concatenate(pieces) for name, pieces in self.kept.items()},
            "example": self.example,
            "maker": self.maker.flatten(),
            "sums": self.sums,
            "design": self.design,
        }
        named = {
            f"{group}/{name}": one for group, some in groups.items() for name, one in some.items()
        }
        return named | {"span": np.array([self.first, self.trials]), "diverged": self.diverged}

    @classmethod
    def unflatten(cls, arrays: Arrays) -> "Batch":
        first, trials = arrays["span"].tolist()
        return cls(
            first,
            trials,
            {
                name: Moments(one[0].astype(int), *one[1:])
                for name, one in group(arrays, "moments/").items()
            },
            arrays["diverged"],
            group(arrays, "histograms/"),
            {name: [one] for name, one in group(arrays, "kept/").items()},
            group(arrays, "example/"),
            Maker.unflatten(group(arrays, "maker/")),
            group(arrays, "sums/"),
            group(arrays, "design/"),
        )


def group(arrays: Arrays, prefix: str) -> Arrays:
    return {key[len(prefix) :]: one for key, one in arrays.items() if key.startswith(prefix)}
