"""A config's parameters, and its formulas in terms of them."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

from nfjax._core.errors import InputError, located
from nfjax._core.numerics import Result
from nfjax.config.data_files import read_signal
from nfjax.config.files import Document
from nfjax.config.formulas.formula import (
    FUNCTIONS,
    SHORT_CHAIN,
    Value,
    compile_formula,
    substituted,
)
from nfjax.config.formulas.spatial_formula import parsed
from nfjax.config.schema import ConfigTable
from nfjax.model.signals import Signal

RESERVED_NAMES = ("x", "t", "u", "pi")


def resolve_parameters(definitions: Mapping[str, Value]) -> Document:
    values: Document = {}
    traced = 0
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
        if isinstance(values[name], jax.core.Tracer):
            traced += 1
            if traced > SHORT_CHAIN:
                values[name] = jax.lax.optimization_barrier(values[name])
    return values


class Scope:
    """Evaluates the formulas of one config."""

    def __init__(self, table: ConfigTable) -> None:
        self.table, self.parameters = table, resolve_parameters(table.parameters)
        self.place = "xy" if table.domain.kind == "torus" else "x"
        self.reserve(["y", "r"] if self.place == "xy" else [], "on a torus it is a position")
        self.definitions, self.signals = table.definitions or {}, dict[str, Signal]()
        for name in self.definitions:
            self._check_free(name, f"definitions.{name}", self.parameters)
            with located(within=f"definitions.{name}"):
                parsed(substituted(name, self.definitions))
        for one in table.signal or ():
            key = f"signal.{one.name}"
            self._check_free(
                one.name, f"{key}.name", {*self.parameters, *self.definitions, *self.signals}
            )
            period = self._fixed_number(one.period, f"{key}.period")
            start = self._fixed_number(one.start, f"{key}.start")
            with located(within=key):
                self.signals[one.name] = read_signal(
                    Path(one.file), one.time, one.column, one.derivative, period, start
                )

    def _fixed_number(self, source: Any, key: str) -> float | None:
        """Return a number that is needed to read a file, and so cannot be traced."""
        value = self.value(source, key)
        if isinstance(value, jax.core.Tracer):
            cause = "it depends on a parameter that is being varied smoothly"
            raise InputError(key, cause, "Give a number, or sweep the parameter")
        return None if value is None else float(value)

    def _check_free(self, name: str, key: str, taken: Collection[str]) -> None:
        if name in (*taken, *RESERVED_NAMES, *FUNCTIONS) or not name.isidentifier():
            raise InputError(
                key, "this name is taken, or is not one that formulas can use", "Rename it"
            )

    def expanded(self, source: Result) -> Result | str:
        return substituted(source, self.definitions) if isinstance(source, str) else source

    def reserve(self, names: Sequence[str], meaning: str) -> None:
        signals = [one.name for one in self.table.signal or ()]
        own = {
            "parameters": self.parameters,
            "definitions": self.table.definitions or (),
            "signal": signals,
        }
        for table, name in ((table, name) for table in own for name in names if name in own[table]):
            raise InputError(f"{table}.{name}", f"this name is taken: {meaning}", "Rename it")

    def value(self, source: Any, key: str, variables: Sequence[str] = "") -> Value:
        if isinstance(source, list):
            return [self.value(one, key, variables) for one in source]
        with located(within=key):
            known = self.parameters | self.signals
            return (
                None if source is None else compile_formula(self.expanded(source), known, variables)
            )
