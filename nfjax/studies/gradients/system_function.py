"""From parameters to a `System`, whose trials users step themselves."""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from nfjax._core.callbacks import untraced
from nfjax._core.errors import InputError
from nfjax._core.notes import told
from nfjax._core.numerics import is_float, is_traced
from nfjax.analysis.arguments import with_floats
from nfjax.analysis.capture import Build
from nfjax.analysis.closures import without_closures
from nfjax.analysis.structure import Structure
from nfjax.engine.field_process import FieldProcess
from nfjax.engine.method import Setup
from nfjax.engine.methods import PATHS
from nfjax.engine.path import Path
from nfjax.engine.settings import Run
from nfjax.engine.system import System
from nfjax.observe.trackers.tracker import Tracker
from nfjax.studies.cautions import foreseen
from nfjax.studies.cautions.jumps import jumping_keys
from nfjax.studies.gradients.examples import Call, Source, check_precision, vary
from nfjax.studies.gradients.guard import guarded_arrays
from nfjax.studies.gradients.held import times_fit
from nfjax.studies.gradients.variation import Variation
from nfjax.studies.job import Job


class SystemFunction:
    """A pure function from parameters to a `System`, as `make_system` gives it.

    Attributes:
        example: The example argument, with the numbers that have gradients as arrays.
        notes: The warnings that it has given about the model.

    Example:
        >>> import nfjax as nf
        >>> config = nf.load_config("wandering-bump")
        >>> make = nf.make_system(lambda eps: config.model_at(eps=eps), config.run, at=0.1)
        >>> make(0.2)
        System(layers=['a'])
    """

    def __init__(self, example: PyTree, variation: Variation, build: Build) -> None:
        self.example = example
        self._build = build
        self._prepare(variation)

    def __repr__(self) -> str:
        return "SystemFunction()"

    def _prepare(self, variation: Variation) -> None:
        point = variation.point
        self._variation = variation
        self._steps_of_state = tuple(jumping_keys(point))
        self.notes = tuple(told(foreseen(Job({}, (point,)))))

    def __call__(self, argument: PyTree) -> System:
        """Compute the model's tables, and settle the state that all its trials share.

        Args:
            argument: Parameters or a model, built like the example.

        Returns:
            The `System`. Its trials are NaN if the model has gained a part that the example
            lacks, such as a further harmonic in the noise.
        """
        run = self._variation.run
        check_precision(run)
        if (variation := untraced(self._variation.current)) is not self._variation:
            untraced(lambda: self._prepare(variation))
        call = Call.of(variation, self._build, self.example, argument)
        compute = _processes if call.is_unlike else _processes_compiled
        process, driven_path, solved, timely = compute(call.setup, call.build, call.argument, run)
        call.report_misfit(solved, timely, "This system's trials", "make_system")

        # All that a trial becomes is its first state, plus changes that are multiples of dt.
        examination, parameters = call.examination()
        if is_traced(parameters):
            guarded = guarded_arrays(_sources(process), parameters, examination)
            process = eqx.tree_at(_sources, process, guarded)
        return System(process, driven_path, process.lead(run), self._steps_of_state)


def _sources(process: FieldProcess) -> list[Array]:
    first = process.first.unknowns.own if process.first else ()
    return [process.clock.dt, *first]  # type: ignore[list-item]


def _with_drive(structure: Structure) -> Structure:
    """Return the structure for steps that are given a velocity, which acts through each tau."""
    if structure.driven:
        return structure
    apart = tuple((layer,) for group in structure.groups for layer in group)
    return replace(structure, driven=True, groups=apart)


def _processes(
    setup: Setup, build: Build, argument: PyTree, run: Run
) -> tuple[FieldProcess, Path, Array, Array]:
    """Return the process, its path under a velocity, and whether the plan and the run fit it."""
    method = PATHS["grid"]
    model = with_floats(build(argument))
    solved = method.solves(model, setup)
    timely = times_fit(model, run)

    model = without_closures(model)
    driven = replace(setup, structure=_with_drive(setup.structure))
    # A drive needs more of a delay's history, which every step must then keep.
    process = method.build(model, driven if setup.structure.delays else setup)
    unsettled = replace(driven, clock=replace(setup.clock, settle_steps=None, noise_steps=None))
    driven_path = method.build(model, unsettled).path

    factor = jnp.where(solved & timely, 1, jnp.nan)
    process = jax.tree.map(lambda leaf: leaf * factor if is_float(leaf) else leaf, process)
    return process, driven_path, solved, timely


_processes_compiled: Callable[..., tuple[FieldProcess, Path, Array, Array]]
_processes_compiled = eqx.filter_jit(_processes)


def make_system(
    model: Source, run: Run, track: Tracker | None = None, *, at: PyTree = None
) -> SystemFunction:
    """Turn a model into a pure `init` and `step`, for a loop of your own.

    The step is that of `simulate` on the grid path. Make the function once, outside `jit` and
    `grad`, and call it inside them.

    Args:
        model: A function from parameters to a `Model`, or an example of a `Model`, as for
            `make_ensemble`.
        run: The settings. Those that count are `dt`, `settle`, `noise_from`, `method`,
            `increments` and `precision`. Inputs are checked up to its `duration`.
        track: What to follow in each trial. The default is `Items()` if the model has items, and
            otherwise `Bump()`.
        at: An example of the parameters, if `model` is a function.

    Returns:
        A `SystemFunction`, from parameters to a `System`.

    Raises:
        InputError: If the model cannot be simulated, or `run` asks for a reduced equation.

    Example:
        A controller steers a noisy bump to the position 1:

        >>> import jax
        >>> import nfjax as nf
        >>> config = nf.load_config("wandering-bump")
        >>> make = nf.make_system(lambda eps: config.model_at(eps=eps), config.run, at=0.1)
        >>> system = make(0.01)
        >>> def steer(state, _):
        ...     miss = 1 - system.scene(state).position()
        ...     return system.step(state, velocity=2 * miss), miss
        >>> state, misses = jax.lax.scan(steer, system.init(jax.random.key(0)), length=500)
        >>> print(f"{system.scene(state).position():.1f} at t = {state.t}")
        1.0 at t = 5.0
    """
    if run.equation != "field":
        raise InputError("run.equation", "a system steps the whole field", 'Use "field"')
    variation, build, example = vary(model, at, run._bare(path="grid"), track)
    return SystemFunction(example, variation, build)
