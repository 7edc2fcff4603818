"""Cheap versions of a model that can follow its noise: coarser fields and reduced equations."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import PyTree
from scipy.fft import next_fast_len

from nfjax._core.devices import in_setup
from nfjax._core.numerics import to_host, tree_sum, with_array_leaves
from nfjax.analysis.capture import Build
from nfjax.analysis.covariance import mixing_matrix
from nfjax.engine.estimators.coupling import Coupled, Gathering, Projected, Sides
from nfjax.engine.estimators.frames import NoiseFrame, frames_of
from nfjax.engine.methods.phases import PhaseProcess, prepare_phases
from nfjax.engine.noise.sources import drawing_cost
from nfjax.engine.process import Process
from nfjax.engine.settings import Run
from nfjax.equations.phase_equation import FewHarmonics
from nfjax.model.domains.base import Domain
from nfjax.model.network import Model
from nfjax.model.rates import Heaviside
from nfjax.observe.trackers.item_tracker import Items
from nfjax.studies.comparison.forecast import Start, first_phases
from nfjax.studies.comparison.sampling import phase_step
from nfjax.studies.comparison.tracks import first_state, of_all_layers
from nfjax.studies.estimation.request import Request
from nfjax.studies.job import Experiment, Point, make_job
from nfjax.studies.steps.check import checkable
from nfjax.theory.prediction import FreePrediction
from nfjax.theory.spectrum.noise_covariance import noise_receptors
from nfjax.theory.steady.profiles import rates_of

# Companions' steps are tried from the longest down, each about this many times shorter.
STEP_RATIO, MOST_STEPS = 2.2, 4
# A coarser grid may lose harmonics of a pattern below this share of the largest.
LOST = 0.02
FEWEST_POINTS = 16
# Seconds to record one value, and those for a layer's step that a reduced equation cannot beat.
RECORDING_COST, CHEAP_STEP = 4e-9, 2e-8
LOOK_UP_COST = 1e-8  # of a phase's tabulated force, in one step
# A Heaviside rate needs this many cells across the steepest slope of u.
CELLS_PER_SLOPE = 6


class Companion(NamedTuple):
    equation: str
    steps: int  # the model's own in each of its steps
    sides: Sides

    def __str__(self) -> str:
        return " ".join(map(str, (self.equation, self.steps, *self.sides)))

    @classmethod
    def parse(cls, text: str) -> "Companion":
        equation, steps, *sides = text.split()
        return cls(equation, int(steps), tuple(map(int, sides)))

    def described(self, dt: float) -> str:
        grid = f" on {' by '.join(map(str, self.sides))} points" * bool(self.sides)
        name = {"field": "field", "phases": "phase equation"}.get(self.equation, self.equation)
        return f"the {name} at dt = {self.steps * dt:.4g}{grid}"


class Regridded(eqx.Module):
    """A builder of models, on other numbers of points."""

    build: Build
    sides: Sides = eqx.field(static=True)

    def __call__(self, argument: PyTree) -> Model:
        return _on_grid(self.build(argument), self.sides)


def _on_grid(model: Model, sides: Sides) -> Model:
    domain = model.domain
    return (
        replace(model, domain=domain.with_sides(sides))
        if sides and sides != sides_of(domain)
        else model
    )


def sides_of(domain: Domain) -> Sides:
    return tuple(side.points for side in domain.sides)


@dataclass
class Family:
    """The companions of one point, each built when it is first asked for."""

    request: Request
    _points: dict[Companion, tuple[Point, Process]] = field(default_factory=dict)
    seen: Start | None = None  # by the pilot, which spares compiling a loop for it

    def start(self) -> Start:
        return self.seen or first_state(self.request.point)

    @property
    def itself(self) -> Companion:
        model, run = self.request.point.experiment.model, self.request.point.experiment.run
        return Companion(run.equation, 1, self._gridded(sides_of(model.domain)))

    def _gridded(self, sides: Sides) -> Sides:
        plan = self.request.point.plan
        return sides if plan.method.has_fields and plan.path != "edges" else ()

    def built(self, one: Companion) -> tuple[Point, Process]:
        """Raises InputError or NoTheory if there is no such companion."""
        if one == self.itself:
            return self.request.point, self.request.process
        if one not in self._points:
            self._points[one] = (
                self._phases(one)
                if one.equation == "phases" and not self.request.variation
                else self._simulated(one)
            )
        return self._points[one]

    def _run(self, one: Companion) -> Run:
        run = self.request.point.experiment.run
        dt, reduced = run.dt * one.steps, one.equation != "field"
        return run._bare(
            dt=dt,
            record_every=run.stride * run.dt,
            settle=math.ceil(run.settle_steps / one.steps) * dt,
            noise_from=0 if reduced else -(run.noise_steps // one.steps) * dt,
            equation=one.equation,
            check_step=False,
            method="euler" if reduced else run.method,
        )

    def _simulated(self, one: Companion) -> tuple[Point, Process]:
        given, run = self.request.point.experiment, self._run(one)
        if variation := self.request.variation:
            variation = replace(variation, build=Regridded(variation.build, one.sides), run=run)
            return variation.point, variation.tangent_process()
        observables = given.observables if one.equation == "field" else ()
        experiment = Experiment(_on_grid(given.model, one.sides), run, given.track, observables)
        (point,) = make_job(lambda _: experiment, {}).points
        return point, point.plan.method.prepare(
            point.experiment.model, point.setup(), run.precision
        )

    @cached_property
    def _reduction(self) -> tuple[FreePrediction, np.ndarray, list[int]]:
        prediction = self.request.prediction().free
        whole, start, rows = of_all_layers(prediction, self.request.point, self.start())
        return prediction, first_phases(prediction, whole, start), rows

    def _phases(self, one: Companion) -> tuple[Point, Process]:
        (prediction, first, rows), given, run = self._reduction, self.request.point, self._run(one)
        equation = prediction.phase_equation
        couplings, pinnings = (
            tuple(FewHarmonics.near(force, LOST) for force in some)
            for some in (equation.couplings, equation.pinnings)
        )
        equation = replace(
            equation,
            couplings=couplings,
            pinnings=pinnings,
            readout=np.asarray(equation.readout)[rows],
        )
        experiment = Experiment(given.experiment.model, run, given.experiment.track)
        point = replace(given, experiment=experiment, plan=replace(given.plan, equation="phases"))
        return point, prepare_phases(equation, first, run.dt, run.precision)

    def _frames(self, point: Point) -> dict[int, NoiseFrame]:
        return to_host(
            with_array_leaves(frames_of(point.survey, point.plan.structure.noises)),
            point.experiment.run.precision,
        )

    def follows(self, one: Companion, leader: Companion) -> bool:
        """Whether it can be run under that one's noise."""
        if (
            one == leader
            or one.steps % leader.steps
            or leader.equation not in ("field", one.equation)
        ):
            return False
        if self._white and one.equation == "field":
            return not any(many % few for many, few in zip(leader.sides, one.sides, strict=True))
        return True

    @property
    def _white(self) -> tuple[int, ...]:
        model = self.request.point.experiment.model
        spiking = model.chosen_by(model.spikes)
        return tuple(
            k
            for k, one in enumerate(model.noises)
            if (one and one.correlation is None) or k in spiking
        )

    def process(
        self, one: Companion, leader: Companion | None = None, *, alone: bool = False
    ) -> Process:
        """Under the leader's noise or its own. Unless `alone`, both share one compiled loop."""
        (point, process), leader = self.built(one), leader or one
        frames = (
            self._frames(point)
            if one.equation == "field" and point.experiment.model.domain.unbounded
            else {}
        )
        if one.equation == "phases" != leader.equation:
            process = self._projected(process, self.built(leader)[0])
        if alone:
            process = Coupled(process, Gathering(), frames) if frames else process
            return checkable(process, point, self.request.layout) if one == self.itself else process
        gathering = Gathering(np.asarray(one.steps // leader.steps, np.int32))
        if one.equation == "field" and self._white and one.sides != leader.sides:
            noises = enumerate(point.experiment.model.noises)
            white = tuple(k for k, noise in noises if noise and noise.correlation is None)
            gathering = replace(gathering, grids=(leader.sides, one.sides), white=white)
        return Coupled(process, gathering, frames)

    def _projected(self, phases: Process, leader: Point) -> Process:
        motion, frames = (
            self._reduction[0].motion,
            frames_of(leader.survey, leader.plan.structure.noises),
        )
        pattern, adjoints = motion.response.pattern, motion.response.adjoints
        adjoints = motion.response.on_grid(
            motion.modes[0] @ adjoints if motion.locked else adjoints
        )
        with in_setup():
            felt = {
                layer: frame.felt(
                    noise_receptors(pattern.model, pattern.state.profile, adjoints, layer),
                    pattern.grid.x,
                )
                for layer, frame in frames.items()
            }
            lower = np.asarray(mixing_matrix(pattern.model.sharing()))
        by_source = [
            tree_sum(
                lower[k, source] * one for k, one in felt.items() if lower[k, source] or k == source
            )
            for source in felt
        ]
        whole, count = np.concatenate(by_source, axis=1), len(adjoints)
        spare = max(count - whole.shape[1], 0)
        left, _, right = np.linalg.svd(np.pad(whole, ((0, 0), (0, spare))), full_matrices=False)
        *weights, rest = np.split((left @ right).T, np.cumsum([one.shape[1] for one in by_source]))
        owners = pattern.graph.owners
        owners = motion.modes[1].argmax(axis=1)[owners] if motion.locked else owners
        assert isinstance(phases, PhaseProcess)
        found = Projected(
            phases,
            frames,
            dict(zip(felt, weights, strict=True)),
            rest if spare else None,
            tuple(owners.tolist()),
        )
        return to_host(with_array_leaves(found), leader.experiment.run.precision)

    def cost(self, one: Companion, leader: Companion | None = None) -> float:
        """Rough seconds for a trial. Under a leader, it draws that one's deviates again."""
        point, variation = self.built(one)[0], self.request.variation
        run, rows = (
            point.experiment.run,
            sum(math.prod(each.shape) for each in point.experiment.quantities),
        )
        own = (point.cost + (point.cost / run.steps + RECORDING_COST * rows) * len(run.times)) * (
            1 + len(variation.vector) if variation else 1
        )
        if isinstance(process := self.built(one)[1], PhaseProcess):
            forces = process.equation.couplings + process.equation.pinnings
            own += (
                LOOK_UP_COST
                * run.steps
                * sum(not isinstance(each, FewHarmonics) for each in forces)
            )
        if leader is None:
            return own
        above = self.built(leader)[0]
        drawing = drawing_cost(above.experiment.model, above.plan.structure) or 3e-9
        return own + drawing * (above.experiment.run.steps + run.steps)

    def reduced(self) -> list[Companion]:
        """The reduced equation, at several steps. It waits for the theory."""
        point = self.request.point
        track, run, cost = point.experiment.track, point.experiment.run, point.cost
        if (
            self.itself.equation != "field"
            or cost < CHEAP_STEP * len(point.experiment.model.layers) * run.steps
        ):
            return []
        if isinstance(track, Items):
            return [Companion("interfaces", k, ()) for k in self._steps(self._tau, True)]
        if track.has_positions and any(point.plan.structure.noises) and not self.request.variation:
            with suppress(Exception):  # whatever befalls the theory, the other companions remain
                return [Companion("phases", k, ()) for k in self._steps(self._phase_step, True)]
        return []

    def coarser(self) -> list[list[Companion]]:
        """The model's own equation, on each of two grids, at several steps."""
        itself = self.itself
        longest = self._phase_step if itself.equation == "phases" else self._tau
        return [
            [
                Companion(itself.equation, k, sides)
                for k in self._steps(longest, sides != itself.sides)
            ]
            for sides in self._grids()
        ]

    @property
    def _tau(self) -> float:
        return min(float(row.tau) for row in self.request.point.experiment.model.rows)

    @property
    def _phase_step(self) -> float:
        """A companion need not be accurate, so it may be longer than the theory's own."""
        return 4 * phase_step(self._reduction[0].phase_equation, self.request.point.experiment.run)

    def _steps(self, longest: float, own_too: bool) -> list[int]:
        """Those that meet every record, each a multiple of the next."""
        run, found = self.request.point.experiment.run, list[int]()
        whole, most = math.gcd(run.stride, run.steps), max(longest / run.dt * (1 + 1e-9), 1)
        while most >= 1 and len(found) < MOST_STEPS:
            found.append(next(k for k in range(min(int(most), whole), 0, -1) if whole % k == 0))
            most = found[-1] / STEP_RATIO * (1.1 + 1e-9)
        return [one for one in found if one > 1 or own_too]

    def _grids(self) -> list[Sides]:
        """About the fewest points that hold the pattern and its noise, and then twice as many."""
        point, own = self.request.point, self.itself.sides
        model = point.experiment.model
        if not own or not model.has_any_grid:
            return [own]
        fields, forms = self.start().fields, point.plan.structure.noises
        with in_setup():
            rates = rates_of(with_array_leaves(model), fields)
        steps = [isinstance(layer.rate, Heaviside) for layer in model.layers]
        wanted = []
        for axis, points in enumerate(own):
            # White noise reaches every harmonic, so its cells must be finer still.
            factor, pairs = 3.5 + 2 * bool(self._white), zip(steps, fields, rates, strict=False)
            needs = [
                _across_slope(u, model.domain, axis)
                if step
                else factor * _highest(f, model.domain, axis)
                for step, u, f in pairs
            ]
            needs += [3 * _highest(gain, model.domain, axis) for gain in point.survey.samples.gains]
            needs += [
                3
                * max((*one.harmonics, *one.highest, 0))
                * points
                // model.domain.host.sides[axis].points
                for one in forms
                if one
            ]
            wanted.append(math.ceil(max(FEWEST_POINTS, *needs)))
        grids = (
            tuple(self._near(factor * few, many) for few, many in zip(wanted, own, strict=True))
            for factor in (1, 2)
        )
        return list(
            dict.fromkeys(one if math.prod(one) * 1.9 < math.prod(own) else own for one in grids)
        )

    def _near(self, few: int, many: int) -> int:
        if self._white:
            return next(one for one in range(min(few, many), many + 1) if many % one == 0)
        return min(-(-next_fast_len(few, real=True) // 8) * 8, many)


def _highest(field: np.ndarray, domain: Domain, axis: int) -> int:
    """The last harmonic along that axis that is not lost."""
    values = domain.unfold(field)
    if not domain.periodic:
        values = values - np.linspace(values[0], values[-1], len(values))
    sizes = np.moveaxis(np.abs(np.fft.rfft(values, axis=axis)), axis, 0)
    sizes = sizes.reshape(len(sizes), -1).max(axis=1)
    floor = max(LOST * sizes[1:].max(), 1e-6 * sizes[0])
    return int(np.flatnonzero(sizes > floor).max(initial=0))


def _across_slope(u: np.ndarray, domain: Domain, axis: int) -> int:
    values = domain.unfold(u)
    steepest = np.abs(np.diff(values, axis=axis)).max() / (np.ptp(values) or 1)
    return math.ceil(CELLS_PER_SLOPE * steepest * values.shape[axis])
