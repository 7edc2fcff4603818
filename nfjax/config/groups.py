"""Splitting trials into the groups that `fit.by` names."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from nfjax._core.errors import InputError
from nfjax.config.tables.columns import NO_LABEL, Column

MOST_GROUPS = 200


def labels_of(column: Column, is_quantity: bool) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return each row's label, whether it lacks one, and notes.

    Labels are numbers only if nothing is lost by that. A column that the fit also uses as a
    quantity, such as the delay, is always read as numbers.
    """
    texts = np.char.strip(column.cells.astype(str))
    gaps = np.isin(np.char.lower(texts), list(NO_LABEL))
    if not column.is_numeric:
        return texts, gaps, []
    numbers = column.numbers()
    if is_quantity:
        return numbers, np.isnan(numbers), []
    if np.isnan(numbers[~gaps]).any():  # a word such as "none" is a label too
        return texts, gaps, []
    spellings: dict[float, set[str]] = {}
    for number, text in set(zip(numbers[~gaps].tolist(), texts[~gaps].tolist(), strict=True)):
        # Programs write a whole number as 2 or as 2.0, and mean the same.
        spellings.setdefault(number, set()).add(re.sub(r"^\+|^-(?=0[.,]?0*$)|[.,]0*$", "", text))
    clashes = sorted(sorted(spelt) for spelt in spellings.values() if len(spelt) > 1)
    if not clashes:
        return numbers, gaps, []
    note = (
        f"The labels {' and '.join(clashes[0])} of {column.heading or 'fit.by'} are equal as "
        "numbers, and are kept as separate groups. If they are one, spell them alike."
    )
    return texts, gaps, [note]


def groups_of(
    labels: Mapping[str, np.ndarray], kept: np.ndarray
) -> Iterator[tuple[dict[str, float | str], np.ndarray]]:
    """Yield the labels of each group that has a row in use, and which of all rows are in it."""
    columns = [column[kept].tolist() for column in labels.values()]
    combinations = sorted(set(zip(*columns, strict=True))) or [()]
    if len(combinations) > MOST_GROUPS:
        cause = f"it makes {len(combinations):,} groups"
        raise InputError("fit.by", cause, f"Use at most {MOST_GROUPS}")
    for combination in combinations:
        within = np.ones(len(kept), bool)
        values = {}
        for name, value in zip(labels, combination, strict=True):
            within &= labels[name] == value
            values[name] = int(value) if isinstance(value, float) and value.is_integer() else value
        yield values, within
