"""A vector or a grid of numbers in a text file."""

import contextlib
import itertools
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from labctl.arrays import RealArray
from labctl.errors import InputError
from labctl.files.cells import COMMA_DECIMAL, COMMENT, Row, rows_of, with_decimal_points
from labctl.files.stored_array import StoredArray
from labctl.files.text import read_text
from labctl.files.units import unit_in_heading

_NUMBER = re.compile(r"([-+\u2212]?((\d+[.,]?|[.,]\d)\d*(e[-+\u2212]?\d+)?|nan|inf))?", re.IGNORECASE)
_BEGINS_WITH_NUMBER = re.compile(r"""[\s,;|"'\u200b]*[-+\u2212]?(\.?\d|nan\b|inf\b)""", re.IGNORECASE)
#: Spaces come last, since they cannot show an empty cell.
_SEPARATORS = "\t;|, "
_MOST_NUMBERS_IN_TITLE = 10


def read_numbers(path: Path) -> StoredArray:
    """An empty cell is NaN. Comments and the lines above the numbers may state a unit."""
    lines = read_text(path).split("\n")
    heading = list(itertools.takewhile(_is_heading, lines))
    if len(heading) == len(lines):
        raise InputError(f"{path} is in no format that labctl knows, and no line of it begins with a number.")
    body = (re.split(rf"^\s*%|(?:^|\s){COMMENT.pattern}", line)[0] for line in lines[len(heading) :])
    text = "\n" * len(heading) + "\n".join(body)
    readings = {separator: _rows(path, text, separator) for separator in _SEPARATORS}
    sound = [rows for rows in readings.values() if not _first_fault(rows)]
    rows = sound[0] if sound else readings[max(_SEPARATORS, key=text.count)]
    if fault := _first_fault(rows):
        raise InputError(f"{path}, line {fault[0]}: {fault[1]}")
    values = _values(path, rows)
    if values.shape[1] == 1 and not _first_fault(readings[","]):
        values = _one_column_or_two(path, values, _values(path, readings[","]), heading, rows[0])
    return replace(StoredArray.of(str(path), np.squeeze(values)), unit=unit_in_heading("\n".join(heading)))


def _is_heading(line: str) -> bool:
    """A row of numbers whose first cell is spoilt is none: to pass over it would shift the others."""
    numbers = np.array(re.findall(r"(?<![\w.])\d+\.?\d*", line), dtype=float)
    is_row = len(numbers) > _MOST_NUMBERS_IN_TITLE and not is_numbering(numbers)
    return bool(re.match(rf"\s*(%|{COMMENT.pattern})", line)) or not (
        is_row or _BEGINS_WITH_NUMBER.match(line)
    )


def _rows(path: Path, text: str, separator: str) -> list[Row]:
    """Less the columns at either side that are empty throughout."""
    rows = []
    with contextlib.suppress(InputError):
        rows = list(rows_of(path, text, separator))
    # MATLAB ends a row with a semicolon, and a list may have both commas and spaces.
    rows = [Row(line, [re.sub("[,;]$", "", cell) for cell in cells]) for line, cells in rows]
    filled = {index for row in rows for index, cell in enumerate(row.cells) if cell} or {0}
    return [Row(line, cells[min(filled) : max(filled) + 1]) for line, cells in rows]


def _first_fault(rows: list[Row]) -> tuple[int, str] | None:
    for line, cells in rows:
        if wrong := [cell for cell in cells if not _NUMBER.fullmatch(cell)]:
            return line, f"{wrong[0]:.40} is not a plain number. Correct it, or begin a remark with #."
    for line, cells in rows:
        if len(cells) != len(rows[0].cells):
            return line, f"{len(cells)} cells, where line {rows[0].line} has {len(rows[0].cells)}. Fill them."
    return None if rows else (0, "not a table. Check its quotes.")


def _values(path: Path, rows: list[Row]) -> RealArray:
    cells = [(f"{path}, line {line}", cell or "nan") for line, cells in rows for cell in cells]
    # A comma in every number is a decimal mark: with thousands separators, the small ones would have none.
    has_commas = all(COMMA_DECIMAL.fullmatch(cell) for _, cell in cells if cell not in ("nan", "0"))
    numbers = list(with_decimal_points(cells, is_comma_decimal=has_commas))
    return np.array(numbers, dtype=float).reshape(len(rows), -1)


def _one_column_or_two(path: Path, one: RealArray, two: RealArray, heading: list[str], row: Row) -> RealArray:
    """100,38 on each line is a number with a decimal comma, unless something shows two columns."""
    if two.shape[1] == 1 or _counts_up(two[:, 0]):
        return two
    if any(map(is_numbering, two.T)) or re.fullmatch(r"[^,]*,[^,]*", "".join(heading[-1:])):
        raise InputError(
            f"{path}, line {row.line}: {row.cells[0]} may be one number with a decimal comma, "
            "or two columns. Write decimal points, or separate the columns with semicolons."
        )
    return one


def is_numbering(values: RealArray) -> bool:
    """Whole numbers, all different, with few left out: the numbers of actuators, and not their values."""
    values = values[np.isfinite(values)]
    is_distinct = len(np.unique(values)) == len(values) > 3
    return bool(is_distinct and not (values % 1).any() and np.ptp(values) < 2 * len(values))


def _counts_up(values: RealArray) -> bool:
    """The first may be the corner of a table, above one numbering and beside the other."""
    return is_numbering(values[1:]) and bool((np.diff(values[1:]) > 0).all())


def without_numbering(values: RealArray) -> RealArray:
    """Less a first row and a first column that only number the others."""
    if values.ndim != 2:
        return values
    has_column = _counts_up(values[:, 0])
    has_row = _counts_up(values[0]) or (has_column and np.isnan(values[0, 0]))
    return np.squeeze(values[int(has_row) :, int(has_column) :])
