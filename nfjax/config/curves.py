"""A config's model as a function of one parameter."""

import json
from collections.abc import Mapping
from typing import Any

import equinox as eqx

from nfjax.config.build import Builder
from nfjax.config.formula import names_in, parse
from nfjax.config.load import Config
from nfjax.config.schema import validate_config
from nfjax.model.network import Model

COUNTING_KEYS = ("points", "images", "count", "seed", "realization", "memory")


class ModelOfParameter(eqx.Module):
    """Other parameters are leaves, so curves through one model share their compiled code."""

    numbers: dict[str, Any]
    document: str = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __call__(self, value: Any) -> Model:
        table = validate_config(json.loads(self.document))
        table.parameters |= self.numbers | {self.name: value}
        return Builder(table).model()


def along(config: Config, name: str, changes: Mapping[str, Any]) -> ModelOfParameter:
    config.model_at(**{**changes, name: config.parameters.get(name, 0)})  # checks the names
    document = config._table.model_dump(by_alias=True, exclude_none=True, exclude={"sweep"})
    parameters = document["parameters"] | dict(changes)
    fixed = counting_parameters(document, parameters)
    numbers = {k: float(v) for k, v in parameters.items() if not (isinstance(v, str) or k in fixed)}
    document["parameters"] = parameters | dict.fromkeys(numbers, 0)
    return ModelOfParameter(numbers, json.dumps(document), name)


def counting_parameters(document: Mapping[str, Any], parameters: Mapping[str, Any]) -> set[str]:
    """Those that a whole number of the model depends on. They cannot be traced."""
    tables = [document["domain"], *document["connection"], *document.get("item", [])]
    tables += [document.get(name, {}) for name in ("disorder", "seeding")]
    waiting, found = [one.get(key) for one in tables for key in COUNTING_KEYS], set()
    while waiting:
        if isinstance(source := waiting.pop(), str):
            names = names_in(parse(source)) & parameters.keys() - found
            waiting += [parameters[name] for name in names]
            found |= names
    return found
