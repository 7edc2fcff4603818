"""From a validated config to the model, the tracker and the run's settings."""

from collections.abc import Callable
from inspect import signature
from pathlib import Path

from nfjax._core.errors import InputError, check_choice, located, suggest
from nfjax._core.numerics import Result
from nfjax.config.data_files import read_matrix, read_velocity
from nfjax.config.events import Event
from nfjax.config.files import Document
from nfjax.config.formulas.scope import Scope
from nfjax.config.layers import build_layer, build_noise
from nfjax.config.measures import Measure
from nfjax.config.schema import ItemTable, NoiseTable, StimulusTable, WeightsTable
from nfjax.config.tables.reading import SUFFIXES, UNREADABLE
from nfjax.engine.settings import Run, choices
from nfjax.model.connection import Connection
from nfjax.model.domains.base import Domain
from nfjax.model.domains.interval import Interval
from nfjax.model.domains.line import Line
from nfjax.model.domains.ring import Ring
from nfjax.model.domains.torus import Torus
from nfjax.model.items import Item
from nfjax.model.network import Model
from nfjax.model.signals import Velocity
from nfjax.model.stimuli import Stimulus
from nfjax.model.variability import Disorder, Seeding, Spikes, Weights
from nfjax.observe.observable import Observable
from nfjax.observe.trackers.bump import Bump
from nfjax.observe.trackers.front import Front
from nfjax.observe.trackers.item_tracker import Items
from nfjax.observe.trackers.lattice import Lattice
from nfjax.observe.trackers.tracker import Tracker
from nfjax.observe.trackers.untracked import Untracked
from nfjax.studies.job import Experiment

DOMAINS: dict[str, Callable[..., Domain]] = {
    one._table: one for one in (Ring, Line, Interval, Torus)
}
TRACKERS: dict[str, Callable[..., Tracker]] = {
    one._kind: one for one in (Bump, Front, Items, Lattice, Untracked)
}


def is_file(value: object) -> bool:
    return isinstance(value, str) and value.casefold().endswith((*SUFFIXES, *UNREADABLE))


def _is_random(position: object) -> bool:
    return str(position).strip().casefold() == "random"


class Builder(Scope):
    def experiment(self) -> Experiment:
        return Experiment(self.model(), self.run(), self.tracker(), self.observables())

    def observables(self) -> tuple[Observable, ...]:
        known = self.parameters | self.signals
        measures = (
            Measure(
                one.name, str(self.expanded(one.value)), one.layer, one.covariance, parameters=known
            )
            for one in self.table.measure or ()
        )
        events = (
            Event(
                event.name,
                str(self.expanded(event.when)),
                event.layer,
                parameters=known,
                between_steps=event.between_steps,
                race=event.race,
            )
            for event in self.table.event or ()
        )
        return *measures, *events

    def model(self) -> Model:
        common = self.table.noise or NoiseTable()
        # A [noise] table may hold only what the layers' own tables have in common.
        as_defaults = common.amplitude is None and any(one.noise for one in self.table.layer)
        if as_defaults:
            common = common.model_copy(
                update={"amplitude": 0, "correlation": 0, "tau": None, "inside": None}
            )
        return Model(
            self.domain(),
            [build_layer(self, layer) for layer in self.table.layer],
            [self.connection(number) for number in range(1, len(self.table.connection) + 1)],
            build_noise(self, common, "noise") if self.table.noise else None,
            self.velocity(),
            items=[self.item(one, f"item.{k}") for k, one in enumerate(self.table.item or (), 1)],
            weights=[self.weights(one, k) for k, one in enumerate(self.table.weights or (), 1)],
            disorder=self.part(Disorder, "disorder"),
            spikes=self.part(Spikes, "spikes"),
            seeding=self.part(Seeding, "seeding"),
            stimuli=[self.stimulus(one) for one in self.table.stimulus or ()],
        )

    def part(self, kind: Callable[..., Result], key: str) -> Result | None:
        """A class whose arguments are the keys of an optional table."""
        if (table := getattr(self.table, key)) is None:
            return None
        arguments = table.model_dump(exclude_none=True)
        for name, source in arguments.items():
            if name == "position" and _is_random(source):
                arguments[name] = "random"
            elif name not in ("counts", "layers") and isinstance(source, str):
                arguments[name] = self.value(source, f"{key}.{name}", "x" * (name == "pulse"))
        return kind(**arguments)

    def weights(self, table: WeightsTable, number: int) -> Weights:
        scale = self.value(table.scale, f"weights.{number}.scale")
        with located(within=f"weights.{number}.file"):
            return Weights(table.source, table.to, scale * read_matrix(Path(table.file)))

    def domain(self) -> Domain:
        table = self.table.domain
        check_choice(table.kind, DOMAINS, "domain.kind")
        sizes = self.value(table.length, "domain.length"), self.value(table.points, "domain.points")
        return DOMAINS[table.kind](*sizes)

    def stimulus(self, table: StimulusTable) -> Stimulus:
        key, random = f"stimulus.{table.name}", _is_random(table.position)
        return Stimulus(
            table.name,
            self.value(table.shape, f"{key}.shape", self.place),
            self.value(table.start, f"{key}.start"),
            self.value(table.stop, f"{key}.stop"),
            position="random" if random else self.value(table.position, f"{key}.position", "t"),
            spread=self.value(table.spread, f"{key}.spread"),
            relative_to=table.relative_to,
            target=table.to,
        )

    def connection(self, number: int) -> Connection:
        table, key = self.table.connection[number - 1], f"connection.{number}"
        kernel = self.value(table.kernel, f"{key}.kernel", self.place)
        gain = self.value(table.gain, f"{key}.gain", self.place)
        images = self.value(table.images, f"{key}.images")
        timing = {
            one: self.value(getattr(table, one), f"{key}.{one}") for one in ("delay", "speed")
        }
        with located(within=key):
            return Connection(
                table.source, table.to, kernel, gain, images, bool(table.averaged), **timing
            )

    def item(self, table: ItemTable, key: str) -> Item:
        names = [layer.name for layer in self.table.layer]
        if table.layer is None and len(names) != 1:
            raise InputError(f"{key}.layer", "it is missing", suggest("", names))
        random = _is_random(table.position)
        arguments = (
            "random" if random else self.value(table.position, f"{key}.position"),
            self.value(table.count, f"{key}.count"),
            self.value(table.spacing, f"{key}.spacing"),
            self.value(table.profile, f"{key}.profile", "x"),
        )
        with located(within=key):
            return Item(table.layer or names[0], *arguments)

    def velocity(self) -> Velocity:
        source = self.table.drive.velocity
        if not is_file(source):
            return self.value(source, "drive.velocity", "t")
        with located(within="drive.velocity"):
            return read_velocity(Path(source), len(self.place))

    def tracker(self) -> Tracker:
        """It gets those of the table's keys that it has as arguments."""
        table = self.table.track
        check_choice(table.kind, TRACKERS, "track.kind")
        given = {name: getattr(table, name) for name in signature(TRACKERS[table.kind]).parameters}
        for name in given.keys() - {"each", "layers"}:
            given[name] = self.value(given[name], f"track.{name}")
        return TRACKERS[table.kind](**given)

    def run(self) -> Run:
        # Whole numbers stay as they are, because a float cannot hold every 63-bit seed.
        settings: Document = {
            name: one
            if name in choices() or isinstance(one, int)
            else self.value(one, f"run.{name}")
            for name, one in self.table.run.model_dump(exclude_none=True).items()
        }
        return Run(**settings)
