"""Making the derivatives that would be wrong NaN, within any of JAX's transformations."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from nfjax._core.notes import warn
from nfjax._core.numerics import is_float, is_traced
from nfjax.engine.autodiff.pure import Statistics
from nfjax.engine.autodiff.undefined import undefined, undefined_later
from nfjax.observe.observable import Observer
from nfjax.studies.gradients.flaws import Examination, Flaw, Mask


class Guard(NamedTuple):
    """What is known of one function's derivatives. JAX asks for it only when it takes them."""

    examination: Examination
    # Whether a flaw spoils each entry of each result, in shapes that broadcast against those.
    spoils: Callable[[Flaw], list[np.ndarray]]
    tell: Callable[[str], None] = lambda note: None  # it hears every note, warned of or not
    sources: Sequence[tuple[str, str | None]] = ()  # each result's quantity and observable


class _Tangents:
    """The tangents of the parameters as one vector, and which of them JAX is varying at all."""

    def __init__(self, tangents: Sequence[PyTree]) -> None:
        is_zero = [isinstance(one, SymbolicZero) or not is_float(one) for one in tangents]
        # A tangent that a closure holds may be a plain float.
        sizes = [getattr(tangent, "size", 1) for tangent in tangents]
        self.varied = ~np.repeat(is_zero, sizes)
        present = [jnp.ravel(tangent) for tangent in compress(tangents, np.logical_not(is_zero))]
        self._vector = jnp.concatenate(present) if present else jnp.zeros(0)

    def mark(self, parameters: Mask) -> Array:
        """Return NaN if any of these parameters has a tangent, and otherwise 0."""
        return jnp.sum(undefined(self._vector[np.flatnonzero(parameters[self.varied])]))


def _spread(mark: Array, entries: np.ndarray, result: Array, note: str = "") -> Array:
    """Return a mark in the chosen entries of an array that is like `result`."""
    marks = undefined(jnp.broadcast_to(mark.astype(result.dtype), result.shape), note)
    return marks if entries.all() else jnp.where(entries, marks, 0)


def _anchor(parameters: list[Array], masks: Callable[[Mask], list[Mask]], count: int) -> Array:
    """Return `count` zeros. Each has the derivative NaN by the parameters in its mask."""

    @jax.custom_jvp
    def zeros(parameters: list[Array]) -> Array:
        return jnp.zeros(count)

    def rule(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[Array, Array]:
        changes = _Tangents(tangents[0])
        values = zeros(*primals)
        marks = jnp.stack([changes.mark(mask) for mask in masks(changes.varied)])
        return values, marks.astype(values.dtype)

    zeros.defjvp(rule, symbolic_zeros=True)
    return zeros(parameters)


def _masks_by_result(guard: Guard, flaws: list[Flaw], count: int) -> list[Mask]:
    masks = [np.zeros(len(guard.examination.vector), bool) for _ in range(count)]
    for flaw in flaws:
        for mask, entries in zip(masks, guard.spoils(flaw), strict=True):
            mask |= flaw.parameters & entries.any()
    return masks


def _second_order_marks(
    guard: Guard, parameters: list[Array], changes: _Tangents, jumps: list[Flaw], count: int
) -> Array:
    """Return a 0 for each result's tangent, whose own derivative is NaN if that would be wrong."""

    def moving_corners(varied: Mask) -> list[Mask]:
        # Even a corner in the root of a rate, which only makes first derivatives noisy.
        flaws = [
            flaw._replace(is_noise=False)
            for flaw in guard.examination.first + guard.examination.second
        ]
        flaws = [flaw for flaw in flaws if (flaw.parameters & varied).any()]
        for flaw in flaws:
            if any(entries.any() for entries in guard.spoils(flaw)):
                of = f" of '{flaw.observable}'" if flaw.observable else ""
                note = flaw.note(f"The second derivative{of}")
                guard.tell(note)
                # An observable's jump has spoilt its first derivative already.
                if not any(flaw.cause == jump.cause and jump.observable for jump in jumps):
                    warn(note)
        return _masks_by_result(guard, flaws, count)

    corners = _anchor(parameters, moving_corners, count)
    along_any = jnp.broadcast_to(changes.mark(changes.varied), corners.shape)
    marks = undefined_later(along_any.astype(corners.dtype), corners)
    if jumps:
        # Where the first derivative is NaN, so is its derivative by any parameter.
        anything = _anchor(parameters, lambda varied: [varied] * count, count)
        along_jumps = jnp.stack(list(map(changes.mark, _masks_by_result(guard, jumps, count))))
        marks += undefined_later(along_jumps.astype(anything.dtype), anything)
    return marks


def _split_marks(
    guard: Guard, changes: _Tangents, number: int, is_split: Array, result: Array
) -> Array | float:
    """Return NaN in the entries of one result where its trials have split in two."""
    flaw = guard.examination.split_flaw(*guard.sources[number])
    if flaw is None or not (flaw.parameters & changes.varied).any():
        return 0.0
    note = ""
    # Under jit it is not known yet whether they have.
    if not is_traced(is_split) and np.any(is_split):
        note = flaw.note(f"At some times the derivative of '{flaw.observable}'")
        guard.tell(note)
    marks = _spread(changes.mark(flaw.parameters), np.array(True), result)
    return undefined(jnp.where(is_split, marks, 0), note)


def _guarded(
    guard: Guard, results: list[Array], parameters: list[Array], splits: dict[int, Array]
) -> list[Array]:
    """Return the results, with the derivative NaN by each parameter that moves a flaw of theirs.

    A flaw of the model is warned of as soon as such a parameter is varied. One of an observable is
    warned of only in reverse mode, which knows whether that observable is used.
    """

    @jax.custom_jvp
    def unchanged(results: list[Array], parameters: list[Array], splits: PyTree) -> list[Array]:
        return results

    def rule(primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:  # type: ignore[type-arg]
        values = unchanged(*primals)
        slopes = [
            jnp.zeros_like(value) if isinstance(slope, SymbolicZero) else slope
            for value, slope in zip(values, tangents[0], strict=True)
        ]
        changes = _Tangents(tangents[1])
        if not changes.varied.any():
            return values, slopes
        jumps = []
        for flaw in guard.examination.first:
            spoilt = guard.spoils(flaw)
            if not (flaw.parameters & changes.varied).any() or not any(map(np.any, spoilt)):
                continue
            of = f" of '{flaw.observable}'" if flaw.observable else ""
            note = flaw.note(f"The derivative{of}")
            guard.tell(note)
            if not flaw.observable:
                warn(note)
            if flaw.is_noise:
                continue
            jumps.append(flaw)
            mark = changes.mark(flaw.parameters)
            for number in np.flatnonzero(list(map(np.any, spoilt))):
                later = note if flaw.observable else ""
                slopes[number] += _spread(mark, spoilt[number], values[number], later)
        for number, is_split in primals[2].items():
            if not any(guard.spoils(flaw)[number].all() for flaw in jumps):
                slopes[number] += _split_marks(guard, changes, number, is_split, values[number])
        marks = _second_order_marks(guard, primals[1], changes, jumps, len(values))
        return values, [
            slope + _spread(mark, np.array(True), slope)
            for slope, mark in zip(slopes, marks, strict=True)
        ]

    unchanged.defjvp(rule, symbolic_zeros=True)
    return unchanged(results, parameters, splits) if parameters else results


def guarded_statistics(
    statistics: Statistics,
    parameters: list[Array],
    examination: Examination,
    observers: Sequence[Observer],
    splits: dict[str, Array],
    tell: Callable[[str], None],
) -> Statistics:
    """Return an ensemble's statistics, whose derivatives are NaN where they would be wrong."""
    owners = {}
    for observer in observers:
        for quantity in observer.quantities:
            for name in (quantity.key, *quantity.results):
                owners[name] = owners[f"{name}_se"] = observer.observable.name
    moving = {name: one for name, one in statistics._asdict().items() if is_float(one)}
    sources: list[tuple[str, str | None]] = [("displacement", None)] * len(moving)
    sources += [(name, owners.get(name)) for name in statistics.means]

    def spoils(flaw: Flaw) -> list[np.ndarray]:
        return [examination.spoils(flaw, key, observable) for key, observable in sources]

    arrays = [*moving.values(), *statistics.means.values()]
    names = [*(f"displacement_{name}" for name in moving), *statistics.means]
    numbered = {
        number: splits[name].reshape(arrays[number].shape)
        for number, name in enumerate(names)
        if name in splits
    }
    arrays = _guarded(Guard(examination, spoils, tell, sources), arrays, parameters, numbered)
    means = dict(zip(statistics.means, arrays[len(moving) :], strict=True))
    return statistics._replace(means=means, **dict(zip(moving, arrays, strict=False)))


def guarded_arrays(
    arrays: list[Array], parameters: list[Array], examination: Examination
) -> list[Array]:
    """Return arrays that any flaw would spoil, with their derivatives NaN where one does."""
    guard = Guard(examination, lambda flaw: [np.array(True)] * len(arrays))
    return _guarded(guard, arrays, parameters, {})
