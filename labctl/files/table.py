"""A table as a spreadsheet saves it: any common separator, titles and blank rows, decimal commas."""

import csv
import io
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

from labctl.errors import InputError
from labctl.files.access import nearest
from labctl.files.text import read_text
from labctl.files.units import MAYBE_THOUSANDS

MAX_ROWS = 20_000
#: How many rows may stand above the header.
MAX_TITLE_ROWS = 50

_SEPARATORS = ",;\t|"
#: A spreadsheet's errors, such as #REF! and #N/A, are not comments.
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$)")
_COMMA_DECIMAL = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_POINT_DECIMAL = re.compile(r"[-+]?\d*\.\d+([eE][-+]?\d+)?")

#: A row's line in the file, and its cells.
_Record = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    #: In lower case with underscores: "Exposure (s)" is exposure_s.
    columns: list[str]
    #: The cells that are not empty, by column. Numbers are still text, with a decimal point.
    rows: list[dict[str, str]]
    lines: list[int]


def read_table(
    path: Path,
    *,
    required: Collection[str],
    numeric: Collection[str],
    key_of: Callable[[str, list[str]], str],
) -> Table:
    """The header is the row that names most of the `required` columns.

    `key_of(name, names)` says which column a heading stands for, since it may be in another unit.
    """

    def keys(names: list[str]) -> list[str]:
        return [key_of(name, names) for name in names]

    text = read_text(path)
    separator, header_line, columns = _find_header(path, text, required, keys)
    numeric = [name for name, key in zip(columns, keys(columns), strict=True) if key in numeric]
    if repeated := [name for name in columns if name and columns.count(name) > 1]:
        raise InputError(f"{path}, line {header_line}: duplicate column {repeated[0]}. Keep one.")
    # An unquoted decimal comma shifts the cells after it. That shows only if the last column is never empty.
    may_trail = separator != "," or keys(columns)[-1] in required
    rows: list[dict[str, str]] = []
    lines = []
    for line, cells in _records(path, text, separator, header_line + MAX_ROWS + 1):
        if line <= header_line or _COMMENT.match(cells[0]) or list(map(_column_name, cells)) == columns:
            continue
        unnamed = [cell for index, cell in enumerate(cells) if index >= len(columns) or not columns[index]]
        if len(cells) > len(columns) and (any(cells[len(columns) :]) or not may_trail):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells under {len(columns)} headings. "
                "If numbers have decimal commas, write points, or separate the cells with semicolons."
            )
        # A column with no heading may come first, as the row numbers that pandas writes.
        if any(unnamed[1 if not columns[0] else 0 :]):
            raise InputError(f"{path}, line {line}: a value stands under no heading. Name its column.")
        if len(rows) == MAX_ROWS:
            raise InputError(f"{path} has more than {MAX_ROWS:,} rows, which is the limit.")
        rows.append({name: cell for name, cell in zip(columns, cells, strict=False) if name and cell})
        lines.append(line)
    _settle_decimal_marks(path, rows, lines, numeric)
    return Table([name for name in columns if name], rows, lines)


def _column_name(cell: str) -> str:
    return re.sub(r"[\W_]+", "_", cell.lower().replace("°", " deg")).strip("_")


def _records(path: Path, text: str, separator: str, limit: int) -> list[_Record]:
    """The first rows that are not blank."""
    records: list[_Record] = []
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            cells = [cell.replace("\u200b", "").replace("\ufeff", "").strip() for cell in cells]
            if any(cells):
                records.append((reader.line_num, cells))
            if len(records) == limit:
                break
    except csv.Error as error:
        raise InputError(
            f"{path}, line {reader.line_num}: not a table ({error}). Check its quotes."
        ) from error
    return records


def _find_header(
    path: Path, text: str, required: Collection[str], keys: Callable[[list[str]], list[str]]
) -> tuple[str, int, list[str]]:
    candidates = [
        (separator, line, [_column_name(cell) for cell in cells])
        for separator in _SEPARATORS
        for line, cells in _records(path, text, separator, MAX_TITLE_ROWS + 1)
    ]
    best = max(
        candidates, key=lambda candidate: len(set(required) & set(keys(candidate[2]))), default=("", 0, [])
    )
    missing = [name for name in required if name not in keys(best[2])]
    if len(missing) == len(required):
        raise InputError(f"{path} has no header row. It needs the columns: {', '.join(required)}.")
    if missing:
        others = [name for name in keys(best[2]) if name and name not in required]
        near = nearest(missing[0], others)
        cure = f"If it is {near}, rename that, with its unit at the end." if near else "Add it."
        raise InputError(f"{path}, line {best[1]}: the column {missing[0]} is missing. {cure}")
    return best


def _settle_decimal_marks(
    path: Path, rows: list[dict[str, str]], lines: list[int], numeric: Collection[str]
) -> None:
    """Takes the mark from the numbers that can be read only one way."""
    cells = [
        (line, row, name) for line, row in zip(lines, rows, strict=True) for name in row if name in numeric
    ]
    for _, row, name in cells:
        row[name] = row[name].replace("\u2212", "-")
    plain = [row[name] for _, row, name in cells if not MAYBE_THOUSANDS.fullmatch(row[name])]
    has_commas = any(map(_COMMA_DECIMAL.fullmatch, plain))
    has_points = any(map(_POINT_DECIMAL.fullmatch, plain))
    for line, row, name in cells:
        cell = row[name]
        is_settled = (has_commas and not has_points) if "," in cell else not has_commas
        if MAYBE_THOUSANDS.fullmatch(cell) and not is_settled:
            whole, decimal = re.sub("[.,]", "", cell), cell.replace(",", ".")
            raise InputError(
                f"{path}, line {line}: {name}: {cell} may have a decimal mark or a thousands separator. "
                f"Write {decimal}0 or {whole}."
            )
        if _COMMA_DECIMAL.fullmatch(cell):
            row[name] = cell.replace(",", ".")
