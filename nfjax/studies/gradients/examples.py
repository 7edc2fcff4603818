"""The example from which a pure function is planned, and how each call departs from it."""

from dataclasses import dataclass, replace

import jax
from jaxtyping import Array, PyTree

from nfjax._core.callbacks import untraced
from nfjax._core.constants import despite_held_constants
from nfjax._core.devices import in_setup
from nfjax._core.errors import InputError
from nfjax._core.notes import warn
from nfjax._core.numerics import is_float, is_traced, with_array_leaves
from nfjax.analysis.arguments import built_alike, general_structure, hides_tracers, with_floats
from nfjax.analysis.capture import Build, CapturedBuilder
from nfjax.analysis.structure import survey
from nfjax.engine.method import Method, Setup
from nfjax.engine.run_checks import check_run
from nfjax.engine.settings import Run
from nfjax.model.network import Model
from nfjax.observe.observable import Observe, as_observables
from nfjax.observe.trackers.item_tracker import default_tracker
from nfjax.observe.trackers.tracker import Tracker
from nfjax.studies.gradients.flaws import Examination, examined_anew
from nfjax.studies.gradients.held import (
    WholeModel,
    check_rows,
    held_entries,
    warning_of_held,
    with_plain_held,
)
from nfjax.studies.gradients.variation import FromVector, Unchanging, Variation, as_vector

Source = Model | Build


def vary(
    source: Source, at: PyTree, run: Run, track: Tracker | None, observe: Observe = ()
) -> tuple[Variation, Build, PyTree]:
    """Return the variation, the function from an argument to a model, and the example."""
    if isinstance(source, Model) != (at is None):
        raise InputError(
            "at",
            "it goes with a function, and only then",
            "Give a model, or a function that builds one and at=its argument",
        )
    if is_traced((source, at)):
        raise InputError(
            "at",
            "the example is being traced",
            "Make this function once, outside jit and grad, and call it inside",
        )
    example: PyTree = with_array_leaves(source if at is None else at)
    build: Build = WholeModel() if isinstance(source, Model) else source
    with in_setup():
        track = track or default_tracker(despite_held_constants(lambda: build(example)))
    variation = Variation(
        with_array_leaves(FromVector(build, example)),
        as_vector(example),
        run,
        track,
        (),
        Unchanging(as_observables(observe)),
        held_entries(example) if isinstance(source, Model) else None,
    )
    arrays = with_floats(example)
    return variation, build, with_plain_held(arrays, example) if at is None else arrays


def as_arrays(argument: PyTree, example: PyTree) -> PyTree:
    """Return the argument with a JAX array wherever the example has a float."""
    argument = with_floats(argument, example)
    is_whole = isinstance(example, Model) and isinstance(argument, Model)
    return warning_of_held(argument) if is_whole else argument


def check_precision(run: Run) -> None:
    """Refuse float64 while JAX would quietly round it."""
    if run.precision == "float64" and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "run.precision",
            "JAX is in 32-bit mode",
            'Call this within jax.enable_x64(True), or use "float32"',
        )


@dataclass(frozen=True)
class Call:
    """One argument of a pure function, with the method that is to solve its model."""

    variation: Variation
    original: PyTree  # the argument as it was given
    argument: PyTree
    build: Build
    method: Method
    setup: Setup
    # Its model, if that differs from the example's in more than the values of its leaves.
    unlike_model: Model | None

    @classmethod
    def of(cls, variation: Variation, build: Build, example: PyTree, original: PyTree) -> "Call":
        """Plan the call. An argument that is unlike the example takes the grid path."""
        argument = as_arrays(original, example)
        point = variation.point
        plan = point.plan
        model = build(argument)
        check_rows(model, variation.run)
        hidden = isinstance(example, Model) and hides_tracers(model)
        is_unlike = hidden or not built_alike(argument, example)
        if is_unlike:
            structure = general_structure(model, point.experiment.model, plan.structure)
            plan = replace(plan, path="grid", structure=structure)
        return cls(
            variation,
            original,
            argument,
            build=CapturedBuilder(build, variation.build_key),
            method=plan.method,
            setup=with_floats(replace(point, plan=plan).setup(traced=False)),
            unlike_model=model if is_unlike else None,
        )

    @property
    def is_unlike(self) -> bool:
        return self.unlike_model is not None

    def examination(self) -> tuple[Examination, list[Array]]:
        """Return the search for wrong derivatives, and the parameters that it is about."""
        if self.unlike_model is not None:
            return examined_anew(self.variation.examination, self.unlike_model, self.method)
        return self.variation.examination, float_leaves(self.argument)

    def report_misfit(self, solved: Array, timely: Array, subject: str, maker: str) -> None:
        """Say why the results are NaN, if they are and that is known outside `jit`."""
        opening = f"{subject} and their gradients are NaN, because"
        if not is_traced(timely) and not timely:
            if not is_traced(self.original):
                untraced(self._refuse_times)
            warn(
                f"{opening} a stimulus, a seeding pulse or a signal of this argument's model does "
                "not fit the run's times. `simulate` of that model says which."
            )
        elif not is_traced(solved) and not solved:
            warn(
                f"{opening} this argument's model has a part that the example's lacks, such as a "
                f"harmonic or a drive. Call {maker} with it as the example."
            )

    def _refuse_times(self) -> None:
        """Raise the error that `simulate` has for a model whose times do not suit the run."""
        with in_setup():
            model = with_array_leaves(self.build(self.original))
        check_run(survey(model), self.variation.track, self.variation.run)


def float_leaves(tree: PyTree) -> list[Array]:
    """Return the leaves that can have a derivative."""
    return [leaf for leaf in jax.tree.leaves(tree) if is_float(leaf)]
