"""The arrays in a nest of structs, lists and data frames, as one flat list."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from nfjax.config.files import MAX_FILE_BYTES

Fields = Iterable[tuple[Any, Any]]  # names and values. A name may come twice.


class Frame(NamedTuple):
    """A table with named columns, such as R's data frame."""

    fields: list[tuple[str, Any]]


class Unreadable(NamedTuple):
    """An object whose contents cannot be read. That matters only if it is needed."""

    description: str


class Entry(NamedTuple):
    owner: str  # the structs around it, joined by dots
    name: str
    values: np.ndarray | Unreadable  # a gap is NaN or empty text
    in_frame: bool = False

    @property
    def full_name(self) -> str:
        return ".".join(filter(None, (self.owner, self.name)))

    @property
    def shape(self) -> tuple[int, ...]:
        return (0,) if isinstance(self.values, Unreadable) else self.values.shape

    @property
    def description(self) -> str:
        if isinstance(self.values, Unreadable):
            return f"{self.full_name} ({self.values.description})"
        return f"{self.full_name} ({' by '.join(map(str, self.shape))} values)"


def check_size(size: int) -> None:
    """Refuse contents that would take so many bytes."""
    if size > 8 * MAX_FILE_BYTES:
        raise ValueError(f"it holds over {MAX_FILE_BYTES >> 27} GiB")


def entries_of(fields: Fields, owner: str = "", in_frame: bool = False) -> Iterator[Entry]:
    """Yield every array. Structs give their fields, and so do arrays of structs."""
    for key, value in fields:
        name = str(key)
        path = ".".join(filter(None, (owner, name)))
        if isinstance(value, Unreadable):
            yield Entry(owner, name, value)
        elif isinstance(value, Frame):
            yield from entries_of(value.fields, path, in_frame=True)
        elif isinstance(value, Mapping):
            yield from entries_of(value.items(), path)
        elif _is_list_of(value, Frame):
            yield from entries_of(enumerate(value, start=1), path)
        elif _is_list_of(value, Mapping):
            names = dict.fromkeys(field for struct in value for field in struct)
            columns = ((field, [struct.get(field) for struct in value]) for field in names)
            yield from entries_of(columns, path)
        else:
            yield Entry(owner, name, _as_array(value), in_frame)


def _is_list_of(value: object, kind: type) -> bool:
    is_list = isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim == 1)
    return is_list and len(value) > 0 and all(isinstance(item, kind) for item in value)  # type: ignore[arg-type, attr-defined]


def _as_array(values: Any) -> np.ndarray | Unreadable:
    if hasattr(values, "toarray"):  # a sparse matrix
        try:
            check_size(8 * values.shape[0] * values.shape[-1])
        except ValueError:
            return Unreadable("a sparse matrix that is too large")
        values = values.toarray()
        return values.ravel() if 1 in values.shape else values
    if isinstance(values, np.ma.MaskedArray):
        mask = np.ma.getmaskarray(values)
        if values.dtype.kind in "biuf":
            return np.where(mask, np.nan, values.data) if mask.any() else values.data
        values = np.where(mask, np.array(None), values.data)
    if not isinstance(values, list | tuple):
        values = np.asarray(values)
        if values.dtype.kind == "S":
            return np.char.decode(values, "utf-8", "replace")
        if values.dtype != object:
            return values
        values = values.tolist()
        if not isinstance(values, list):
            return np.array(_as_cell(values))
    return _stacked(values)


def _stacked(items: Iterable[Any]) -> np.ndarray | Unreadable:
    """Return a row for each item. Short rows, such as a trial's other items, end in gaps."""
    rows = []
    for item in items:
        if isinstance(item, Unreadable):
            return item
        if isinstance(item, list | tuple) or getattr(item, "shape", ()) != ():
            if isinstance(array := _as_array(item), Unreadable):
                return array
            rows.append(array.ravel().tolist() or [np.nan])
        else:
            rows.append([_as_cell(item)])
    columns = np.array(list(zip_longest(*rows, fillvalue=np.nan)))
    return columns[0] if len(columns) == 1 else columns.T


def _as_cell(value: Any) -> Any:
    """Return a number or text, with NaN for each way of marking a gap."""
    if value is None or np.ma.is_masked(value):
        return np.nan
    if hasattr(value, "item"):
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, int | float | str):
        return value
    # These two are pandas's gaps.
    return np.nan if str(value) in ("<NA>", "NaT") else str(value)
