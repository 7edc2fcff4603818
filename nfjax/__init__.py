"""Batched Monte Carlo simulation and theory for stochastic neural fields.

`__all__` is the whole public interface. Names load on first use, so that the command line can
answer without importing JAX.
"""

import ast
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nfjax._core.errors import InputError
    from nfjax.config.events import Event
    from nfjax.config.load import load_config
    from nfjax.config.measures import Measure
    from nfjax.config.rings import double_ring
    from nfjax.engine.settings import Run
    from nfjax.model.connection import Connection
    from nfjax.model.domains.interval import Interval
    from nfjax.model.domains.line import Line
    from nfjax.model.domains.ring import Ring
    from nfjax.model.domains.torus import Torus
    from nfjax.model.items import Item
    from nfjax.model.layer import Layer
    from nfjax.model.local import Variable
    from nfjax.model.network import Model
    from nfjax.model.noise import Noise
    from nfjax.model.rates import Heaviside, ReLU, Sigmoid
    from nfjax.model.signals import Signal, VelocityTrace
    from nfjax.model.stimuli import Stimulus
    from nfjax.model.variability import Disorder, Seeding, Spikes, Weights
    from nfjax.observe.observable import Observable
    from nfjax.observe.scene import Scene
    from nfjax.observe.trackers.bump import Bump
    from nfjax.observe.trackers.front import Front
    from nfjax.observe.trackers.item_tracker import Items
    from nfjax.observe.trackers.lattice import Lattice
    from nfjax.observe.trackers.untracked import Untracked
    from nfjax.report.drawing.animation import animate
    from nfjax.report.drawing.plot import plot
    from nfjax.runs.execute import run_config
    from nfjax.runs.fit import fit
    from nfjax.runs.simulate import plan, simulate, sweep
    from nfjax.studies.gradients.differentiable import make_ensemble, make_theory
    from nfjax.studies.gradients.system_function import make_system
    from nfjax.theory.predict import predict
    from nfjax.theory.steady.continuation import continuation, steady_state
    from nfjax.theory.steady.pattern import NoTheory
    from nfjax.theory.steady.periodic import periodic_pattern

__all__ = [
    "Bump",
    "Connection",
    "Disorder",
    "Event",
    "Front",
    "Heaviside",
    "InputError",
    "Interval",
    "Item",
    "Items",
    "Lattice",
    "Layer",
    "Line",
    "Measure",
    "Model",
    "NoTheory",
    "Noise",
    "Observable",
    "ReLU",
    "Ring",
    "Run",
    "Scene",
    "Seeding",
    "Sigmoid",
    "Signal",
    "Spikes",
    "Stimulus",
    "Torus",
    "Untracked",
    "Variable",
    "VelocityTrace",
    "Weights",
    "animate",
    "continuation",
    "double_ring",
    "fit",
    "load_config",
    "make_ensemble",
    "make_system",
    "make_theory",
    "periodic_pattern",
    "plan",
    "plot",
    "predict",
    "run_config",
    "simulate",
    "steady_state",
    "sweep",
]
__version__ = version("nfjax")


@cache
def _modules() -> dict[str, str]:
    """Where each public name is defined, as the imports above say."""
    imports = ast.walk(ast.parse(Path(__file__).read_text(encoding="utf-8")))
    return {
        alias.name: str(node.module)
        for node in imports
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'nfjax' has no attribute '{name}'")
    return getattr(import_module(_modules()[name]), name)


def __dir__() -> list[str]:
    return __all__
