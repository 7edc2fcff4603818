"""What the flaws of derivatives mean for stored results, and for fits."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from nfjax._core.errors import InputError
from nfjax.engine.ensemble.batches import Batch
from nfjax.observe.clusters import may_split, splits
from nfjax.observe.moments import Moments
from nfjax.observe.observable import Observer
from nfjax.observe.quantity import Quantity
from nfjax.studies.gradients.flaws import Flaw
from nfjax.studies.gradients.variation import Variation
from nfjax.studies.job import Point


def note_on(flaw: Flaw, variation: Variation) -> str:
    """Return what to tell of a flaw, with the names of the parameters that move it."""
    of = f" of '{flaw.observable}'" if flaw.observable else ""
    return flaw.note(f"The derivative{of} by {_names(flaw, variation)}")


def _names(flaw: Flaw, variation: Variation) -> str:
    return ", ".join(np.array(variation.names)[flaw.parameters])


def with_continuous_measures(point: Point, variation: Variation) -> Point:
    """Return the point with derivatives for measures that only look like jumps.

    The formula `where(u > 0, u, 0)` is one. Other estimators choose their trials by that look.
    """
    if point.experiment.run.estimator != "plain":
        return point
    flaws = variation.examination.first
    hopeless = {flaw.observable for flaw in flaws if flaw.parameters.all()}
    hopeless |= variation.examination.events

    def promoted(quantity: Quantity) -> Quantity:
        is_plain = quantity.observed and quantity.period is None
        return replace(quantity, smooth=True) if is_plain else quantity

    observers: list[Observer] = []
    for observer in point.experiment.observers:
        if observer.observable.name not in hopeless:
            observer = replace(observer, quantities=tuple(map(promoted, observer.quantities)))
        observers.append(observer)
    return replace(point, experiment=replace(point.experiment, observers=tuple(observers)))


def _owners(point: Point) -> dict[str, str]:
    """Return the name of each quantity's observable, by the quantity's key."""
    return {
        quantity.key: observer.observable.name
        for observer in point.experiment.observers
        for quantity in observer.quantities
    }


def spoilt_quantities(
    point: Point, variation: Variation
) -> Iterator[tuple[Flaw, Quantity, np.ndarray]]:
    """Yield each flaw with each differentiated quantity that it spoils, and those rows of it."""
    owners = _owners(point)
    examination = variation.examination
    for flaw in examination.first:
        for quantity in point.experiment.quantities:
            rows = examination.spoils(flaw, quantity.key, owners.get(quantity.key))
            if quantity.smooth and rows.any():
                yield flaw, quantity, rows


def split_results(
    ensemble: Batch, point: Point, variation: Variation
) -> Iterator[tuple[Flaw, str, np.ndarray]]:
    """Yield the results whose trials have split in two, each with its flaw and where they have."""
    owners = _owners(point)
    for quantity in point.experiment.quantities:
        moments = ensemble.statistics(quantity.key) if quantity.smooth else None
        if not (may_split(quantity) and isinstance(moments, Moments)):
            continue
        flaw = variation.examination.split_flaw(quantity.key, owners.get(quantity.key))
        with np.errstate(all="ignore"):
            masks = splits(moments)
        for name, mask in zip((quantity.mean, quantity.variance), masks, strict=True):
            if name and flaw and flaw.parameters.any() and mask.any():
                yield flaw, name, mask.reshape(-1, *quantity.shape)


def withhold_wrong_slopes(
    data: xr.Dataset, ensemble: Batch, point: Point, variation: Variation
) -> dict[str, str]:
    """Set the derivatives that would be wrong to NaN in a point's results, and return the notes."""
    notes = {}
    for flaw, quantity, rows in spoilt_quantities(point, variation):
        notes[f"slope.{flaw.cause}"] = note_on(flaw, variation)
        if flaw.is_noise:
            continue
        wrong = xr.DataArray(flaw.parameters, dims="wrt")
        if not rows.all():
            wrong = wrong & xr.DataArray(rows, dims="track")
        for name in filter(None, (quantity.mean, quantity.variance)):
            for result in (f"{name}_grad", f"{name}_grad_se"):
                data[result] = data[result].where(~wrong)
    for flaw, name, mask in split_results(ensemble, point, variation):
        subject = f"At some times the derivative of '{flaw.observable}'"
        notes[f"slope.split.{flaw.observable}"] = flaw.note(subject)
        for result in (f"{name}_grad", f"{name}_grad_se"):
            data[result] = data[result].where(~(mask[..., None] & flaw.parameters))
    return notes


def refusal(flaw: Flaw, variation: Variation, key: str) -> InputError:
    """Return the error for a task that cannot do without a flawed derivative."""
    cause = f"there is no derivative by {_names(flaw, variation)}, because {flaw.cause}"
    return InputError(key, cause, flaw.cure)


def check_theory_slopes(variation: Variation, key: str) -> None:
    """Refuse the theory's derivatives if a parameter moves a jump."""
    for flaw in variation.theory_examination.first:
        raise refusal(flaw, variation, key)
