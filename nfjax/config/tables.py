"""Tables of numbers as people save them: velocity traces, weight matrices and data to fit."""

import csv
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nfjax.config.files import MAX_FILE_BYTES, read_text
from nfjax.errors import InputError
from nfjax.model.drive import VelocityTrace

# Thousands that are set apart by spaces or apostrophes, which no decimal mark can be.
_GROUPING = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f](?=\d{3}(?!\d))")
_ONE_MARK = re.compile(r"[^.,]*([.,])[^.,]*")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_BOTH_MARKS = re.compile(r"[-+]?\d{1,3}([.,])\d{3}(?:\1\d{3})*(?!\1)[.,]\d*")


class Numbers(NamedTuple):
    names: tuple[str, ...]  # from the header: in lower case and without units. Empty if none.
    values: np.ndarray


def _delimiter(lines: list[str]) -> str:
    """Judged from the end of the file, since titles and headers come first."""
    rows = [line for line in lines if any(map(str.isdigit, line)) and line.lstrip()[:1] != "#"][
        -50:
    ]
    for one in ";\t|,":
        if 2 * sum(one in row for row in rows) > len(rows):
            return one
    return " " if rows and 2 * sum(" " in row.strip() for row in rows) > len(rows) else ","


def _number(cell: str, *, decimal_comma: bool) -> float | None:
    text = _GROUPING.sub("", cell.replace("\u2212", "-"))
    if marks := _BOTH_MARKS.fullmatch(text):
        text = text.replace(marks[1], "").replace(",", ".")
    try:
        value = float(text.replace(",", ".") if decimal_comma else text)
    except ValueError:
        return None
    return value if math.isfinite(value) and "_" not in text else None


def _name(cell: str) -> str:
    return re.sub(r"[\s_-]+", "_", re.split(r"[(\[]", cell.casefold())[0].strip())


def _check_marks(path: Path, marked: dict[str, list[tuple[int, str]]], delimiter: str) -> None:
    """A mark that may set thousands apart is never guessed at. Semicolons imply decimal commas."""
    for mark, cells in marked.items():
        unusual = mark == ("." if delimiter == ";" else ",")
        if (len(marked) > 1 or unusual) and all(_THOUSANDS.fullmatch(one) for _, one in cells):
            raise InputError(
                "",
                f"{path}, row {cells[0][0]}: in '{cells[0][1]}', '{mark}' may mark decimals or "
                "thousands",
                "Save it with one decimal mark and no thousands separators",
            )


def read_numbers(path: Path, width: int | None = None) -> Numbers:
    """Titles and a header may come before the numbers, and blank rows anywhere."""
    lines = read_text(path).split("\n")
    delimiter, header, rows = _delimiter(lines), list[str](), list[list[float | None]]()
    lines = [line.strip() for line in lines] if delimiter == " " else lines
    try:
        table = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError("", f"{path} is not a CSV file ({error})", "Save it as CSV") from None
    table = [[cell.strip() for cell in row] for row in table]
    # Spreadsheets keep empty columns at the left, and pad short rows at the right.
    margin = min(
        (next(k for k, one in enumerate(row) if one) for row in table if any(row)), default=0
    )
    marked: dict[str, list[tuple[int, str]]] = {}
    for number, row in enumerate(table, start=1):
        cells = row[margin:]
        while cells and not cells[-1]:
            cells.pop()
        if not cells or cells[0].startswith("#") or cells == header:
            continue
        values = [_number(cell, decimal_comma=delimiter != ",") for cell in cells]
        lone_title = len(cells) == 1 and (width or 0) > 1
        if not rows and (lone_title or all(one is None for one in values)):
            header = cells
            continue
        width = width or max(len(cells), len(header) * (len(header) > 1))
        if len(cells) != width:
            raise InputError(
                "", f"{path}, row {number} has {len(cells)} cells", f"Give {width} in each row"
            )
        if None in values:
            column = values.index(None)
            raise InputError(
                "",
                f"{path}, row {number}, column {margin + column + 1}: '{cells[column]:.40}' is not "
                "a number",
                "Correct the cell, or remove the row",
            )
        rows.append(values)
        for cell in cells:
            if marks := _ONE_MARK.fullmatch(cell):
                marked.setdefault(marks[1], []).append((number, cell))
    _check_marks(path, marked, delimiter)
    names = tuple(map(_name, header)) if len(header) == width else ()
    return Numbers(names, np.array(rows, float).reshape(len(rows), width or 0))


def read_velocity(path: Path) -> VelocityTrace:
    """Two columns, time and value, in either order if a header names the time."""
    names, values = read_numbers(path, 2)
    swapped = bool(names) and names[1].split("_")[0] in ("t", "time")
    try:
        return VelocityTrace(*(values.T[::-1] if swapped else values.T))
    except InputError as error:
        cause = error.cause if len(values) > 1 else f"it has {len(values)} rows of numbers"
        raise InputError("", f"{path}: {cause}", error.cure) from None


def read_matrix(path: Path) -> np.ndarray:
    """A CSV, or a NumPy .npy file of numbers."""
    if path.suffix.casefold() != ".npy":
        return read_numbers(path).values
    try:
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)
        if mapped.dtype.kind not in "biuf" or mapped.nbytes > 8 * MAX_FILE_BYTES:
            raise ValueError(f"it holds {mapped.dtype} of shape {mapped.shape}")
        return np.array(mapped, float)
    except (OSError, ValueError, AttributeError, EOFError) as error:
        raise InputError(
            "", f"cannot read {path} ({error})", "Save up to 2 GiB of real numbers with numpy.save"
        ) from None
