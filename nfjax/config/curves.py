"""A config's model as a function of some of its parameters."""

import json
import re
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import numpy as np

from nfjax._core.errors import InputError, suggest
from nfjax._core.numerics import Values, with_array_leaves
from nfjax.config.build import Builder
from nfjax.config.files import Document
from nfjax.config.formulas.formula import names_in
from nfjax.config.formulas.spatial_formula import parsed
from nfjax.config.load import Config, document_at, experiment_at, parameters_at
from nfjax.config.schema import validate_config
from nfjax.engine.settings import choices
from nfjax.model.functions import Scalar
from nfjax.model.network import Model
from nfjax.observe.observable import Observable
from nfjax.studies.gradients.variation import Variation

COUNTING_KEYS = ("points", "images", "count", "seed", "realization", "memory", "pulse_duration")
READING_KEYS = ("period", "start")
_NEEDED_BY_RUN = ("dt", "duration", "record_every", "trials")


class ModelOfParameters(eqx.Module):
    """A function of a number, or of a vector with an entry for each name.

    Other parameters are leaves, so curves through one model share their compiled code.
    """

    numbers: Mapping[str, Scalar]
    document: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, values: Values) -> Model:
        return self.builder(values).model()

    def builder(self, values: Values) -> Builder:
        table = validate_config(json.loads(self.document))
        entries = [values] if np.ndim(values) == 0 else list(values)
        table.parameters |= dict(self.numbers) | dict(zip(self.names, entries, strict=True))
        return Builder(table)


class ObservablesOfParameters(eqx.Module):
    curve: ModelOfParameters

    def __call__(self, values: Values) -> tuple[Observable, ...]:
        return self.curve.builder(values).observables()


def along(
    config: Config, names: str | Sequence[str], changes: Mapping[str, object]
) -> ModelOfParameters:
    names = (names,) if isinstance(names, str) else tuple(names)
    for name in set(names) - config._table.parameters.keys():
        cure = suggest(name, config._table.parameters)
        raise InputError(name, "there is no such parameter", cure, config._source)
    document = document_at(config, changes)
    parameters = document["parameters"]
    fixed = _behind(_entries(document, COUNTING_KEYS), document)
    for name in fixed & set(names):
        raise InputError(
            name,
            "a whole number of the model depends on it, so it cannot vary smoothly",
            "Sweep it instead",
            config._source,
        )
    # A file is read before the model is traced, so these must stay plain numbers too.
    reading = [table.get(key) for table in document.get("signal", []) for key in READING_KEYS]
    fixed |= _behind(reading, document)
    if clashes := sorted(fixed & set(names)):
        cause = "a signal's period or start depends on it, so it cannot vary smoothly"
        raise InputError(clashes[0], cause, "Sweep it instead", config._source)
    numbers = {k: float(v) for k, v in parameters.items() if not (isinstance(v, str) or k in fixed)}
    document["parameters"] = parameters | dict.fromkeys(numbers, 0)
    # The model does not depend on these, and compiled code should not either.
    document |= {"title": "", "sweep": {}, "fit": None, "run": dict.fromkeys(_NEEDED_BY_RUN, 1)}
    return ModelOfParameters(numbers, json.dumps(document), names)


def variation_of(config: Config, names: Sequence[str], values: Mapping[str, object]) -> Variation:
    """Around a sweep point."""
    build, experiment = along(config, names, values), experiment_at(config, values)
    document, parameters = document_at(config, values), parameters_at(config, values)
    settings = [one for name, one in document["run"].items() if name not in choices()]
    settings += [document["track"].get(name) for name in ("bumps", "floor", "threshold")]
    for name in _behind(settings, document) & set(names):
        raise InputError(
            name,
            "[run] or [track] depends on it, and they are held fixed",
            "Give them a parameter of their own",
            config._source,
        )
    if len(set(names)) < len(names):
        raise InputError("--wrt", "it repeats a parameter", "Name each once")
    vector = np.array([parameters[name] for name in names], float)
    return Variation(
        with_array_leaves(build),
        vector,
        experiment.run,
        experiment.track,
        tuple(names),
        with_array_leaves(ObservablesOfParameters(build)),
    )


def _entries(document: Document, keys: Sequence[str]) -> list[object]:
    tables = [document["domain"], *document["connection"], *document.get("item", [])]
    tables += [document.get(name, {}) for name in ("disorder", "seeding")]
    return [one.get(key) for one in tables for key in keys]


def _behind(sources: list[object], document: Document) -> set[str]:
    """The parameters that these formulas depend on, also through other parameters."""
    waiting, found = list(sources), set[str]()
    parameters = document["parameters"] | document.get("definitions", {})
    while waiting:
        if isinstance(source := waiting.pop(), list):
            waiting += source
        elif isinstance(source, str):
            names = names_in(parsed(source)) & (parameters.keys() - found)
            waiting += [parameters[name] for name in names]
            found |= names
    return found


def modelled_by(config: Config) -> frozenset[str]:
    """The parameters that anything but the [fit] table may use."""
    document = document_at(config, {})
    used = {
        key: one
        for key, one in document.items()
        if key not in ("title", "parameters", "fit", "definitions")
    }
    texts = (one for one in jax.tree.leaves(used) if isinstance(one, str))
    known = document["parameters"] | document.get("definitions", {})
    return frozenset(
        _behind(
            [word for text in texts for word in re.findall(r"\w+", text) if word in known], document
        )
    )
