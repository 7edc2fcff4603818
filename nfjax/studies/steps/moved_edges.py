"""Whether rounding in the time put one of a model's steps on the wrong side of an edge.

Trials from before revision 3 showed a model's functions the bare time of each step.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from nfjax._core.compiling import once_jit
from nfjax._core.numerics import to_host, with_array_leaves
from nfjax.analysis.switches import STAND_IN, switching_functions
from nfjax.analysis.time_courses import Clock
from nfjax.engine.step_times import StepTimes
from nfjax.model.domains.base import Domain
from nfjax.model.functions import Function, evaluate
from nfjax.model.signals import by_steps
from nfjax.studies.job import Point

# A function has jumped if it changes by this share of its largest value within a few roundings.
JUMP = 1e-2


def has_moved_edge(point: Point) -> bool:
    """Return whether an edge lies on a step, and was then not seen from inside that step."""
    model = point.experiment.model
    run = point.experiment.run
    if point.plan.structure.timing == "impulses" or not point.plan.method.has_fields:
        return False
    has_pulse = model.seeding is not None and model.seeding.pulse is not None
    if model.stratonovich and (model.stimuli or has_pulse):
        return True
    for function, variables, _ in switching_functions(model):
        numbers = to_host(with_array_leaves((function, model.domain, run._clock())), run.precision)
        with jax.enable_x64(run.precision == "float64"):
            if _is_misplaced(*numbers, variables, model.stratonovich):
                return True
    return False


@once_jit
def _is_misplaced(
    function: Function, domain: Domain, clock: Clock, variables: tuple[str, ...], centred: bool
) -> Bool[Array, ""]:
    dt = jnp.asarray(clock.dt)
    times = StepTimes(dt, has_edges=True)
    function = by_steps(function, dt, dt / 2)
    places = dict(zip("xy", domain.coordinates, strict=False))

    def value_at(t: Array) -> Array:
        scope = places | {"t": t}
        return evaluate(function, *(scope.get(name, STAND_IN) for name in variables))

    def look(step: Array, largest: Array) -> Array:
        before = value_at(clock.time(step))
        gap = jnp.abs(value_at(times.just_after(step)) - before)
        if centred:
            gap += jnp.abs(value_at(times.just_before(step + 1)) - value_at(clock.time(step + 1)))
        return jnp.fmax(largest, jnp.stack([gap.max(), jnp.abs(before).max()]))

    gap, size = jax.lax.fori_loop(jnp.int32(clock.first), clock.steps, look, jnp.zeros(2))
    return gap > JUMP * size
