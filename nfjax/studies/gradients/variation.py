"""A model whose parameters vary: a plan that holds around them, and the process for each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from nfjax._core.callbacks import untraced
from nfjax._core.compiling import setup_jit
from nfjax._core.devices import in_setup
from nfjax._core.errors import InputError
from nfjax._core.numerics import Values, is_float, is_traced, to_host, with_array_leaves
from nfjax.analysis.capture import Build, CapturedBuilder, capture_builder
from nfjax.analysis.structure import Survey, survey
from nfjax.engine.autodiff.tangent import TangentProcess, push_forward
from nfjax.engine.method import Method, Setup
from nfjax.engine.noise.spikes import refuse_gradient
from nfjax.engine.planner import Plan, make_plan
from nfjax.engine.process import Process
from nfjax.engine.run_checks import check_run
from nfjax.engine.settings import Run
from nfjax.model.network import Model
from nfjax.observe.observable import Observable, bound
from nfjax.observe.trackers.tracker import Tracker
from nfjax.studies.comparison.reduced import reduce_point
from nfjax.studies.gradients.flaws import Examination
from nfjax.studies.gradients.pieces import model_variables, trace_model
from nfjax.studies.job import Experiment, Point

# Parameters move by about this share of their size, or of 1 at 0, to show what they can change.
NUDGE = 0.01
# The same for central differences of a theory.
DIFFERENCE_STEP = 1e-3
MAX_DIFFERENCED = 64


class FromVector(eqx.Module):
    """`build` as a function of one vector, which holds the floating-point leaves of `tree`."""

    build: Build
    tree: PyTree

    def __call__(self, vector: PyTree) -> Model:
        return self.build(filled(self.tree, vector))


class Unchanging(eqx.Module):
    """Observables that do not depend on the parameters."""

    observables: tuple[Observable, ...]

    def __call__(self, vector: Values) -> tuple[Observable, ...]:
        return self.observables


def filled(tree: PyTree, vector: Values) -> PyTree:
    """With the vector's entries in its floating-point leaves."""
    (leaves, structure), end = jax.tree.flatten(tree), 0
    for index, leaf in enumerate(leaves):
        if eqx.is_inexact_array(leaf):
            leaves[index] = vector[end : (end := end + leaf.size)].reshape(leaf.shape)
    return jax.tree.unflatten(structure, leaves)


def as_vector(tree: PyTree) -> PyTree:
    leaves = [one for one in jax.tree.leaves(tree) if is_float(one)]
    xp = jnp if is_traced(leaves) else np
    return xp.concatenate([xp.ravel(xp.asarray(one, float)) for one in leaves] or [np.zeros(0)])


@dataclass(frozen=True)
class Variation:
    """The models `build(vector)` around `vector`, for one run and tracker."""

    build: Build
    vector: Float[np.ndarray, " parameters"]
    run: Run
    track: Tracker
    names: tuple[str, ...] = ()
    observe: Callable[[Values], tuple[Observable, ...]] = Unchanging(())  # noqa: RUF009
    held: Bool[np.ndarray, " parameters"] | None = None  # those that have no gradient

    def __post_init__(self) -> None:
        object.__setattr__(self, "build", capture_builder(self.build, self.vector))

    def current(self) -> "Variation":
        """Itself, unless the user's functions have come to compute something else."""
        now, again = replace(self), self.experiment.with_observers().observers
        same = [one.key for one in again] == [one.key for one in self.experiment.observers]
        return self if same and now.build_key == self.build_key else now

    @property
    def build_key(self) -> tuple[object, ...]:
        return cast(CapturedBuilder, self.build).key

    @property
    def free(self) -> Bool[np.ndarray, " parameters"]:
        """Whether each parameter may be varied."""
        return np.ones(len(self.vector), bool) if self.held is None else ~self.held

    def unrounded(self, vector: np.ndarray) -> np.ndarray:
        """Return the vector, with the example's held numbers where float32 has only rounded them.

        A ring of 2 pi in float32 would give a cosine further harmonics.
        """
        is_same = vector.astype(np.float32) == self.vector.astype(np.float32)
        return np.where(is_same & ~self.free, self.vector, vector)

    @cached_property
    def examination(self) -> Examination:
        """The search for wrong derivatives of the ensemble."""
        events = frozenset(
            observer.observable.name
            for observer in self.experiment.observers
            if any(quantity.optional for quantity in observer.quantities)
        )
        method = self.plan.method
        return replace(self.theory_examination, method=method, observe=self.observe, events=events)

    @cached_property
    def theory_examination(self) -> Examination:
        """The search for wrong derivatives of the theory."""
        here = untraced(lambda: self.surveys[0])
        names = model_variables(here.model)
        trace = partial(trace_model, self.build, self.vector, names, self.run.dt)
        return Examination(trace, self.vector, here, here.model, self.run, self.track)

    @cached_property
    def experiment(self) -> Experiment:
        self.track.check(here := self.surveys[0])
        return Experiment(
            here.model, self.run, self.track, self.observe(self.vector)
        ).with_observers()

    @cached_property
    def point(self) -> Point:
        check_run(self.surveys[0], self.track, self.run, self.experiment.observers)
        return Point({}, self.experiment, self.surveys[0], self.plan)

    def model_at(self, vector: np.ndarray) -> Model:
        with in_setup():
            return with_array_leaves(self.build(np.asarray(vector, float)))

    @cached_property
    def surveys(self) -> list[Survey]:
        """Here, and nearby with no parameter at a special value such as 0."""
        here = survey(self.model_at(self.vector))
        shares = np.random.default_rng(0).uniform(0.5, 1, len(self.vector)) * NUDGE
        steps = shares * _sizes(self.vector) * self.free
        refusals = []
        for way in (1, -1, np.where(self.vector == 0, 1, -1)):
            try:
                near = survey(self.model_at(self.vector + way * steps))
            except InputError as refusal:
                refusals.append(refusal)
                continue
            _check_differentiable(here, near)
            return [here, near]
        raise InputError(
            refusals[0].key,
            f"there is no gradient, because after a small change {refusals[0].cause}",
            "Leave out the parameter that this depends on",
        )

    @cached_property
    def plan(self) -> Plan:
        plan = make_plan(self.surveys, self.track, [self.run] * 2, self.experiment.observers)
        setup = Setup(self.track, self.experiment.observers, self.run._clock(), plan.structure)
        if not plan.method.has_fields and (
            obstacle := plan.method.obstacle(self.surveys[1], setup)
        ):
            cause = f"there is no gradient, because after a small change {obstacle}"
            raise InputError(
                "run.equation",
                cause,
                'Leave out the parameter that this depends on, or use "field"',
            )
        return plan

    def checked(self) -> "Variation":
        """Refuses an ensemble that has no gradient, before anything runs."""
        spikes = self.surveys[0].model.spikes
        if self.plan.method.has_fields and spikes and spikes.counts == "exact":
            refuse_gradient()
        return self

    def phase_process(self, vector: np.ndarray) -> Process:
        checked = survey(self.model_at(vector))
        point = Point({}, Experiment(checked.model, self.run, self.track), checked, self.plan)
        return reduce_point(point).process(self.run.dt, "float64")

    def differenced(
        self, function: Callable[[np.ndarray], np.ndarray], vector: np.ndarray
    ) -> Float[np.ndarray, "... parameters"]:
        """Central differences of a theory in float64."""
        if len(vector) > MAX_DIFFERENCED:
            raise InputError(
                "",
                f"this theory is differenced, which serves at most {MAX_DIFFERENCED} parameters",
                'Differentiate a simulation with run.equation = "field"',
            )
        steps = DIFFERENCE_STEP * _sizes(vector)
        slopes = [
            np.nan_to_num(function(vector + move) - function(vector - move)) / (2 * step)
            for move, step in zip(np.diag(steps * self.free), steps, strict=True)
        ]
        return np.stack(slopes, axis=-1)

    def phase_jacobian(self, vector: np.ndarray) -> Float[np.ndarray, "numbers parameters"]:
        """Of the phase process's numbers."""
        size = len(as_vector(self.phase_process(vector)))

        def numbers(at: np.ndarray) -> np.ndarray:
            if len(found := as_vector(self.phase_process(at))) != size:
                raise InputError(
                    "run.equation",
                    "the phase equation gains or loses a term at these parameters",
                    'Move a parameter away from 0, or use "field"',
                )
            return found

        return self.differenced(numbers, vector)

    def tangent_process(self) -> TangentProcess:
        """Built and settled in float64, and rounded to the run's precision."""
        vector = self.vector
        with in_setup():
            if self.plan.method.from_theory:
                process = self.phase_process(vector)
                unravel = ravel_pytree(eqx.filter(process, eqx.is_inexact_array))[1]
                both = process, jax.vmap(unravel)(jnp.asarray(self.phase_jacobian(vector).T))
            else:
                setup = with_array_leaves(self.point.setup())
                both = _with_slopes(
                    self.plan.method, setup, self.build, with_array_leaves(self.observe), vector
                )
            return to_host(TangentProcess(*both), self.run.precision)


def _sizes(vector: np.ndarray) -> np.ndarray:
    return np.where(vector == 0, 1, np.abs(vector))


@setup_jit
def _with_slopes(
    method: Method,
    setup: Setup,
    build: Build,
    observe: Callable[[Array], tuple[Observable, ...]],
    vector: Array,
) -> tuple[Process, PyTree]:
    def process(at: Array) -> Process:
        model = build(at)
        varied = {one.name: one for one in bound(observe(at), model, setup.tracker)}
        observers = (
            replace(one, observable=varied.get(one.observable.name, one.observable))
            for one in setup.observers
        )
        return method.build(model, replace(setup, observers=tuple(observers))).for_gradients()

    return push_forward(process, (vector,), (jnp.eye(len(vector)),))


def _check_differentiable(here: Survey, near: Survey) -> None:
    if not np.array_equal(here.model.domain.length, near.model.domain.length):
        raise InputError("domain.length", "it has no gradient", "Leave out its parameters")
    for one, other in zip(here.model.stimuli, near.model.stimuli, strict=True):
        if (one.start, one.end) != (other.start, other.end):
            cause = "its start and stop fall on whole steps, so they have no gradient"
            raise InputError(f"stimulus.{one.name}", cause, "Leave out their parameters")
    for layer, (form, nudged) in enumerate(zip(here.noises, near.noises, strict=True)):
        if not (form and nudged):
            continue
        faint = [one.samples.correlations[layer] for one in (here, near)]
        if form.kind in ("harmonics", "waves") and _gains_power(here.model, *faint):
            raise InputError(
                f"{here.model.noise_key(layer)}.correlation",
                "a harmonic of it is exactly 0 here, where a trial has no finite derivative",
                "Start its weight at a small positive value",
            )
        sizes = [np.abs(one.samples.amplitudes[layer]).max() for one in (here, near)]
        if sizes[0] == 0 < sizes[1]:
            raise InputError(
                f"{here.model.noise_key(layer)}.amplitude",
                "it is exactly 0 here, where the variance may have no derivative",
                "Start it at a small positive value, or leave out its parameter",
            )


def _gains_power(model: Model, before: np.ndarray | None, after: np.ndarray | None) -> bool:
    old, new = (np.abs(model.domain.host.fourier(np.asarray(one))) for one in (before, after))
    return bool(((old <= 1e-12 * old.max()) & (new > 1e-6 * new.max())).any())
