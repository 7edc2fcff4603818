"""Ensembles and theory as pure functions, for users' own JAX programs."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfjax.engine.pure import Statistics, ensemble_statistics
from nfjax.engine.settings import Run
from nfjax.errors import InputError
from nfjax.hosting import on_host
from nfjax.model.drive import VelocityTrace
from nfjax.model.likeness import built_alike, general_structure, hides_tracers, with_floats
from nfjax.model.network import Model
from nfjax.model.span import within_structure
from nfjax.model.stimuli import Stimulus
from nfjax.numerics import with_array_leaves
from nfjax.observe.trackers import Tracker, default_tracker, track_names
from nfjax.streams import seed_key
from nfjax.studies.job import Experiment, make_job
from nfjax.studies.limits import theory_limits
from nfjax.studies.simulate import layout_for
from nfjax.studies.variation import FromVector, Variation, as_vector

Source = Model | Callable[[Any], Model]
# Reverse mode keeps several arrays for each step of a leg, so its blocks are this much smaller.
BLOCK_SHRINKAGE = 4


class _Anchored(eqx.Module):
    """Gives a model the domain and the times of the example, which do not vary."""

    example: Any

    def __call__(self, model: Model) -> Model:
        return eqx.tree_at(_anchors, model, self.example)


def _anchors(model: Model) -> list[Any]:
    # tree_at shows an empty tuple as a leaf, so these are found among the leaves.
    kinds = VelocityTrace | Stimulus
    timed = jax.tree.leaves((model.velocity, model.stimuli), lambda one: isinstance(one, kinds))
    names = "time", "start", "stop"
    times = (getattr(one, name, None) for one in timed if isinstance(one, kinds) for name in names)
    return jax.tree.leaves([model.domain, *times])


def _vary(source: Source, at: Any, run: Run, track: Tracker | None) -> tuple[Variation, Any, Any]:
    """With the function from an argument to a model, and the example argument."""
    if isinstance(source, Model) != (at is None):
        raise InputError(
            "at",
            "it goes with a function, and only then",
            "Give a model, or a function that builds one and at=its argument",
        )
    if any(isinstance(one, jax.core.Tracer) for one in jax.tree.leaves((source, at))):
        raise InputError(
            "at",
            "the example is being traced",
            "Make this function once, outside jit and grad, and call it inside",
        )
    example: Any = with_array_leaves(source if at is None else at)
    build: Any = _Anchored(_anchors(example)) if at is None else source
    with jax.enable_x64(True):
        track = track or default_tracker(build(example))
    variation = Variation(
        with_array_leaves(FromVector(build, example)), as_vector(example), run, track
    )
    return variation, build, with_floats(example)


@dataclass(frozen=True, eq=False)
class EnsembleFunction:
    """Call it with a model or with parameters, like `example`, and a JAX key or a seed."""

    example: Any = field(repr=False)
    path: str
    times: np.ndarray = field(repr=False)
    _variation: Variation = field(repr=False)
    _build: Callable[[Any], Model] = field(repr=False)
    _block: int = field(repr=False)
    _phases: Any = field(repr=False)  # the example's process, for a phase equation

    def __call__(self, argument: Any, key: Any = None) -> Statistics:
        run = self._variation.run
        if run.precision == "float64" and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            raise InputError(
                "run.precision",
                "JAX is in 32-bit mode",
                'Call this within jax.enable_x64(True), or use "float32"',
            )
        if key is None or isinstance(key, numbers.Integral):
            words = jnp.asarray(seed_key(run.seed if key is None else int(key)))
        else:
            words = jax.random.bits(key, (2,), jnp.uint32)
        argument = with_floats(argument, self.example)
        if run.equation == "phases":
            return _run_process(self._phase_process(argument), words, run, self._block)
        plan, model = self._variation.plan, self._build(argument)
        example = self.example
        hidden = isinstance(example, Model) and hides_tracers(model)
        if hidden or not built_alike(argument, example):
            # The plan has allowed only for other values of the example's own leaves.
            structure = general_structure(model, self._variation.surveys[0].model, plan.structure)
            recipe = self._variation.recipe("grid", structure)
            return _run_model(recipe, model, words, run, self._block)
        recipe = self._variation.recipe(plan.path, plan.structure)
        return _run_built(recipe, self._build, argument, words, run, self._block)

    def _phase_process(self, argument: Any) -> Any:
        variation, example = self._variation, self._phases
        _check_alike(argument, self.example)

        def numbers_at(vector: np.ndarray, with_jacobian: bool) -> tuple[np.ndarray, Any]:
            values = as_vector(variation.phase_process(vector))
            return values, variation.phase_jacobian(vector) if with_jacobian else None

        found = on_host(numbers_at, len(as_vector(example)))(jnp.asarray(as_vector(argument)))
        return FromVector(lambda process: process, example)(found)


_run_process = eqx.filter_jit(ensemble_statistics)


def _run_model(recipe: Any, model: Model, key: Array, run: Run, block: int) -> Statistics:
    recipe, model = with_floats((recipe, model))
    found = ensemble_statistics(recipe(model, run.settle_steps or None), key, run, block)
    path = recipe.path if run.equation == "field" else run.equation
    steps = range(-run.settle_steps, run.steps + 1)
    solved = within_structure(model, recipe.structure, path, recipe.dt, steps)
    spoilt = jnp.where(solved, 1, jnp.nan)
    return jax.tree.map(lambda one: one * spoilt if eqx.is_inexact_array(one) else one, found)


@eqx.filter_jit
def _run_built(
    recipe: Any, build: Any, argument: Any, key: Array, run: Run, block: int
) -> Statistics:
    return _run_model(recipe, build(argument), key, run, block)


def _check_alike(argument: Any, example: Any) -> None:
    """The theory runs on the host, and gets only the argument's floating-point leaves."""
    if not built_alike(argument, example):
        raise InputError(
            "model",
            "it is not built like the example, or holds other functions or whole numbers",
            "Change only the example's floats, writing 2.0 for a 2 that varies, or pass a function "
            "that builds the model, with at=its parameters",
        )


def make_ensemble(
    model: Source, run: Run, track: Tracker | None = None, *, at: Any = None
) -> EnsembleFunction:
    """A pure function from (model, key) to statistics, for jit, vmap, grad and jvp.

    `model` is an example of the models it will get. Or it is a function from parameters to a
    model, `at` is an example of them, and the result takes (parameters, key). That lets the
    planner keep a fast path which only other parameters would leave.
    """
    if run.target_se is not None:
        raise InputError("run.target_se", "a pure function cannot stop early", "Set run.trials")
    variation, build, example = _vary(model, at, run, track)
    experiment = Experiment(variation.model_at(variation.vector), run, variation.track)
    point = replace(make_job(lambda _: experiment, {}).points[0], plan=variation.plan)
    block = layout_for(point, replace(run, workers=1), BLOCK_SHRINKAGE).block
    path = variation.plan.path if run.equation == "field" else run.equation
    phases = variation.phase_process(variation.vector) if path == "phases" else None
    return EnsembleFunction(example, path, run.times, variation, build, block, phases)


class Limits(NamedTuple):
    velocity: Float[Array, " tracks"]
    variance_rate: Float[Array, " tracks"]


@dataclass(frozen=True, eq=False)
class TheoryFunction:
    """Call it with a model or with parameters, like `example`."""

    example: Any = field(repr=False)
    _variation: Variation = field(repr=False)
    _tracks: tuple[int, ...] = field(repr=False)

    def __call__(self, argument: Any) -> Limits:
        variation, argument = self._variation, with_floats(argument, self.example)
        _check_alike(argument, self.example)
        vector = jnp.asarray(as_vector(argument))

        def limits_at(vector: np.ndarray, with_jacobian: bool) -> tuple[np.ndarray, Any]:
            values, jacobian = theory_limits(variation, vector)
            return values.ravel(), jacobian.reshape(values.size, -1)

        return Limits(
            *on_host(limits_at, 2 * math.prod(self._tracks))(vector).reshape(2, *self._tracks)
        )


def make_theory(model: Source, track: Tracker | None = None, *, at: Any = None) -> TheoryFunction:
    """A function from a model to its long-time limits, for jit, vmap, grad and jvp.

    `model` and `at` are as for `make_ensemble`. The limits are those of one phase a neutral mode.
    """
    unused = Run(dt=1, duration=1, record_every=1, trials=1)
    variation, _, example = _vary(model, at, unused, track)
    first = variation.surveys[0].model
    tracks = len(track_names(first, variation.track))
    return TheoryFunction(
        example, variation, (tracks // 2, 2) if len(first.axes) > 1 else (tracks,)
    )
