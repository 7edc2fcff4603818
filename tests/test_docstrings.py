"""Every public name explains itself, with an example that runs."""

import doctest
import inspect
import re
from dataclasses import fields, is_dataclass
from functools import cached_property
from typing import get_type_hints

import pytest
from matplotlib import pyplot

import nfjax
from nfjax.config.load import Config
from nfjax.engine.autodiff.pure import Statistics
from nfjax.engine.planner import Plan
from nfjax.engine.system import State, System
from nfjax.equations.phase_equation import PhaseEquation
from nfjax.runs.fitting.result import Fit
from nfjax.studies.gradients.differentiable import EnsembleFunction, Limits, TheoryFunction
from nfjax.studies.gradients.system_function import SystemFunction
from nfjax.theory.landscape.drift import DriftField
from nfjax.theory.motion.hopping import HoppingChain
from nfjax.theory.motion.washboard import Washboard
from nfjax.theory.prediction import Prediction
from nfjax.theory.recall.item_forms import ItemTheory
from nfjax.theory.steady.continuation import Branch
from nfjax.theory.steady.pattern import Solution
from nfjax.theory.steady.periodic import PeriodicPattern

NAMED = [getattr(nfjax, name) for name in nfjax.__all__]
# Users get these from functions, and so read their attributes and never pass their arguments.
RETURNED = [
    *(Config, Plan, Fit, EnsembleFunction, Statistics, TheoryFunction, Limits, nfjax.Scene),
    *(SystemFunction, System, State),
    *(Prediction, Solution, Branch, PeriodicPattern),
    *(Washboard, HoppingChain, DriftField, PhaseEquation, ItemTheory),
]
PUBLIC = list(dict.fromkeys(NAMED + RETURNED))
INTERNAL_FIELDS = {Plan: {"structure", "equation"}}


def name_of(thing):
    return thing.__qualname__


def members(owner):
    """The functions behind its public methods and properties."""
    for name, member in vars(owner).items():
        function = member.func if isinstance(member, cached_property) else member
        function = getattr(function, "fget", function)
        public = name == "__call__" or not name.startswith("_")
        marked = ":meta private:" in (function.__doc__ or "")
        if public and not marked and inspect.isfunction(function := inspect.unwrap(function)):
            yield function, isinstance(member, property | cached_property)


def entries(thing, section):
    text = inspect.cleandoc(thing.__doc__ or "")
    body = re.search(rf"^{section}:\n((?:    .*\n?)+)", text, re.MULTILINE)
    return re.findall(r"^    \**(\w+): \S", body[1], re.MULTILINE) if body else []


def arguments(thing):
    function = thing.__init__ if inspect.isclass(thing) else thing
    if not inspect.isfunction(inspect.unwrap(function)):
        return []
    return [name for name in inspect.signature(function).parameters if name != "self"]


def assert_describes_a_call(thing):
    assert sorted(entries(thing, "Args")) == sorted(arguments(thing)), name_of(thing)
    assert inspect.isclass(thing) or "Returns:\n" in thing.__doc__, name_of(thing)


@pytest.mark.parametrize("thing", PUBLIC, ids=name_of)
def test_a_docstring_has_its_meaning_its_arguments_and_an_example(thing):
    assert re.match(r"[A-Z].*\.\n\n", thing.__doc__) and "Example:\n" in thing.__doc__
    assert any(one.want for one in doctest.DocTestParser().get_examples(thing.__doc__))
    if thing not in RETURNED:
        assert_describes_a_call(thing)
        return
    names = [one.name for one in fields(thing)] if is_dataclass(thing) else ()
    public = {name for name in getattr(thing, "_fields", names) if not name.startswith("_")}
    assert public - INTERNAL_FIELDS.get(thing, set()) <= set(entries(thing, "Attributes"))


@pytest.mark.parametrize("owner", [*RETURNED, nfjax.Observable], ids=name_of)
def test_public_members_are_described(owner):
    for function, is_property in members(owner):
        assert function.__doc__, name_of(function)
        if not is_property:
            assert_describes_a_call(function)


def test_whatever_public_code_returns_is_listed():
    functions = [one for one in NAMED if inspect.isfunction(one) and one is not nfjax.plot]
    functions += [function for owner in RETURNED for function, _ in members(owner)]
    results = {get_type_hints(one)["return"] for one in functions}
    own = {one for one in results if getattr(one, "__module__", "").startswith("nfjax")}
    assert Prediction in own
    assert [one for one in own if not {one, *one.__subclasses__()} & set(PUBLIC)] == []


def test_the_examples_print_what_they_say(tmp_path, monkeypatch):
    """As one test, so that they share one process's compiled code."""
    monkeypatch.chdir(tmp_path)
    runner, report = doctest.DocTestRunner(verbose=False), []
    for thing in PUBLIC:
        example = doctest.DocTestParser().get_doctest(thing.__doc__, {}, name_of(thing), None, 0)
        runner.run(example, out=report.append)
    pyplot.close("all")
    assert not runner.failures, "".join(report)
    assert runner.tries > len(PUBLIC)
