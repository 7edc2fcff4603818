"""Every pair of features, estimators and paths agrees with plain trials on the grid, or is refused.

Plain trials on the grid are themselves checked against a NumPy loop, in test_combinations.py.
"""

import ast
import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest
from feature_cases import (
    FACTORS,
    NEEDS,
    PLAINEST,
    TRIALS,
    all_pairs,
    covering_cases,
    features_in,
    is_reference,
    model_of,
    observables_of,
    pairs_in,
    run_of,
    tracker_of,
    words_of,
)

import nfjax as nf
from nfjax.engine.methods import EQUATIONS, PATHS
from nfjax.engine.settings import choices
from nfjax.model.dynamics import LAYER_FORMS
from nfjax.model.parts import Part
from nfjax.studies.estimation import pilot
from nfjax.studies.job import Experiment, make_job

CASES, REFUSED_PAIRS, PLAIN_ONLY_PAIRS = covering_cases()
# About a thousand numbers are compared, of which chance puts one this far out in 1 run of 100.
STANDARD_ERRORS = 4.5
# Without an estimator both runs have the same noise, and differ only by the grid's error.
STANDARD_ERRORS_OF_A_PATH = 1.0


def subclasses(parent):
    for child in parent.__subclasses__():
        if child.__module__.startswith("nfjax."):
            yield child
        yield from subclasses(child)


def spelt_features():
    """The names that any `features` method in the package yields as plain text."""
    for path in Path(nf.__file__).parent.rglob("*.py"):
        if "features" not in (source := path.read_text()):
            continue
        for function in ast.walk(ast.parse(source)):
            if isinstance(function, ast.FunctionDef) and function.name.endswith("features"):
                yield from first_words(function)


def first_words(function):
    for node in ast.walk(function):
        if isinstance(node, ast.Yield) and isinstance(node.value, ast.Tuple):
            names = node.value.elts[:1]
        else:
            names = node.keys if isinstance(node, ast.Dict) else []
        yield from (name.value for name in names if isinstance(name, ast.Constant))


def declared_features():
    declared = set(spelt_features())
    for part in subclasses(Part):
        if hasattr(part, "_table"):
            fields = {field.name for field in dataclasses.fields(part)} - set(part._usual.split())
            declared |= {f"{part._table}.{name}" for name in fields}
        if hasattr(part, "_kind"):
            declared.add(f"track.{part._kind}")
        if hasattr(part, "_table") and hasattr(part, "periodic"):
            declared.add(part._table)
    declared |= {f"layer.{form}_form" for form in LAYER_FORMS.keys() - {"voltage"}}
    for method in (*PATHS.values(), *EQUATIONS.values()):
        declared |= method.supports or set()
    return declared


def point_of(case):
    observables = tuple(observables_of(case))
    experiment = Experiment(model_of(case), run_of(case), tracker_of(case), observables)
    return make_job(lambda _: experiment, {}).points[0]


def name_of(case):
    shown = {key: level for key, level in case.items() if len(case) == 2 or level != PLAINEST[key]}
    return " ".join(sorted(words_of(shown)))


def test_every_declared_feature_estimator_and_path_has_a_case():
    covered = set().union(*map(words_of, CASES))
    assert declared_features() - covered == set()
    for setting in ("estimator", "path", "method", "precision"):
        assert set(choices()[setting]) - {"auto"} <= covered


def test_every_pair_is_in_a_case_or_among_the_refused():
    covered = set().union(*map(pairs_in, CASES + REFUSED_PAIRS + PLAIN_ONLY_PAIRS))
    pairs = [pair for pair in all_pairs() if not is_reference(pair)]
    assert {frozenset(pair.items()) for pair in pairs} <= covered


@pytest.mark.mostly_slow
@pytest.mark.parametrize("pair", REFUSED_PAIRS, ids=name_of)
def test_a_pair_without_a_case_is_refused_with_a_reason(pair):
    case = PLAINEST | pair
    # Give it what it needs, so that the refusal is the pair's own.
    for word, (factor, need) in NEEDS.items():
        if word in words_of(pair) and factor not in pair:
            case[factor] = next(level for level in FACTORS[factor] if need in level.split())
    if pair.get("estimator") == "multilevel":
        results = nf.simulate(model_of(case), run_of(case))
        assert results.attrs["estimator"].startswith("Plain trials, because")
        return
    with pytest.raises(nf.InputError) as refusal:
        point_of(case)
    assert refusal.value.cause and refusal.value.cure


def statistics_in(results):
    names = (str(name) for name in results.data_vars if f"{name}_se" in results)
    # The time of an event that few trials reach has no dependable standard error.
    return [name for name in names if not re.search("_time_variance", name)]


def assert_same_statistics(results, reference, standard_errors, grid_error):
    for name in statistics_in(reference):
        error = np.hypot(results[f"{name}_se"], reference[f"{name}_se"])
        rounding = 1e-5 * (1 + abs(reference[name]))
        allowed = standard_errors * error + rounding
        if name.endswith(("_mean", "_mse")):
            allowed += grid_error * (1 + abs(reference[name]))
        known = reference[f"{name}_se"].notnull()
        if event := re.fullmatch("(.*)_time_mean", name):
            known &= reference[f"{event[1]}_reached"] * TRIALS > 30
        if name.endswith("_reached"):
            allowed += standard_errors / TRIALS  # a share of 0 has no standard error
        agrees = abs(results[name] - reference[name]) <= allowed
        assert (agrees | ~known).all(), f"{name}: {results[name].values} {reference[name].values}"
    for name in ("trials_dead", "trials_diverged"):
        allowed = STANDARD_ERRORS * np.sqrt(results[name] + reference[name])
        assert (abs(results[name] - reference[name]) <= allowed).all(), name


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.mostly_slow
@pytest.mark.parametrize("case", sorted(CASES, key=lambda case: len(name_of(case))), ids=name_of)
def test_a_case_agrees_with_plain_trials_on_the_grid(case, monkeypatch):
    # On so small a model, companions would seldom be worth their cost, and so go untested.
    monkeypatch.setattr(pilot, "WORTHWHILE", 0.0)
    point = point_of(case)
    assert features_in(case) <= point.survey.features.keys() | point.setup().features.keys()
    model, track = model_of(case), tracker_of(case)
    plain = run_of(case, path="grid", estimator="plain")
    # A first run shows how far the skew strays, so that events are neither certain nor rare.
    first = nf.simulate(model, plain, track, observe=observables_of(case))
    mean, spread = first["skew_mean"], np.sqrt(first["skew_variance"])
    observe = observables_of(case, float((mean - spread).min()), float((mean + spread).max()))
    reference = nf.simulate(model, plain, track, observe=observe)
    results = nf.simulate(model, run_of(case), track, observe=observe)
    assert results.attrs["engine_path"] == case["path"]
    assert (reference["trials_alive"][-1] > TRIALS / 2).all()
    assert 0 < reference["right_reached"][-1] < 1
    same_noise = case["estimator"] == "plain"
    tolerance = STANDARD_ERRORS_OF_A_PATH if same_noise else STANDARD_ERRORS
    # The edges path has no grid, so even before any noise its means differ to second order in dx.
    grid_error = float(model.domain.dx) ** 2 / 12 if case["path"] == "edges" else 0.0
    assert_same_statistics(results, reference, tolerance, grid_error)
