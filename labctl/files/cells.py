"""Text as rows of cells, however a spreadsheet or a program separated them and wrote its numbers."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from labctl.errors import InputError
from labctl.files.units import MAYBE_THOUSANDS

#: Cells between runs of spaces. After two or more, a cell may hold single ones, as in "Exposure time (s)".
SPACED = {"  ": re.compile(r"\S+(?: \S+)*"), " ": re.compile(r'"[^"]*"|\S+(?: [(\[]\S*[)\]])?')}
#: A spreadsheet's errors, such as #REF! and #N/A, are not comments.
COMMENT = re.compile(r"#(?!N/A\b|[A-Z/0]+[!?])")
COMMA_DECIMAL = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_POINT_DECIMAL = re.compile(r"[-+]?\d*\.\d+([eE][-+]?\d+)?")
_RULE = re.compile(r"[\s|+:]*[-=]{3}[-=\s|+:]*")


class Row(NamedTuple):
    #: In the file, from 1.
    line: int
    cells: list[str]


def rows_of(path: Path, text: str, separator: str) -> Iterator[Row]:
    """Less those that are blank, or only a ruled line."""
    text = text.replace("\u200b", "").replace("\ufeff", "")
    reader = csv.reader(io.StringIO(text), delimiter=separator[0], skipinitialspace=True)
    if pattern := SPACED.get(separator):
        lines = enumerate(text.expandtabs().split("\n"), 1)
        rows = (Row(number, [cell.strip('"') for cell in pattern.findall(line)]) for number, line in lines)
    else:
        rows = (Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
    try:
        yield from (row for row in rows if any(row.cells) and not _RULE.fullmatch(" ".join(row.cells)))
    except csv.Error as error:
        raise InputError(
            f"{path}, line {reader.line_num}: not a table ({error}). Check its quotes."
        ) from error


def with_decimal_points(cells: Sequence[tuple[str, str]], *, is_comma_decimal: bool = False) -> Iterator[str]:
    """Of a file's numbers, each after its place. Those that can be read only one way show the mark."""
    numbers = [cell.replace("\u2212", "-") for _, cell in cells]
    plain = [number for number in numbers if not MAYBE_THOUSANDS.fullmatch(number)]
    has_commas = is_comma_decimal or any(map(COMMA_DECIMAL.fullmatch, plain))
    has_points = any(map(_POINT_DECIMAL.fullmatch, plain))
    for (place, _), number in zip(cells, numbers, strict=True):
        is_settled = (has_commas and not has_points) if "," in number else not has_commas
        if MAYBE_THOUSANDS.fullmatch(number) and not is_settled:
            raise InputError(
                f"{place}: {number} may have a decimal mark or a thousands separator. "
                f"Write {number.replace(',', '.')}0 or {re.sub('[.,]', '', number)}."
            )
        yield number.replace(",", ".") if COMMA_DECIMAL.fullmatch(number) else number
