"""Reading the text files that users give: configs, and CSVs of time and value."""

import codecs
import csv
import math
from pathlib import Path

from nfjax.errors import InputError
from nfjax.model.drive import VelocityTrace

MAX_FILE_BYTES = 256 * 2**20


def read_text(path: Path) -> str:
    """UTF-8, UTF-16 with a byte-order mark, or failing those Windows-1252."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError("", f"cannot read {path} ({error.strerror})", "Check the path") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError("", f"{path} is over {MAX_FILE_BYTES >> 20} MiB", "Give a smaller file")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ("utf-16",) if wide else ("utf-8-sig", "cp1252"):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError("", f"{path} is not text in a known encoding", "Save it as UTF-8")


def read_velocity(path: Path) -> VelocityTrace:
    """Two columns, time and value. Titles and a header may come before the numbers."""
    lines = read_text(path).split("\n")
    last = next((line for line in reversed(lines) if any(map(str.isdigit, line))), "")
    delimiter = next((one for one in ";\t" if one in last), ",")
    columns = (0, 1)
    samples: list[list[float | None]] = []
    try:
        rows = list(csv.reader(lines, delimiter=delimiter))
    except csv.Error as error:
        raise InputError("", f"{path} is not a CSV file ({error})", "Save it as CSV") from None
    for number, row in enumerate(rows, start=1):
        cells = [cell.strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if not cells or cells[0].startswith("#"):
            continue
        values = [_number(cell, decimal_comma=delimiter != ",") for cell in cells]
        if not samples and all(value is None for value in values):
            if len(cells) == 2 and cells[1].casefold().split(" ")[0] in ("t", "time"):
                columns = (1, 0)
            continue
        if len(cells) != 2:
            raise InputError(
                "",
                f"{path}, row {number} has {len(cells)} cells",
                "Give two in each row: time and value",
            )
        if None in values:
            column = values.index(None)
            raise InputError(
                "",
                f"{path}, row {number}, column {column + 1}: '{cells[column]}' is not a number",
                "Correct the cell, or remove the row",
            )
        samples.append([values[column] for column in columns])
    try:
        return VelocityTrace([row[0] for row in samples], [row[1] for row in samples])  # type: ignore[arg-type]
    except InputError as error:
        cause = error.cause if len(samples) > 1 else f"it has {len(samples)} rows of numbers"
        raise InputError("", f"{path}: {cause}", error.cure) from None


def _number(cell: str, *, decimal_comma: bool) -> float | None:
    try:
        value = float(cell.replace(",", ".") if decimal_comma else cell)
    except ValueError:
        return None
    return value if math.isfinite(value) else None
