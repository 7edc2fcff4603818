"""Ensembles and theory as pure functions, for users' own JAX programs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from nfjax._core.callbacks import on_host, untraced
from nfjax._core.constants import with_own_constants
from nfjax._core.errors import InputError
from nfjax._core.notes import told
from nfjax._core.numerics import is_float, is_traced
from nfjax._core.streams import stream_key
from nfjax.analysis.arguments import built_alike, with_floats
from nfjax.analysis.capture import Build
from nfjax.engine.autodiff.pure import SPLIT_OF, Statistics, ensemble_statistics
from nfjax.engine.method import Method, Setup
from nfjax.engine.process import Process
from nfjax.engine.settings import Run
from nfjax.observe.observable import Observe
from nfjax.observe.quantity import Quantity
from nfjax.observe.trackers.tracker import Tracker
from nfjax.studies.cautions import foreseen
from nfjax.studies.cautions.angles import warn_of_angles
from nfjax.studies.gradients.examples import (
    Call,
    Source,
    as_arrays,
    check_precision,
    float_leaves,
    vary,
)
from nfjax.studies.gradients.flaws import Examination
from nfjax.studies.gradients.guard import guarded_arrays, guarded_statistics
from nfjax.studies.gradients.held import (
    times_fit,
)
from nfjax.studies.gradients.reverse import reverse_block
from nfjax.studies.gradients.theory_slopes import theory_limits, theory_values
from nfjax.studies.gradients.variation import Variation, as_vector, filled
from nfjax.studies.job import Job
from nfjax.theory.steady.pattern import NoTheory

_MOVING = "mean", "variance", "mean_se", "variance_se", "paths"
# Under jit nothing can be raised, so these give NaN.
_DECLINING = (NoTheory, InputError)


class EnsembleFunction:
    """A simulation as a JAX function, as `make_ensemble` gives it.

    Attributes:
        example: The example argument, with the numbers that have gradients as arrays.
        times: The times of the records.
        path: How the latest call was computed, as in a `Plan`. Before any call it is the example's.
        notes: The warnings that it has given about the model, and the reason for each derivative
            that it has made NaN.

    Example:
        >>> import nfjax as nf
        >>> model = nf.load_config("wandering-bump").model
        >>> run = nf.Run(dt=0.05, duration=10, record_every=1, trials=500, theory="off")
        >>> ensemble = nf.make_ensemble(model, run)
        >>> print(ensemble.path, ensemble.times[-1], ensemble(model, key=3).variance.shape)
        edges 10.0 (11, 1)
    """

    def __init__(self, example: PyTree, variation: Variation, build: Build):
        self.example, self.times, self._build = example, variation.run.times, build
        self._prepare(variation)
        told(self.notes)

    def __repr__(self) -> str:
        return f"EnsembleFunction(path={self.path!r})"

    def _prepare(self, variation: Variation) -> None:
        point, method = variation.point, variation.plan.method
        for one in (one for one in point.experiment.quantities if one.covariance):
            cause = "a pure function gives no covariance of a profile"
            raise InputError(f"measure.{one.key}.covariance", cause, "Use simulate")
        self._block, self.path = reverse_block(variation), method.name
        self._phases = variation.phase_process(variation.vector) if method.from_theory else None
        self._variation, self.notes = variation, tuple(foreseen(Job({}, (point,))))

    def __call__(self, argument: PyTree, key: int | Array | None = None) -> Statistics:
        """Run the trials.

        Args:
            argument: Parameters or a model, built like the example.
            key: A JAX random key, or a seed, which gives the same trials as in `simulate`. The
                default is the run's seed.

        Returns:
            The `Statistics` of the trials. They are NaN if the model has gained a part that the
            example's path cannot solve, such as a further harmonic in a kernel.
        """
        run = self._variation.run
        check_precision(run)
        words = stream_key(run.seed if key is None else key)
        if (variation := untraced(self._variation.current)) is not self._variation:
            untraced(lambda: self._prepare(variation))
            told(self.notes)
        ensemble = _Ensemble(run, self._block, variation.experiment.quantities)
        if self._phases:
            argument = as_arrays(argument, self.example)
            process = self._phase_process(argument)
            statistics = eqx.filter_jit(_Ensemble.of_process)(ensemble, process, words)
            return self._guarded(statistics, variation.examination, float_leaves(argument))
        call = Call.of(variation, self._build, self.example, argument)
        self.path = call.method.name
        solve: Callable[..., tuple[Statistics, Array, Array]] = (
            _Ensemble.of_argument if call.is_unlike else _solve_compiled
        )
        statistics, solved, timely = solve(
            ensemble, call.method, call.setup, call.build, call.argument, words
        )
        call.report_misfit(solved, timely, "These statistics", "make_ensemble")
        statistics = statistics._replace(means=warn_of_angles(statistics.means, self.times))
        if not variation.track.has_positions:
            # Not NaN times the values, whose zero cotangents would spoil the measures' gradients.
            blanks = {name: jnp.full_like(getattr(statistics, name), jnp.nan) for name in _MOVING}
            statistics = statistics._replace(**blanks)  # type: ignore[arg-type]
        return self._guarded(statistics, *call.examination())

    def _guarded(
        self, statistics: Statistics, examination: Examination, parameters: list[Array]
    ) -> Statistics:
        """Return the statistics, whose derivatives are NaN where they would be wrong."""
        means = dict(statistics.means)
        masks = [name for name in means if name.startswith(SPLIT_OF)]
        splits = {name.removeprefix(SPLIT_OF): means.pop(name) for name in masks}
        statistics = statistics._replace(means=means)
        if not is_traced(parameters):
            return statistics
        observers = self._variation.experiment.observers
        return guarded_statistics(
            statistics, parameters, examination, observers, splits, self._keep
        )

    def _keep(self, note: str) -> None:
        if note not in self.notes:
            self.notes += (note,)

    def _phase_process(self, argument: PyTree) -> Process:
        variation, example = self._variation, self._phases
        _check_alike(argument, self.example)

        def numbers_at(
            vector: np.ndarray, with_jacobian: bool
        ) -> tuple[np.ndarray, np.ndarray | None]:
            vector = variation.unrounded(vector)
            values = as_vector(variation.phase_process(vector))
            if len(values) != len(as_vector(example)):
                cause = "its phase equation has other terms than the example's"
                raise InputError("model", cause, "Call make_ensemble with it as the example")
            return values, variation.phase_jacobian(vector) if with_jacobian else None

        found = on_host(numbers_at, len(as_vector(example)), _DECLINING)(
            jnp.asarray(as_vector(argument))
        )
        return filled(example, found)


@dataclass(frozen=True)
class _Ensemble:
    run: Run
    block: int
    quantities: tuple[Quantity, ...]

    def of_process(self, process: Process, key: Array) -> Statistics:
        return ensemble_statistics(process, key, self.run, self.block, self.quantities)

    def of_argument(
        self, method: Method, setup: Setup, build: Build, argument: PyTree, key: Array
    ) -> tuple[Statistics, Array, Array]:
        """Return the statistics, whether the method solves this model, and whether its times fit.

        Unless both hold, the statistics are NaN.
        """
        model = with_floats(build(argument))
        found = self.of_process(method.build(model, setup).for_gradients(), key)
        solved = method.solves(model, setup)
        timely = times_fit(model, self.run)
        factor = jnp.where(solved & timely, 1, jnp.nan)
        found = jax.tree.map(lambda leaf: leaf * factor if is_float(leaf) else leaf, found)
        return found, solved, timely


@eqx.filter_jit
def _solve_compiled(ensemble: _Ensemble, *arguments: PyTree) -> tuple[Statistics, Array, Array]:
    # It calls the user's builder, whose NumPy arrays must not stay in the compiled code.
    return with_own_constants(lambda: ensemble.of_argument(*arguments))


def _check_alike(argument: PyTree, example: PyTree) -> None:
    """The theory runs on the host, and gets only the argument's floating-point leaves."""
    if not built_alike(argument, example):
        raise InputError(
            "model",
            "it is not built like the example, or holds other functions or whole numbers",
            "Change only the example's floats, writing 2.0 for a 2 that varies, or pass a function "
            "that builds the model, with at=its parameters",
        )


def make_ensemble(
    model: Source,
    run: Run,
    track: Tracker | None = None,
    *,
    at: PyTree = None,
    observe: Observe = (),
) -> EnsembleFunction:
    """Turn a simulation into a JAX function, for `jax.grad`, `jit`, `vmap` and `jvp`.

    Gradients are those of each trial under fixed noise. They are NaN where a parameter moves a jump
    in one of the model's functions or in an observable, and they leave out trials that die. Make
    the function once, outside `jit` and `grad`, and call it inside them.

    Args:
        model: A function from parameters to a `Model`. Or give an example of a `Model`, and the
            result then takes whole models, with a gradient for every float in them but the
            domain's length and the times of stimuli and pulses. The first way is often faster,
            because nfjax knows which numbers cannot change.
        run: The time step, the duration, the number of trials and the other settings.
        track: What to follow in each trial. The default is `Items()` if the model has items, and
            otherwise `Bump()`.
        at: An example of the parameters, if `model` is a function. It is a float, or any JAX tree
            of floats and arrays, such as a dict.
        observe: Measures, events and other observables to record.

    Returns:
        An `EnsembleFunction`, from parameters and a random key to `Statistics`.

    Raises:
        InputError: If the model cannot be simulated or has no gradient, as with exact spike counts.

    Example:
        The variance grows as the square of the noise amplitude:

        >>> import jax
        >>> import nfjax as nf
        >>> config = nf.load_config("wandering-bump")
        >>> run = nf.Run(dt=0.05, duration=10, record_every=1, trials=500, theory="off")
        >>> ensemble = nf.make_ensemble(lambda eps: config.model_at(eps=eps), run, at=0.1)
        >>> variance, slope = jax.value_and_grad(lambda eps: ensemble(eps).variance[-1, 0])(0.1)
        >>> print(f"exponent {0.1 * slope / variance:.1f}")
        exponent 2.0
    """
    if run.target_se is not None:
        raise InputError("run.target_se", "a pure function cannot stop early", "Set run.trials")
    variation, build, example = vary(model, at, run, track, observe)
    return EnsembleFunction(example, variation, build)


class Limits(NamedTuple):
    """The theory's long-time limits as JAX arrays, as a `TheoryFunction` gives them.

    Attributes:
        velocity: For each track, the limit of the mean displacement over time.
        variance_rate: For each track, the limit of the displacement's variance over time.

    Example:
        >>> import nfjax as nf
        >>> config = nf.load_config("wandering-bump")
        >>> limits = nf.make_theory(lambda eps: config.model_at(eps=eps), at=0.1)(0.1)
        >>> print(f"{abs(limits.velocity[0]):.4f} {limits.variance_rate[0]:.4f}")
        0.0000 0.0084
    """

    velocity: Float[Array, " tracks"]
    variance_rate: Float[Array, " tracks"]


@dataclass(eq=False)
class TheoryFunction:
    """The theory as a JAX function, as `make_theory` gives it.

    Attributes:
        example: The example argument, with its numbers as arrays.

    Example:
        >>> import nfjax as nf
        >>> config = nf.load_config("wandering-bump")
        >>> theory = nf.make_theory(lambda eps: config.model_at(eps=eps), at=0.1)
        >>> print(f"{theory(0.2).variance_rate[0] / theory(0.1).variance_rate[0]:.1f}")
        4.0
    """

    example: PyTree = field(repr=False)
    _variation: Variation = field(repr=False)
    _tracks: tuple[int, ...] = field(repr=False)

    def __call__(self, argument: PyTree) -> Limits:
        """Work out the theory.

        Args:
            argument: Parameters or a model, built like the example.

        Returns:
            The `Limits` for that argument. Under `jit` and `vmap`, where nothing can be raised,
            they are NaN if the theory does not apply.

        Raises:
            NoTheory: If the theory does not apply.
            InputError: If a second derivative is asked for.
        """
        argument = as_arrays(argument, self.example)
        _check_alike(argument, self.example)
        vector = jnp.asarray(as_vector(argument))

        def limits_at(
            vector: np.ndarray, with_jacobian: bool
        ) -> tuple[np.ndarray, np.ndarray | None]:
            self._variation = self._variation.current()
            vector = self._variation.unrounded(vector)
            if not with_jacobian:
                return theory_values(self._variation, vector).ravel(), None
            values, jacobian = theory_limits(self._variation, vector)
            return values.ravel(), jacobian.reshape(values.size, -1)

        limits = on_host(limits_at, 2 * math.prod(self._tracks), _DECLINING)(vector)
        limits = limits.reshape(2, *self._tracks)
        if is_traced(vector):
            examination = self._variation.theory_examination
            (limits,) = guarded_arrays([limits], float_leaves(argument), examination)
        return Limits(*limits)


def make_theory(
    model: Source, track: Tracker | None = None, *, at: PyTree = None
) -> TheoryFunction:
    """Turn the theory into a JAX function, for `jax.grad`, `jit`, `vmap` and `jvp`.

    It gives the long-time limits of `predict` with `phases="single"`, so coupled layers move as
    one. It has first derivatives only.

    Args:
        model: A function from parameters to a `Model`, or an example of a `Model`, as for
            `make_ensemble`.
        track: What to follow in each trial. The default is `Items()` if the model has items, and
            otherwise `Bump()`.
        at: An example of the parameters, if `model` is a function.

    Returns:
        A `TheoryFunction`, from parameters to `Limits`.

    Raises:
        InputError: If `at` is missing for a function, or is given for a model.

    Example:
        The variance rate is proportional to the square of the noise amplitude:

        >>> import jax
        >>> import nfjax as nf
        >>> config = nf.load_config("wandering-bump")
        >>> theory = nf.make_theory(lambda eps: config.model_at(eps=eps), at=0.1)
        >>> rate, slope = jax.value_and_grad(lambda eps: theory(eps).variance_rate[0])(0.1)
        >>> print(f"exponent {0.1 * slope / rate:.1f}")
        exponent 2.0
    """
    unused = Run(dt=1, duration=1, record_every=1, trials=1)
    variation, _, example = vary(model, at, unused, track)
    return TheoryFunction(
        example, variation, variation.track.of_all_layers.shape(variation.surveys[0].model)
    )
