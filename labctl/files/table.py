"""A table with headings, as spreadsheets, astropy and people save it."""

import itertools
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from labctl.errors import InputError
from labctl.files.access import nearest, reporting_damage
from labctl.files.cells import COMMENT, SPACED, Row, rows_of, with_decimal_points
from labctl.files.text import read_text

MAX_ROWS = 20_000
#: How many rows may stand above the header. An ECSV file describes each column there.
MAX_TITLE_ROWS = 200


@dataclass(frozen=True)
class Table:
    #: In lower case with underscores: "Exposure (s)" is exposure_s.
    columns: list[str]
    #: The cells that are not empty, by column. Numbers are still text, with a decimal point.
    rows: list[dict[str, str]]
    lines: list[int]


@dataclass(frozen=True)
class _Header:
    separator: str
    row: Row
    #: The line of the row of units, or else its own.
    last_line: int
    columns: list[str]
    #: Of the columns whose unit is stated apart from their heading.
    units: dict[str, str]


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
    header = max(
        _possible_headers(path, text, lambda name: key_of(name, []) in numeric),
        key=lambda header: len(set(required) & set(keys(header.columns))),
        default=_Header(",", Row(0, []), 0, [], {}),
    )
    columns = header.columns
    _require_columns(path, header, keys(columns), required)
    # An unquoted decimal comma shifts the cells after it. That shows only if the last column is never empty.
    may_trail = header.separator != "," or keys(columns)[-1] in required
    rows: list[dict[str, str]] = []
    lines, texts = [], text.expandtabs().split("\n")
    for line, cells in rows_of(path, text, header.separator):
        if line <= header.last_line or COMMENT.match(cells[0]) or cells == header.row.cells:
            continue
        if header.separator in SPACED and len(cells) != len(columns):
            cells = _under_headings(texts[line - 1], texts[header.row.line - 1], header.separator)
            if not cells:
                raise InputError(
                    f"{path}, line {line}: its cells do not each stand under one heading. "
                    "Align them, or separate them with commas."
                )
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
        # astropy prints two dashes for an empty cell.
        named = zip(columns, cells, strict=False)
        rows.append({name: cell for name, cell in named if name and cell not in ("", "--")})
        lines.append(line)
    numeric = [name for name, key in zip(columns, keys(columns), strict=True) if key in numeric]
    places = [(at, row, name) for at, row in zip(lines, rows, strict=True) for name in row if name in numeric]
    numbers = with_decimal_points([(f"{path}, line {at}: {name}", row[name]) for at, row, name in places])
    for (_, row, name), number in zip(places, numbers, strict=True):
        row[name] = number + (header.units.get(name, "") if number[-1].isdigit() else "")
    return Table([name for name in columns if name], rows, lines)


def _column_name(cell: str) -> str:
    return re.sub(r"[\W_]+", "_", cell.lower().replace("°", " deg")).strip("_")


def _possible_headers(path: Path, text: str, is_numeric: Callable[[str], bool]) -> Iterator[_Header]:
    described = _ecsv_units(path, text)
    # NumPy writes a header as a comment. A space in place of the mark keeps the headings over their cells.
    text = re.sub(r"(?m)^#(?= )", " ", text)
    texts = text.expandtabs().split("\n")
    for separator in (*",;\t|", *SPACED):
        rows = list(itertools.islice(rows_of(path, text, separator), MAX_TITLE_ROWS + 2))
        for row, (line, below) in itertools.pairwise([*rows, Row(0, [])]):
            if separator in SPACED and line and len(below) != len(row.cells):
                below = _under_headings(texts[line - 1], texts[row.line - 1], separator)
            if re.search(r"\d", "".join(below)) or below == row.cells:
                below = []
            columns, units = list(map(_column_name, row.cells)), {}
            stated = [described.get(cell, "") for cell in row.cells] if described else below
            for index, (name, unit) in enumerate(zip(columns, stated, strict=False)):
                with_unit = _column_name(f"{name} {unit}")
                if with_unit != name and (is_numeric(name) or is_numeric(with_unit)):
                    columns[index] = name if is_numeric(name) else with_unit
                    units[columns[index]] = unit.strip("[]()")
            yield _Header(separator, row, line if units and not described else row.line, columns, units)


def _ecsv_units(path: Path, text: str) -> dict[str, str]:
    if not text.startswith("# %ECSV"):
        return {}
    from astropy.io import ascii

    with reporting_damage(path, "ECSV table"):
        columns = ascii.read(text, format="ecsv").columns
    return {name: str(column.info.unit or "") for name, column in columns.items()}


def _under_headings(line: str, header: str, separator: str) -> list[str]:
    """Where spaces align the cells, only their places show which are empty. Nothing if they do not."""
    headings = [match.span() for match in SPACED[separator].finditer(re.sub("^# ", "  ", header))]
    cells = [""] * len(headings)
    for word in SPACED[" "].finditer(line):
        above = [at for at, (start, end) in enumerate(headings) if start < word.end() and word.start() < end]
        if len(above) != 1:
            return []
        cells[above[0]] = f"{cells[above[0]]} {word[0]}".strip(' "')
    return cells


def _require_columns(path: Path, header: _Header, keys: list[str], required: Collection[str]) -> None:
    missing = [name for name in required if name not in keys]
    if len(missing) == len(required):
        raise InputError(f"{path} has no header row. It needs the columns: {', '.join(required)}.")
    place = f"{path}, line {header.row.line}"
    if missing:
        near = nearest(missing[0], [name for name in keys if name and name not in required])
        cure = f"If it is {near}, rename that, with its unit at the end." if near else "Add it."
        raise InputError(f"{place}: the column {missing[0]} is missing. {cure}")
    if repeated := [name for name in header.columns if name and header.columns.count(name) > 1]:
        raise InputError(f"{place}: duplicate column {repeated[0]}. Keep one.")
