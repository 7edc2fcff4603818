"""A way to solve a model: one of the field's paths, or a reduced equation."""

import abc
from collections.abc import Sequence
from itertools import chain
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from nfjax._core.compiling import in_float64, setup_jit
from nfjax._core.numerics import to_host
from nfjax.analysis.conditions import Case, Conditions, all_hold, first_failure, structure_fits
from nfjax.analysis.structure import Structure, Survey
from nfjax.analysis.time_courses import Clock
from nfjax.engine.process import Process
from nfjax.engine.settings import Run
from nfjax.model.network import Model
from nfjax.model.parts import Features, features_of, named, unsupported
from nfjax.observe.observable import Observer
from nfjax.observe.trackers.tracker import Tracker

# What any way of stepping the whole field can follow and measure.
OBSERVING = named("""
    track.bump track.bumps track.each track.front track.items track.lattice track.threshold
    track.layers track.none observable event.between_steps event.race
""")


class Setup(eqx.Module):
    """All that a process is built from, beside its model. Its numbers are traced."""

    tracker: Tracker
    observers: tuple[Observer, ...]
    clock: Clock
    structure: Structure = eqx.field(static=True)

    @property
    def features(self) -> Features:
        features = features_of(self.tracker, *self.observers)
        if self.clock.noise_steps is not None:
            features["run.noise_from"] = "noise begins before t = 0"
        if self.structure.heun:
            features["run.method"] = 'run.method is "heun"'
        return features


class Method(abc.ABC):
    """It solves the models whose features it `supports`, and whose numbers meet its conditions."""

    name: ClassVar[str]  # as run.path or run.equation spells it
    supports: ClassVar[frozenset[str] | None]  # None is every feature
    has_fields: ClassVar[bool] = False
    from_theory: ClassVar[bool] = False  # its process comes from a prediction, and not from `build`

    def conditions(self, case: Case, clock: Clock) -> Conditions:
        return iter(())

    @abc.abstractmethod
    def cost(self, model: Model, structure: Structure) -> float:
        """Rough seconds for a step of one trial, on the two cores of docs/benchmarks.md."""

    @abc.abstractmethod
    def values(self, model: Model, structure: Structure) -> int:
        """Roughly how many numbers one step touches for one trial, which sets the block size."""

    def refined(
        self, structure: Structure, surveys: Sequence[Survey], runs: Sequence[Run]
    ) -> Structure:
        """With what it alone needs to know of these models."""
        return structure

    def build(self, model: Model, setup: Setup) -> Process:
        """Any number may be traced."""
        raise NotImplementedError

    def prepare(self, model: Model, setup: Setup, precision: str) -> Process:
        """Built and settled in float64, and then rounded to `precision`."""
        return to_host(in_float64(_build, self, model, setup), precision)

    def obstacle(self, checked: Survey, setup: Setup) -> str | None:
        """Why it cannot solve this model, if it cannot."""
        if self.supports is None:
            return None
        case = Case(checked.model, checked.samples, setup.structure)
        return (
            unsupported(checked.features, self.supports)
            or first_failure(self.conditions(case, setup.clock))
            or unsupported(setup.features, self.supports)
        )

    def solves(self, model: Model, setup: Setup) -> Bool[Array, ""]:
        """The same for a traced model, which may also have left the structure of its plan."""
        case = Case.traced(model, setup.structure)
        if self.supports is not None and unsupported(features_of(model), self.supports):
            return jnp.asarray(False)
        return all_hold(
            chain(structure_fits(case, setup.clock.dt), self.conditions(case, setup.clock))
        )


@setup_jit
def _build(method: Method, model: Model, setup: Setup) -> Process:
    return method.build(model, setup)
