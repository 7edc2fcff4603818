"""Numbers as people type them, with either decimal mark."""

import math
import re
from collections.abc import Iterable

from nfjax._core.errors import InputError

# Thousands that are set apart by spaces or apostrophes, which no decimal mark can be.
_GROUPING = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f](?=\d{3}(?!\d))")
_ONE_MARK = re.compile(r"[^.,]*([.,])[^.,]*")
_BOTH_MARKS = re.compile(r"[-+]?\d{1,3}([.,])\d{3}(?:\1\d{3})*(?!\1)[.,]\d*")
# The minus sign of typesetters, and the wide signs of East Asian keyboards.
_SIGNS = str.maketrans("\u2212\uff0d\uff0b\uff0e", "--+.")
# What stands for the delimiter of a spreadsheet, whose cells need none.
SHEET = "\0"
MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def number_in(cell: str, delimiter: str) -> float | None:
    """Return the cell's finite number, or None. A comma that is no delimiter marks decimals."""
    text = _GROUPING.sub("", cell.translate(_SIGNS))
    if marks := _BOTH_MARKS.fullmatch(text):
        text = text.replace(marks[1], "").replace(",", ".")
    try:
        value = float(text if delimiter == "," else text.replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) and "_" not in text else None


def count_numbers(cells: Iterable[str], delimiter: str) -> int:
    """Return how many of the cells are numbers."""
    return sum(number_in(cell, delimiter) is not None for cell in cells)


def check_marks(source: str, cells: Iterable[tuple[int, str]], delimiter: str) -> None:
    """Refuse a mark that may set thousands apart. Each cell comes with the number of its row."""
    by_mark: dict[str, list[tuple[int, str]]] = {}
    for row, cell in cells:
        if (marks := _ONE_MARK.fullmatch(cell)) and cell[-1].isdigit():
            by_mark.setdefault(marks[1], []).append((row, cell))
    # Semicolons imply decimal commas.
    unusual = "." if delimiter == ";" else ","
    for mark, marked in by_mark.items():
        doubtful = len(by_mark) > 1 or mark == unusual
        if doubtful and all(MAYBE_THOUSANDS.fullmatch(cell) for _, cell in marked):
            row, cell = marked[0]
            raise InputError(
                "",
                f"{source}, row {row}: in '{cell}', '{mark}' may mark decimals or thousands",
                "Save it with one decimal mark and no thousands separators",
            )
