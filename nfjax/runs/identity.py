"""What identifies a job that was written in Python, in any process.

A model is known by its numbers and by what its functions compute. Whatever could change unseen is
declined, since a folder that took it for the same run would mix the trials of two models.
"""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass

import equinox as eqx
import jax
import numpy as np
import tomli_w
from jax.extend.core import ClosedJaxpr

from nfjax._core.devices import in_setup
from nfjax._core.errors import InputError
from nfjax._core.numerics import is_float
from nfjax._core.programs import fingerprint, hidden_code
from nfjax.analysis.capture import Program
from nfjax.config.formulas.spatial_formula import SpatialFormula
from nfjax.model.slots import functions_of
from nfjax.observe.observable import Observer, trace_of
from nfjax.runs.checkpoint import KEPT, PYTHON, Manifest, digest
from nfjax.studies.job import Experiment, Job

LARGEST_BRANCH = 200  # in formulas


def manifest_of(job: Job) -> Manifest:
    """With a digest for each part, so that a refusal can say which one differs."""
    parts, run = [_parts(one.experiment) for one in job.points], job.points[0].experiment.run
    names = sorted({name for one in parts for name in one})
    # Defaults are left out, so that a later release's new setting changes no identity.
    settings = {
        one.name: value for one in fields(run) if (value := getattr(run, one.name)) != one.default
    }
    document = {
        PYTHON: {name: digest([one.get(name) for one in parts]) for name in names},
        KEPT: {name: settings.pop(name, 0) for name in ("keep_paths", "keep_fields")},
        "run": {k: one.item() if hasattr(one, "item") else one for k, one in settings.items()},
        "sweep": {name: list(map(float, values)) for name, values in job.axes.items()},
    }
    return Manifest(tomli_w.dumps(document), [], [])


def _parts(experiment: Experiment) -> dict[str, object]:
    model = experiment.model
    for slot, function in functions_of(model):
        _content(function, slot.key)  # declines under the function's own key
    parts = {f"model.{name}": one for name, one in _fields(model, "model").items() if one != []}
    observed = [_observed(one, experiment) for one in experiment.observers]
    return parts | {"track": _content(experiment.track, "track"), "observe": observed}


def _observed(observer: Observer, experiment: Experiment) -> object:
    observable, key = observer.observable, f"observe.{observer.observable.name}"
    with suppress(InputError):  # a formula is known by its text, and other code by its trace
        return _content(observable, key)
    tracks = experiment.tracks * experiment.track.has_positions
    found = [
        _content([jax.tree.leaves(eqx.filter(observable, is_float)), observer.quantities], key)
    ]
    # A jitted helper may answer from JAX's cache or with today's globals, so both count.
    for afresh in (False, True):
        with jax.disable_jit(afresh):
            found.append(_computed(trace_of(observable, experiment.model, tracks)[0], key))
    return found


def _content(value: object, key: str) -> object:
    """Plain data, which is equal only for values that act alike."""
    if value is None or isinstance(value, str | bool | int):
        return value
    if isinstance(value, float) or eqx.is_array(value):
        array = np.asarray(value, np.float64 if is_float(value) else None)
        return [array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).hexdigest()]
    if isinstance(value, tuple | list | range):
        return [_content(one, key) for one in value]
    if isinstance(value, Mapping):
        return {str(name): _content(one, key) for name, one in value.items()}
    if isinstance(value, SpatialFormula):
        return _formula_content(value, key)
    if isinstance(value, Program):
        with in_setup():
            slopes = value.slopes()
        return [_computed(one, key) for one in (*value.by_precision.values(), *slopes)]
    return [type(value).__name__, _fields(value, key)]


def _formula_content(formula: SpatialFormula, key: str) -> object:
    """Return a formula's content, with that of each earlier measure inside those that name it.

    Such a tree can double at each link, so a large branch is replaced by its digest.
    """
    contents: dict[str, object] = {}
    sizes: dict[str, int] = {}
    for link in formula.chain:
        content: object = [
            "SpatialFormula",
            {
                "parameters": _content(link.parameters, key),
                "earlier": {name: contents[name] for name in link.uses},
                "text": link.text,
                "layer": link.layer,
                "variables": list(link.variables),
            },
        ]
        size = 1 + sum(sizes[name] for name in link.uses)
        contents[link.name] = content if size <= LARGEST_BRANCH else digest(content)
        sizes[link.name] = size if size <= LARGEST_BRANCH else 1
    return contents[formula.name]


def _fields(part: object, key: str) -> dict[str, object]:
    """Those in use, so that a later release's new field changes no identity."""
    if not (is_dataclass(part) and type(part).__module__.startswith("nfjax.")):
        raise _declined(
            key, f"is of the class {type(part).__name__}, whose code nfjax cannot look into"
        )
    found = {one.name: _content(getattr(part, one.name), key) for one in fields(part)}
    return {name: one for name, one in found.items() if not (one is None or one is False)}


def _computed(program: ClosedJaxpr, key: str) -> str:
    if operation := hidden_code(program):
        raise _declined(key, f"calls code that nfjax cannot look into ({operation})")
    return fingerprint(program, opaque=False)


def _declined(key: str, reason: str) -> InputError:
    return InputError(
        "out",
        f"{key} {reason}, so a later run could not tell whether it had changed",
        "Write it with jax.numpy and nfjax's own classes, or leave out `out` and save the "
        "results with their method to_netcdf",
    )
