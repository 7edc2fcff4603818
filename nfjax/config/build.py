"""From a validated config to the model, the tracker and the run's settings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from nfjax.config.formula import Formula, LocalFormula, compile_formula, names_in, parse, summands
from nfjax.config.schema import (
    ConfigTable,
    ItemTable,
    LayerTable,
    NoiseTable,
    StimulusTable,
    VariableTable,
    WeightsTable,
)
from nfjax.config.tables import read_matrix, read_velocity
from nfjax.engine.settings import CHOICES, Run
from nfjax.errors import InputError, located, suggest
from nfjax.model.domains import Domain, Line, Ring
from nfjax.model.items import Item
from nfjax.model.local import LOCAL_NAMES, Variable
from nfjax.model.network import Connection, Layer, Model, Noise
from nfjax.model.rates import Heaviside, Rate, ReLU, Sigmoid
from nfjax.model.stimuli import Stimulus
from nfjax.model.torus import Torus
from nfjax.model.variability import Disorder, Seeding, Spikes, Weights
from nfjax.observe.trackers import Bump, Front, Items, Lattice, Tracker
from nfjax.studies.job import Experiment

RESERVED_NAMES = ("x", "t", "u", "pi")


def is_csv(value: Any) -> bool:
    return isinstance(value, str) and value.casefold().endswith((".csv", ".tsv", ".txt"))


def _is_random(position: Any) -> bool:
    return str(position).strip().casefold() == "random"


def resolve_parameters(definitions: Mapping[str, Any]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, source in definitions.items():
        with located(within=f"parameters.{name}"):
            if name in RESERVED_NAMES or not name.isidentifier():
                raise InputError(
                    "",
                    "formulas cannot use this name for a parameter",
                    "Use letters, digits and _, and avoid x, t, u and pi",
                )
            try:
                values[name] = compile_formula(source, values)
            except InputError as error:
                if any(f"name '{later}'" in error.cause for later in definitions):
                    error.cure = "A parameter may use only those above it, so reorder them"
                raise
    return values


class Builder:
    def __init__(self, table: ConfigTable) -> None:
        self.table, self.parameters = table, resolve_parameters(table.parameters)
        self.place = "xy" if table.domain.kind == "torus" else "x"
        self._reserve(["y", "r"] if self.place == "xy" else [], "on a torus it is a position")

    def _reserve(self, names: Sequence[str], meaning: str) -> None:
        for name in filter(self.parameters.__contains__, names):
            raise InputError(f"parameters.{name}", f"this name is taken: {meaning}", "Rename it")

    def value(self, source: Any, key: str, variables: Sequence[str] = "") -> Any:
        if isinstance(source, list):
            return [self.value(one, key, variables) for one in source]
        with located(within=key):
            return None if source is None else compile_formula(source, self.parameters, variables)

    def experiment(self) -> Experiment:
        return Experiment(self.model(), self.run(), self.tracker())

    def model(self) -> Model:
        common = self.table.noise or NoiseTable()
        # A [noise] table may hold only what the layers' own tables have in common.
        as_defaults = common.amplitude is None and any(one.noise for one in self.table.layer)
        if as_defaults:
            common = common.model_copy(update={"amplitude": 0, "correlation": 0})
        return Model(
            self.domain(),
            [self.layer(layer) for layer in self.table.layer],
            [self.connection(number) for number in range(1, len(self.table.connection) + 1)],
            self.noise(common, "noise") if self.table.noise else None,
            self.velocity(),
            items=[self.item(one, f"item.{k}") for k, one in enumerate(self.table.item or (), 1)],
            weights=[self.weights(one, k) for k, one in enumerate(self.table.weights or (), 1)],
            disorder=self.part(Disorder, "disorder"),
            spikes=self.part(Spikes, "spikes"),
            seeding=self.part(Seeding, "seeding"),
            stimuli=[self.stimulus(one) for one in self.table.stimulus or ()],
        )

    def part(self, kind: type, key: str) -> Any:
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
        kinds: dict[str, Any] = {"ring": Ring, "line": Line, "torus": Torus}
        _check_choice(table.kind, kinds, "domain.kind")
        return kinds[table.kind](
            self.value(table.length, "domain.length"), self.value(table.points, "domain.points")
        )

    def layer(self, table: LayerTable) -> Layer:
        key, own = f"layer.{table.name}", table.variable or []
        names = [*LOCAL_NAMES, *(one.name for one in own)] * bool(own or table.output is not None)
        self._reserve(names, f"in layer '{table.name}' it is part of the local state")

        def local(source: Any, part: str) -> Any:
            found = self.value(source, f"{key}.{part}", (*self.place, "t", *names))
            return LocalFormula(found) if callable(found) else found

        def variable(one: VariableTable) -> Variable:
            part = f"variable.{one.name}"
            tau = self.value(one.tau, f"{key}.{part}.tau")
            initial = self.value(one.initial, f"{key}.{part}.initial", self.place)
            change = local(one.change, f"{part}.change")
            with located(within=key):
                return Variable(one.name, change, tau, initial)

        variables = list(map(variable, own))
        rate = parse(table.rate) if names and isinstance(table.rate, str) else 0.0
        for name in sorted(names_in(rate) & set(names) - {"u"}):
            raise InputError(
                f"{key}.rate",
                f"a rate depends on u alone, and this one uses '{name}'",
                f'Put that in the output, as in output = "f*{name}"',
            )
        external, feedback = _split_input(local(table.input, "input"), self.place, names)
        return Layer(
            table.name,
            self.rate(table.rate, f"{key}.rate"),
            self.value(table.initial, f"{key}.initial", self.place),
            self.value(table.tau, f"{key}.tau"),
            external,
            self.own_noise(table.noise, f"{key}.noise") if table.noise else None,
            variables=variables,
            feedback=feedback,
            output=local(table.output, "output"),
        )

    def stimulus(self, table: StimulusTable) -> Stimulus:
        key, random = f"stimulus.{table.name}", _is_random(table.position)
        return Stimulus(
            table.name,
            self.value(table.shape, f"{key}.shape", self.place),
            self.value(table.start, f"{key}.start"),
            self.value(table.stop, f"{key}.stop"),
            position="random" if random else self.value(table.position, f"{key}.position"),
            spread=self.value(table.spread, f"{key}.spread"),
            relative_to=table.relative_to,
            target=table.to,
        )

    def rate(self, source: Any, key: str) -> Rate:
        if not isinstance(source, dict):
            if source in ("heaviside", "sigmoid", "relu"):
                raise InputError(
                    key, "a kind of rate needs a table", f'Write {{kind = "{source}"}}'
                )
            rate = self.value(source, key, "u")
            return rate if callable(rate) else Formula({"level": rate}, "level", ("u",))
        if source["kind"] == "relu":
            return ReLU()
        threshold = self.value(source["threshold"], f"{key}.threshold")
        if source["kind"] == "heaviside":
            return Heaviside(threshold, source["pointwise"])
        return Sigmoid(threshold, self.value(source["gain"], f"{key}.gain"))

    def own_noise(self, table: NoiseTable, key: str) -> Noise:
        """Omitted keys come from [noise]. `shared` is inherited by the model itself."""
        common = (self.table.noise or NoiseTable()).model_dump(exclude={"shared"})
        inherited = {name: one for name, one in common.items() if getattr(table, name) is None}
        keys = dict.fromkeys(inherited, "noise") if self.table.noise else {}
        return self.noise(table.model_copy(update=inherited), key, keys)

    def noise(self, table: NoiseTable, key: str, keys: Mapping[str, str] = {}) -> Noise:
        examples = {"amplitude": "0.1", "correlation": '"white", or a formula in the lag x'}
        for name, example in examples.items():
            if getattr(table, name) is None:
                raise InputError(f"{key}.{name}", "it is missing", f"Add {name} = {example}")
        amplitude = self.value(table.amplitude, f"{keys.get('amplitude', key)}.amplitude", "u")
        correlation = "white"
        if str(table.correlation).strip().casefold() != "white":
            place = f"{keys.get('correlation', key)}.correlation"
            correlation = self.value(table.correlation, place, self.place)
        shared = self.shared(table.shared, f"{key}.shared")
        with located(within=key.removesuffix("noise").rstrip(".")):
            return Noise(amplitude, correlation, shared, table.calculus or "ito")

    def shared(self, source: Any, key: str) -> Any:
        if not isinstance(source, list):
            return self.value(source, key)
        if any(len(row) != len(source) for row in source):
            raise InputError(key, "the matrix is not square", "Give a row and a column a layer")
        rows = [[self.value(one, key) for one in row] for row in source]
        concrete = all(isinstance(one, float) for row in rows for one in row)
        return np.array(rows) if concrete else jnp.array(rows)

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

    def velocity(self) -> Any:
        source = self.table.drive.velocity
        if not is_csv(source):
            return self.value(source, "drive.velocity", "t")
        with located(within="drive.velocity"):
            return read_velocity(Path(source), len(self.place))

    def tracker(self) -> Tracker:
        table = self.table.track
        _check_choice(table.kind, ("bump", "front", "items", "lattice"), "track.kind")
        if table.kind == "lattice":
            return Lattice(self.value(table.floor, "track.floor"))
        if table.kind == "bump":
            return Bump(
                self.value(table.bumps, "track.bumps"),
                self.value(table.floor, "track.floor"),
                bool(table.each),
            )
        level = self.value(table.threshold, "track.threshold")
        return Front(level) if table.kind == "front" else Items(level)

    def run(self) -> Run:
        # Whole numbers stay as they are, because a float cannot hold every 63-bit seed.
        settings: dict[str, Any] = {
            name: one if name in CHOICES or isinstance(one, int) else self.value(one, f"run.{name}")
            for name, one in self.table.run.model_dump(exclude_none=True).items()
        }
        return Run(**settings)


def _split_input(whole: Any, place: str, names: Sequence[str]) -> tuple[Any, Any]:
    """The terms that come from outside the layer, and those that feed its own state back."""
    if not isinstance(whole, LocalFormula):
        return whole, None
    terms = [names_in(one) & set(names) for one in summands(parse(whole.formula.text))]
    external = replace(whole.formula, variables=(*place, "t"))
    if not any(terms):
        return external, None
    outer, inner = (tuple(k for k, one in enumerate(terms) if bool(one) == fed) for fed in (0, 1))
    feedback = LocalFormula(replace(whole.formula, terms=inner))
    return replace(external, terms=outer) if outer else 0.0, feedback


def _check_choice(value: str, choices: Any, key: str) -> None:
    if value not in choices:
        raise InputError(key, f"'{value}' is unknown", suggest(value, choices))
