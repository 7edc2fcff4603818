"""The prediction for a model with items: that of each item if it were alone."""

from dataclasses import replace

import numpy as np

from nfjax._core.devices import in_setup
from nfjax.analysis.structure import Survey, survey
from nfjax.equations.bump_edges import against_interfaces
from nfjax.observe.trackers.bump import Bump
from nfjax.theory.general import predict_pattern
from nfjax.theory.noise_limits import item_noise_notes
from nfjax.theory.prediction import Prediction, declined
from nfjax.theory.recall.item_forms import item_theory
from nfjax.theory.steady.pattern import NoTheory, Solution
from nfjax.theory.steady.profiles import Grid

ALONE = "These are the figures of an item alone. Items that come close merge or repel."


def predict_items(checked: Survey) -> Prediction:
    count = len(checked.model.item_layers)
    try:
        found = _by_adjoint(checked) if against_interfaces(checked) else _by_edges(checked)
    except NoTheory as obstacle:
        return declined(count, str(obstacle))
    return replace(found, notes=found.notes + (ALONE,) * (count > 1))


@in_setup()
def _by_edges(checked: Survey) -> Prediction:
    model, theory, item_layers = (
        checked.model,
        item_theory(checked.model),
        list(checked.model.item_layers),
    )
    x, kernels, half = Grid(model.domain).x, theory._edges.kernels, theory.half_width[item_layers]
    rows = np.array(item_layers)[:, None] * (len(model.layers) + 1)
    profile = (
        np.asarray(kernels.bump(x, half[:, None], rows))
        + np.array(checked.samples.inputs)[item_layers]
    )
    rates = np.sort(np.concatenate([0 * theory.half_width, theory.width_eigenvalue]))[::-1]
    solution = Solution(x, profile, 0 * half, 2 * half, half, rates.astype(complex), stable=True)
    notes = tuple(
        note
        for layer, u in dict(zip(item_layers, profile, strict=True)).items()
        for note in item_noise_notes(model, layer, u, theory._edges)
    )
    variance_rate, method = theory.variance_rate[item_layers], "interface equations"
    return Prediction(0 * half, variance_rate, method, None, notes, solution, items=theory)


def _by_adjoint(checked: Survey) -> Prediction:
    model, alone = checked.model, {}
    for item in model.items:
        if (layer := model.names.index(item.layer)) not in alone:
            single = replace(item, position=0.0, count=1)
            alone[layer] = predict_pattern(
                survey(replace(model, items=(single,))), Bump(), "layers"
            )
            if alone[layer].reason:
                raise NoTheory(f"for one item in layer '{item.layer}', {alone[layer].reason}")

    def by_item(name: str, *, of_solution: bool = False) -> np.ndarray:
        sources = {k: one.solution if of_solution else one for k, one in alone.items()}
        return np.array([getattr(sources[layer], name)[layer] for layer in model.item_layers])

    first = next(iter(alone.values()))
    solution = None
    if first.solution and len(alone) == 1:
        shape = {k: by_item(k, of_solution=True) for k in ("profile", "speed", "width", "edge")}
        solution = replace(first.solution, **shape)  # type: ignore[arg-type]
    notes = tuple(dict.fromkeys(note for one in alone.values() for note in one.notes))
    return Prediction(
        by_item("velocity"), by_item("variance_rate"), first.method, None, notes, solution
    )
