"""A study's rows, gathered over seeds and written as CSV and Markdown.

- `runs.csv`: each run's setting, seed, status, summary's scalars, warnings or error, and folder in `runs/`.
- `summary.csv`: for each setting, how many runs completed and warned, the median contrast, the median and
  worst error, the rms error / σ, and the coverage: the share of real and imaginary parts within 1σ or 2σ of
  the truth (`within_1_sigma`, `within_2_sigma`). A pixel with no answer is a miss.
- `table.md`: the median error and error / σ, with the methods side by side.
- `study.json`, `rows/`: the design, and each run's inputs and figures.
"""

import csv
import html
import io
import json
import math
import re
import statistics
from collections.abc import Callable, Sequence
from typing import Any

Row = dict[str, Any]

_FORMULA = re.compile(r"\s*[-=+@]")
_NUMBER = re.compile(r"[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
#: An underscore inside a word is no markup.
_MARKUP = re.compile(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])")


def _rms(values: list[float]) -> float:
    return math.sqrt(statistics.fmean(value**2 for value in values))


#: Column of the summary → the figure of each run, and how it is gathered over seeds.
GATHERED: dict[str, tuple[str, Callable[[list[float]], float]]] = {
    "contrast_median": ("contrast", statistics.median),
    "relative_error_median": ("relative_error", statistics.median),
    "relative_error_worst": ("relative_error", max),
    "error_over_sigma_rms": ("error_over_sigma", _rms),
    "within_1_sigma": ("within_1_sigma", statistics.fmean),
    "within_2_sigma": ("within_2_sigma", statistics.fmean),
}


def label(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def group(rows: Sequence[Row], factors: Sequence[str]) -> dict[tuple[str, ...], list[Row]]:
    """Rows by their labels for `factors`, in order of appearance."""
    groups: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(label(row[factor]) for factor in factors), []).append(row)
    return groups


def figures(rows: Sequence[Row], name: str) -> list[float]:
    """Of the completed runs that have it."""
    completed = [row for row in rows if row["status"] == "completed"]
    return [row[name] for row in completed if isinstance(row.get(name), int | float)]


def summarize(rows: Sequence[Row], factors: Sequence[str]) -> list[Row]:
    summary = []
    for members in group(rows, factors).values():
        completed = [row for row in members if row["status"] == "completed"]
        line = {factor: members[0][factor] for factor in factors}
        line |= {
            "runs": len(members),
            "completed": len(completed),
            "warned": sum(bool(row.get("warnings")) for row in completed),
        }
        for column, (name, gather) in GATHERED.items():
            values = figures(members, name)
            line[column] = gather(values) if values else None
        summary.append(line)
    return summary


def _csv_cell(value: object) -> object:
    """A spreadsheet runs text that begins as a formula does. An apostrophe before it keeps it text."""
    if isinstance(value, list | dict):
        return label(value)
    is_formula = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if is_formula else value


def _markdown_cell(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", html.escape(" ".join(text.split()), quote=False))


def csv_bytes(rows: Sequence[Row]) -> bytes:
    columns = list(dict.fromkeys(column for row in rows for column in row))
    # Long text last, so that the numbers are on a spreadsheet's first screen.
    columns.sort(key=lambda column: column in ("error", "warnings", "run"))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_csv_cell, columns))
    writer.writerows([_csv_cell(row.get(column)) for column in columns] for row in rows)
    return text.getvalue().encode()


def series_factor(factors: Sequence[str]) -> list[str]:
    """The factor, if any, whose values stand side by side: `method`, or else the last of several."""
    if len(factors) < 2:
        return []
    return ["method"] if "method" in factors else [factors[-1]]


def markdown_table(summary: Sequence[Row], factors: Sequence[str]) -> str:
    across = series_factor(factors)
    down = [factor for factor in factors if factor not in across]
    is_scored = any(line["relative_error_median"] is not None for line in summary)
    what = "median error (error / σ)" if is_scored else "median contrast"
    headings = [f"{across[0]} {key[0]}: {what}" if across else what for key in group(summary, across)]
    lines = [[*down, *headings], ["---"] * (len(down) + len(headings))]
    for key, members in group(summary, down).items():
        lines.append([*key, *(_cell(line, is_scored) for line in members)])
    return "".join("| " + " | ".join(map(_markdown_cell, line)) + " |\n" for line in lines)


def _cell(line: Row, is_scored: bool) -> str:
    parts = []
    if is_scored and line["relative_error_median"] is not None:
        percent = float(f"{100 * line['relative_error_median']:.2g}")
        parts.append(f"{percent:g} % ({line['error_over_sigma_rms'] or math.nan:.2f})")
    elif not is_scored and line["contrast_median"] is not None:
        parts.append(f"{line['contrast_median']:.1e}")
    if line["warned"]:
        parts.append(f"{line['warned']} of {line['runs']} warned")
    if missing := line["runs"] - line["completed"]:
        parts.append(f"{missing} of {line['runs']} not completed")
    return ", ".join(parts) or "-"
