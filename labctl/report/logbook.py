"""One page of many runs, from the rows that `labctl runs --json` prints."""

import datetime
import html
import math
import os
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from labctl.report.drawing import markup
from labctl.report.drawing.sheet import BLUE, GREY, RED, Box, Sheet, decades_around, house_style

Row = dict[str, Any]

_HEADS = ("Run", "What", "Status", "Contrast", "Cross intensity", "Error bar", "Trusted", "Tags and notes")
#: By `result_trusted`.
_MARKS = {True: ("trusted", "o", BLUE), False: ("not trusted", "X", RED), None: ("no verdict", "s", GREY)}


def logbook_page(rows: list[Row], title: str, folder: Path) -> bytes:
    """Its links start from `folder`, so that the page and the runs can move together."""
    with house_style():
        graph = _graph(rows)
    head = "".join(markup.element("th", text) for text in _HEADS)
    body = "\n".join(_line(row, folder) for row in reversed(rows))
    note = f"{markup.counted(len(rows), 'run')}, newest first. The error bar is 1σ, relative to the field."
    return markup.document(
        title,
        f"{markup.element('p', note, 'aside')}{graph}"
        f'<div class="wide"><table class="runs"><thead><tr>{head}</tr></thead>{body}</table></div>',
    )


def _figure(row: Row, key: str) -> float:
    """A script may have put anything under this key."""
    return float(row[key]) if isinstance(row[key], int | float) else math.nan


def _line(row: Row, folder: Path) -> str:
    name = html.escape(row["folder"])
    if row["report"]:
        name = f'<a href="{_address(Path(row["report"]), folder)}">{name}</a>'
    what = f"{row['procedure']} on {row['bench']}" if row["bench"] else row["procedure"] or ""
    settings = [f"{key}={markup.as_text(value)}" for key, value in row["set"].items()]
    warnings = markup.counted(len(row["warnings"]), "warning") if row["warnings"] else None
    figures = (
        written(value) if math.isfinite(value := _figure(row, key)) else ""
        for key, written in (
            ("contrast", markup.number),
            ("cross_contrast", markup.number),
            ("relative_sigma", markup.percent),
        )
    )
    cells = [
        name + _small(markup.date(row["created"] or "")),
        html.escape(what) + _small(*settings),
        html.escape(row["status"]) + _small(row["error"], warnings),
        *figures,
        {True: "yes", False: markup.element("strong", "no", "error")}.get(_verdict(row), ""),
        markup.tags_and_notes(row),
    ]
    return f"<tr>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"


def _verdict(row: Row) -> Any:
    return row["result_trusted"] if isinstance(row["result_trusted"], bool) else None


def _small(*lines: str | None) -> str:
    return "".join(markup.element("small", line) for line in lines if line)


def _address(path: Path, folder: Path) -> str:
    try:
        return quote(os.fsencode(Path(os.path.relpath(path, folder)).as_posix()))
    except ValueError:  # On another drive.
        return path.absolute().as_uri()


def _graph(rows: list[Row]) -> str:
    dated = [row for row in rows if row["created"]]
    contrasts, crosses, shares = (
        np.array([_figure(row, key) for row in dated])
        for key in ("contrast", "cross_contrast", "relative_sigma")
    )
    if not ((contrasts > 0) | (crosses > 0)).any():
        return ""
    times = np.array([datetime.datetime.fromisoformat(row["created"]) for row in dated])
    margin = max((times.max() - times.min()) / 30, datetime.timedelta(minutes=5))
    lowest, highest = crosses * np.clip(1 - shares, 0, 1) ** 2, crosses * (1 + shares) ** 2
    sheet = Sheet(470)
    for place, (name, values) in enumerate((("contrast", contrasts), ("cross intensity", crosses))):
        box = Box(66, 12 + 218 * place, 790, 186)
        axes = sheet.graph(box, "", "start (UTC)" * place, name, log_y=decades_around(values))
        for verdict, (label, marker, colour) in _MARKS.items():
            chosen = (values > 0) & [_verdict(row) is verdict for row in dated]
            if chosen.any():
                axes.plot(times[chosen], values[chosen], marker, color=colour, markersize=5, label=label)
            if chosen.any() and place:
                axes.vlines(times[chosen], lowest[chosen], highest[chosen], colour, linewidth=0.9)
        axes.set_xlim(times.min() - margin, times.max() + margin)
        axes.xaxis.set_major_locator(locator := AutoDateLocator())  # type: ignore[no-untyped-call]
        dates = ConciseDateFormatter(locator, show_offset=bool(place))  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_formatter(dates)
        if (values > 0).any():
            axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    caption = "Means over the hole. A bar spans the intensities of a field 1σ weaker and 1σ stronger."
    return markup.figure(sheet.address(), "Contrast and cross intensity by date", caption)
