"""Contrast by iteration."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from labctl.bench.layout.mirrors import each_surface
from labctl.report.contents import Contents
from labctl.report.drawing import markup
from labctl.report.drawing.maps import ACTUATORS, Map, MapSheet, Scale
from labctl.report.drawing.sheet import BLUE, GREEN, GREY, ORANGE, PINK, RED, Box, Sheet, decades_around
from labctl.report.sections.hold import LOOKS

#: By whether the polarizer and the analyzer are in.
_ARRANGEMENTS = {
    (False, False): ("without polarizers", BLUE),
    (True, False): ("polarizer alone", GREEN),
    (False, True): ("analyzer alone", PINK),
    (True, True): ("with both polarizers", ORANGE),
}
_NOT_KNOWN = ("measured", BLUE)
#: A dig that was cut short leaves no product, and only its log tells of a step taken back.
_TAKEN_BACK = "taking the step back"
_AND_ANOTHER = "and the one before"


class Point(NamedTuple):
    iteration: float
    contrast: float
    name: str
    colour: str
    is_kept: bool


def points_of(run: Contents) -> list[Point]:
    holes = [hole for name in ("hole", "polarized_hole") if (hole := run.hole(name))]
    undone = {each["contrast"] for hole in holes for each in hole["history"] if not each["is_kept"]}
    points: list[Point] = []
    inserted: dict[str, bool] = {}
    for entry in run.journal:
        if entry["kind"] == "device" and entry["action"] == "set_inserted":
            inserted[entry["role"]] = entry["details"]["inserted"]
        elif entry["kind"] == "product" and entry["name"] == LOOKS:
            break
        elif entry["kind"] == "contrast":
            contrast = math.nan if entry["contrast"] is None else entry["contrast"]
            is_known = inserted.keys() >= {"polarizer", "analyzer"}
            name, colour = (
                _ARRANGEMENTS[inserted["polarizer"], inserted["analyzer"]] if is_known else _NOT_KNOWN
            )
            points.append(Point(entry["iteration"], contrast, name, colour, contrast not in undone))
        elif entry["kind"] == "log" and _TAKEN_BACK in entry["text"] and points:
            count = 2 if _AND_ANOTHER in entry["text"] else 1
            points[-count:] = [point._replace(is_kept=False) for point in points[-count:]]
    return points


def digging_section(run: Contents) -> str:
    points = points_of(run)
    if not points:
        return ""
    hole = run.hole("polarized_hole") or run.hole("hole")
    target = hole["digging"]["target_contrast"] if hole else None
    shown = [point for point in points if point.contrast > 0]
    sheet = Sheet(330)
    limits = decades_around(np.array([point.contrast for point in shown] + [target or math.nan]))
    axes = sheet.graph(Box(110, 12, 680, 274), "", "iteration", "mean contrast in the hole", log_y=limits)
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    _draw_points(axes, shown)
    if target:
        axes.axhline(target, color=GREY, linestyle="--", linewidth=1.1, label="target", zorder=1.8)
    if shown:
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    undone = sum(not point.is_kept for point in points)
    caption = "Measured from camera frames, with all of the light that reaches the hole. "
    if undone:
        caption += f"Taken back, because the hole got worse: {markup.counted(undone, 'step')}. "
    if len(shown) < len(points):
        caption += (
            f"Left out, for lack of a positive value: {markup.counted(len(points) - len(shown), 'point')}."
        )
    return markup.figure(sheet.address(), "Contrast by iteration", caption) + _mirrors_figure(run, hole)


def _mirrors_figure(run: Contents, hole: dict[str, Any] | None) -> str:
    if not (hole and run.settings and run.settings.second_mirror):
        return ""
    sheet, surfaces_m = MapSheet(1), each_surface(hole["surface_m"], run.settings)
    for column, (title, surface_m) in enumerate(zip(("Mirror", "Second mirror"), surfaces_m, strict=True), 1):
        scale = Scale.signed(1e9 * surface_m, "surface (nm)")
        Map(sheet, (0, column), title, 1e9 * surface_m, grid=ACTUATORS, scale=scale)
    return markup.figure(
        sheet.address(), "The two mirrors", "Their commands for the hole, in each device's order."
    )


def _draw_points(axes: Axes, points: list[Point]) -> None:
    lines: dict[tuple[str, str], list[tuple[float, float]]] = {}
    previous = None
    for point in (point for point in points if point.is_kept):
        line = lines.setdefault((point.name, point.colour), [])
        # A new dig, or one taken up again by a resume, is not joined to the last.
        if previous and (previous.name != point.name or previous.iteration >= point.iteration):
            line.append((math.nan, math.nan))
        line.append((point.iteration, point.contrast))
        previous = point
    for (name, colour), line in lines.items():
        axes.plot(*np.transpose(line), "o-", color=colour, markersize=5, label=name)
    if undone := [(point.iteration, point.contrast) for point in points if not point.is_kept]:
        axes.plot(*np.transpose(undone), "x", color=RED, markeredgewidth=1.6, label="step taken back")
