"""The keys of a config."""

from typing import Annotated, Any

from pydantic import Field, PlainValidator

from nfjax._core.errors import InputError, suggest
from nfjax.config.files import Document
from nfjax.config.table import Table, validate_table

CONFIG_FORMAT = 1


def _number_or_formula(value: object) -> object:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError("a number, or a formula in quotes")
    return value


def _names(value: object) -> object:
    if not all(isinstance(one, str) for one in (value if isinstance(value, list) else [value])):
        raise ValueError("a layer's name, or a list of names")
    return value


def _column(value: object) -> object:
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise ValueError("a column's name, or its number from 1")
    return value


def _columns(value: object) -> object:
    if value is None:
        return None
    return list(map(_column, value)) if isinstance(value, list) else _column(value)


def _codes(value: object) -> object:
    if not all(
        isinstance(one, int | float | str)
        for one in (value if isinstance(value, list) else [value])
    ):
        raise ValueError("a code for no response, or a list of them, such as [-999]")
    return value


def _number_or_matrix(value: object) -> object:
    if not isinstance(value, list):
        return _number_or_formula(value)
    if not value or not all(isinstance(row, list) for row in value):
        raise ValueError("a number, or a list of rows such as [[1, 0.5], [0.5, 1]]")
    return [[_number_or_formula(one) for one in row] for row in value]


def _one_or_two(value: object) -> object:
    if not isinstance(value, list):
        return _number_or_formula(value)
    if len(value) != 2:
        raise ValueError("one value, or [x, y] on a torus")
    return list(map(_number_or_formula, value))


def _rate(value: object) -> object:
    if not isinstance(value, dict):
        return _number_or_formula(value)
    kind = value.get("kind")
    if not isinstance(kind, str) or kind not in RATE_TABLES:
        cause = "it is missing" if kind is None else f"'{kind}' is not a kind of rate"
        raise InputError("kind", cause, suggest(str(kind), RATE_TABLES))
    return validate_table(RATE_TABLES[kind], value).model_dump()


Number = Annotated[Any, PlainValidator(_number_or_formula)]
ByAxis = Annotated[Any, PlainValidator(_one_or_two)]
ColumnName = Annotated[Any, PlainValidator(_column)]
ColumnNames = Annotated[Any, PlainValidator(_columns)]
Names = Annotated[Any, PlainValidator(_names)]


class DomainTable(Table):
    kind: str
    length: ByAxis
    points: ByAxis


class ReLUTable(Table):
    kind: str


class HeavisideTable(ReLUTable):
    _written = "pointwise"

    threshold: Number
    pointwise: bool = False


class SigmoidTable(ReLUTable):
    threshold: Number
    gain: Number


RATE_TABLES: dict[str, type[Table]] = {
    "heaviside": HeavisideTable,
    "sigmoid": SigmoidTable,
    "relu": ReLUTable,
}


class NoiseTable(Table):
    """Every key is optional here, because a layer's noise inherits from the model's."""

    amplitude: Number = None
    correlation: Number = None
    shared: Annotated[Any, PlainValidator(_number_or_matrix)] = None
    calculus: str | None = None
    tau: Number = None
    inside: bool | None = None


class VariableTable(Table):
    _written = "tau initial"

    name: str
    change: Number
    tau: Number = 1
    initial: Number = 0


class LayerTable(Table):
    _written = "tau input"

    name: str
    rate: Annotated[Any, PlainValidator(_rate)]
    initial: Number
    tau: Number = 1
    input: Number = 0
    output: Number = None
    noise: NoiseTable | None = None
    variable: list[VariableTable] | None = None
    form: str = "voltage"


class ConnectionTable(Table):
    _written = "gain images"

    source: str = Field(alias="from")
    to: Names
    kernel: Number
    gain: Number = 1
    images: Number = 0
    averaged: bool | None = None
    delay: Number = None
    speed: Number = None


class ItemTable(Table):
    _written = "count spacing"

    layer: str | None = None
    position: Number
    count: Number = 1
    spacing: Number = 0
    profile: Number = None


class StimulusTable(Table):
    _written = "position"

    name: str
    shape: Number
    start: Number
    stop: Number = None
    position: ByAxis = 0
    spread: Number = None
    relative_to: str | None = None
    to: Names = None


class WeightsTable(Table):
    _written = "scale"

    source: str = Field(alias="from")
    to: Names
    file: str
    scale: Number = 1


class DisorderTable(Table):
    _written = "seed realization each_trial memory"

    amplitude: Number
    seed: Number = 0
    realization: Number = 0
    each_trial: bool = False
    layers: Names = None
    memory: Number = 2048


class SpikesTable(Table):
    _written = "fano counts"

    fano: Number = 1
    counts: str = "exact"
    layers: Names = None
    plastic: bool = False


class SeedingTable(Table):
    _written = "jitter pulse_duration position count spacing"

    jitter: Number = 0
    pulse: Number = None
    pulse_duration: Number = 0
    position: Number = 0
    count: Number = 1
    spacing: Number = 0


class SignalTable(Table):
    name: str
    file: str
    column: ColumnName
    time: ColumnName = None
    derivative: bool = False
    period: Number = None
    start: Number = None


class MeasureTable(Table):
    name: str
    value: Number
    layer: str | None = None
    covariance: bool = False


class EventTable(Table):
    name: str
    when: Number
    layer: str | None = None
    between_steps: bool = False
    race: str | None = None


class DriveTable(Table):
    _written = "velocity"

    velocity: ByAxis = 0


class TrackTable(Table):
    _written = "kind bumps floor"

    kind: str = "bump"
    bumps: Number = 1
    floor: Number = 0.05
    threshold: Number = None
    each: bool | None = None
    layers: Names = None


class RunTable(Table):
    _written = "seed settle path precision equation theory keep_paths keep_fields device"

    dt: Number
    duration: Number
    record_every: Number
    trials: Number
    seed: Number = 0
    settle: Number = 0
    path: str = "auto"
    precision: str = "float32"
    equation: str = "field"
    theory: str = "layers"
    keep_paths: Number = 0
    keep_fields: Number = 0
    bootstrap: Number = None
    target_se: Number = None
    block: Number = None
    workers: Number = None
    device: str = "auto"
    check_step: bool = True
    noise_from: Number = 0
    estimator: str = "plain"
    increments: str = "normal"
    method: str = "euler"


class ColumnsTable(Table):
    target: ColumnName = None
    response: ColumnName = None
    error: ColumnName = None
    delay: ColumnName = None
    non_targets: ColumnNames = None


class ResponseTable(Table):
    noise: Number = 0
    guess: Number = 0
    swap: Number = 0


class FitTable(Table):
    _written = "same_trials source optimizer learning_rate steps"

    parameters: dict[str, list[Number]]
    objective: str | None = None
    data: str | None = None
    same_trials: bool = True
    source: str = "simulation"
    optimizer: str = "lbfgs"
    learning_rate: Number = 0.1
    steps: Number = 40
    columns: ColumnsTable | None = None
    period: Number = None
    time_unit: Number = None
    delay: Number = None
    missing: Annotated[Any, PlainValidator(_codes)] = None
    by: ColumnNames = None
    given: dict[str, ColumnName] | None = None
    response: ResponseTable | None = None


class ConfigTable(Table):
    _written = "format title parameters connection drive track sweep"

    format: int = CONFIG_FORMAT
    title: str = ""
    parameters: dict[str, Number] = Field(default_factory=dict)
    definitions: dict[str, Number] | None = None
    signal: list[SignalTable] | None = None
    domain: DomainTable
    layer: list[LayerTable]
    connection: list[ConnectionTable] = Field(default_factory=list)
    item: list[ItemTable] | None = None
    stimulus: list[StimulusTable] | None = None
    weights: list[WeightsTable] | None = None
    disorder: DisorderTable | None = None
    spikes: SpikesTable | None = None
    seeding: SeedingTable | None = None
    drive: DriveTable = Field(default_factory=DriveTable)
    noise: NoiseTable | None = None
    track: TrackTable = Field(default_factory=TrackTable)
    measure: list[MeasureTable] | None = None
    event: list[EventTable] | None = None
    run: RunTable
    fit: FitTable | None = None
    sweep: dict[str, list[Number]] = Field(default_factory=dict)


def check_format(document: Document) -> None:
    found = document.get("format", CONFIG_FORMAT)
    if found != CONFIG_FORMAT:
        raise InputError(
            "format",
            f"it is {found!r}, and this nfjax reads config format {CONFIG_FORMAT}",
            "Upgrade nfjax, or correct the number",
        )


def validate_config(document: Document) -> ConfigTable:
    check_format(document)
    table: ConfigTable = validate_table(ConfigTable, document)
    if table.item and "kind" not in table.track.model_fields_set:
        table.track.kind = "items"
    return table
