"""Choosing the columns that hold the places of a trial's other items.

Files often say more about each item, in columns such as `non_target_1_error` or `non_target_loc`.
Columns whose headings differ only in their numbers form a family, and the items are one family.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatch

import numpy as np

from nfjax._core.errors import InputError
from nfjax._core.numerics import wrap
from nfjax.config.tables.columns import Column, Columns, plain_name

KEY = "fit.columns.non_targets"
USUAL_PATTERN = "non*target*"
UNITS = ("", "deg", "degrees", "rad", "radians")
ERROR_WORDS = {"error", "errors", "err"}
# Items are spread much as targets are. Values within this share of the targets' range are not.
NARROW = 0.25
Family = list[Column]


def matching_non_targets(
    data: Columns,
    pattern: str,
    roles: Mapping[str, Column],
    places_of: Callable[[Column], np.ndarray],
    period: float,
) -> tuple[list[Column], list[str]]:
    """Return the items' columns among those that match the pattern, and notes.

    Args:
        data: The table.
        pattern: A heading, in which * stands for any text.
        roles: The columns of the target, the response and so on.
        places_of: A function from a column to its angles, with NaN for gaps and codes.
        period: The period of those angles.
    """
    families = _families(data, plain_name(pattern), roles)
    angles = {
        role: places_of(roles[role]) for role in ("target", "response", "error") if role in roles
    }
    plausible = [
        family
        for family in families
        if not (ERROR_WORDS & set(_words(family[0].heading))) - set(_words(pattern))
        and _could_be_places(family, places_of, angles.get("target"), period)
    ]
    target_heading = roles["target"].heading if "target" in roles else ""
    plain = [family for family in families if _is_plain(family[0], pattern, target_heading)]
    # A plain heading is believed, unless the values point to another family.
    chosen = [family for family in plain if _among(family, plausible)]
    if not plausible:
        chosen = plain
    elif not plain:
        chosen = plausible

    columns = [column for family in chosen for column in family]
    stems = {_stem(column.heading) for column in columns}
    # Items may also be told apart by words, as in non_target_left and non_target_right.
    by_words = not plain and not any(re.search(r"\d", column.heading) for column in columns)
    if not columns or (len(stems) > 1 and not by_words):
        listed = "; ".join(_titles(data, family) for family in families)
        raise InputError(
            KEY,
            f"it is unclear which columns hold the other items' places, of {listed:.400}",
            'List them, as in non_targets = ["...", "..."]',
        )
    for column in columns:
        twins = [other for other in columns if other.heading == column.heading]
        if len(twins) > 1:
            raise data.repeated(column.heading, twins)

    doubtful = [
        column
        for family in plausible
        if not _among(family, chosen)
        for column in family
        if not _is_difference(places_of(column), list(map(places_of, columns)), angles, period)
    ]
    if not doubtful and len(stems) == 1:
        return columns, []
    left_out = f", and not from {_titles(data, doubtful)}" if doubtful else ""
    note = f"The other items' places are taken from {_titles(data, columns)}{left_out}."
    return columns, [f"{note} If that is wrong, list their columns in {KEY}."]


def _families(data: Columns, pattern: str, roles: Mapping[str, Column]) -> list[Family]:
    matches = [
        column
        for column in data.columns
        if (fnmatch(column.name, pattern) or fnmatch(column.name, f"{pattern}_[0-9]*"))
        and not _among(column, list(roles.values()))
    ]
    if not matches:
        raise InputError(
            KEY,
            f"swaps need the other items' places, and no column is like '{pattern}'",
            f"The columns are: {data.listing}",
        )
    families: dict[tuple[str, bool], Family] = {}
    for column in [column for column in matches if not column.is_setting] or matches:
        is_numbered = any(map(str.isdigit, column.heading))
        families.setdefault((_stem(column.heading), is_numbered), []).append(column)
    return list(families.values())


def _among(item: object, items: Sequence[object]) -> bool:
    return any(item is other for other in items)


def _titles(data: Columns, columns: Sequence[Column]) -> str:
    return ", ".join(map(data.title, columns))


def _words(heading: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)
    return re.findall(r"[^\W\d_]+", spaced.casefold())


def _stem(heading: str) -> str:
    """Return the heading's letters, with a # for each number after the first."""
    return "".join(_words(heading)) + "#" * len(re.findall(r"\d+", heading)[1:])


def _is_plain(column: Column, pattern: str, target_heading: str) -> bool:
    """Return whether the heading adds to the pattern only a unit, or what the target's adds."""
    endings = {*UNITS, _stem(target_heading).removeprefix("target")}
    stem = _stem(pattern)
    return any(_stem(column.heading) in (stem + ending, f"{stem}s{ending}") for ending in endings)


def _could_be_places(
    family: Family,
    places_of: Callable[[Column], np.ndarray],
    targets: np.ndarray | None,
    period: float,
) -> bool:
    """Return whether the values are angles like the targets, and no counts, slots or words."""
    try:
        places = np.concatenate([places_of(column) for column in family])
    except InputError:
        return False
    places = places[np.isfinite(places)]
    if not places.size:
        return False
    if targets is None or not np.isfinite(targets).any():
        return True
    targets = targets[np.isfinite(targets)]
    # On a ring of radians, slots from 1 to 8 do span the range, but only as whole numbers.
    are_slots = period < 10 and not (places % 1).any() and (targets % 1).any()
    return not are_slots and np.ptp(places) >= NARROW * np.ptp(targets)


def _is_difference(
    values: np.ndarray,
    items: Sequence[np.ndarray],
    angles: Mapping[str, np.ndarray],
    period: float,
) -> bool:
    """Return whether the values are an item's distance from the target or the response."""
    for item in items:
        for angle in angles.values():
            mismatch = np.abs(wrap(values, period)) - np.abs(wrap(item - angle, period))
            mismatch = mismatch[np.isfinite(mismatch)]
            if mismatch.size and np.abs(mismatch).max() < 0.01 * period:
                return True
    return False
