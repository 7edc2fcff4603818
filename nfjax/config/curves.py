"""A config's model as a function of one parameter."""

import json
from collections.abc import Mapping
from typing import Any

import equinox as eqx

from nfjax.config.build import Builder
from nfjax.config.load import Config
from nfjax.config.schema import validate_config
from nfjax.model.network import Model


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
    # Parameters that size an array must stay concrete.
    sizes = f"{document['domain']['points']} {[one['images'] for one in document['connection']]}"
    fixed = set(parameters) if any(key in sizes for key in parameters) else set()
    numbers = {k: float(v) for k, v in parameters.items() if not (isinstance(v, str) or k in fixed)}
    document["parameters"] = parameters | dict.fromkeys(numbers, 0)
    return ModelOfParameter(numbers, json.dumps(document), name)
