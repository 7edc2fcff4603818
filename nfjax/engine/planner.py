"""Chooses, from a model's features and spectra, the fastest path that solves its equation."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from nfjax._core.errors import InputError
from nfjax.analysis.structure import Structure, Survey, find_structure
from nfjax.analysis.switches import timing_of
from nfjax.engine.method import Method, Setup
from nfjax.engine.methods import EQUATIONS, PATHS
from nfjax.engine.noise.inside import draws_needed
from nfjax.engine.rounding import undithered_rows
from nfjax.engine.settings import Run
from nfjax.observe.observable import Observer
from nfjax.observe.trackers.tracker import Tracker


@dataclass(frozen=True)
class Plan:
    """How a simulation would be computed, as `plan` gives it.

    Attributes:
        path: The way in which the equation is solved. The "grid" path steps every point, and
            takes any model. The faster "modal" path steps a few Fourier modes, and the "edges"
            path also finds the edges of a Heaviside bump in closed form.
        reason: Why that path was chosen.

    Example:
        >>> import nfjax as nf
        >>> model = nf.load_config("wandering-bump").model
        >>> run = nf.Run(dt=0.05, duration=10, record_every=1, trials=500, theory="off")
        >>> print(nf.plan(model, run).reason)
        the rates are Heaviside, and each field stays within harmonics 0 and 1
    """

    path: str
    reason: str
    structure: Structure = field(repr=False)
    equation: str = field(default="field", repr=False)

    @property
    def method(self) -> Method:
        """What runs the trials.

        :meta private:
        """
        return EQUATIONS.get(self.equation) or PATHS[self.path]


def with_stepping(
    structure: Structure, surveys: Sequence[Survey], runs: Sequence[Run]
) -> Structure:
    """Return the structure with what a step must do for these models, each under its run."""
    return replace(
        structure,
        heun=runs[0].method == "heun",
        # A sweep's points differ only in their numbers, so the first speaks for all.
        timing=timing_of(surveys[0].model),
        unresolved_draws=draws_needed(surveys, runs),
    )


def make_plan(
    surveys: Sequence[Survey],
    tracker: Tracker,
    runs: Sequence[Run],
    observers: tuple[Observer, ...] = (),
) -> Plan:
    """One plan for models that differ only in their numbers, each with its run."""
    asked, passed_over = runs[0].path, dict[str, str]()
    structure = find_structure(surveys, [run.dt for run in runs])
    structure = replace(
        with_stepping(structure, surveys, runs),
        undithered=undithered_rows(surveys, runs),
        signs=runs[0].increments == "signs",
    )
    for path in PATHS.values() if asked == "auto" else [PATHS[asked]]:
        setups = (Setup(tracker, observers, run._clock(), structure) for run in runs)
        obstacle = next(filter(None, map(path.obstacle, surveys, setups)), None)
        if obstacle and asked != "auto":
            cause = f"the {asked} path cannot solve this model, because {obstacle}"
            raise InputError("run.path", cause, 'Use "auto" or "grid"')
        if asked != "auto" or not (why := obstacle or path.drawback(surveys[0].model, structure)):
            break
        passed_over[path.name] = why
    structure = path.refined(structure, surveys, runs)
    reason = path.reason(structure, passed_over) if asked == "auto" else "run.path asks for it"
    if equation := EQUATIONS.get(runs[0].equation):
        structure = equation.refined(structure, surveys, runs)
    return Plan(path.name, reason, structure, runs[0].equation)
