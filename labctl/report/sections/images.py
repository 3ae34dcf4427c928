"""The detector before and after the hole was dug."""

import math
from typing import Any

import numpy as np

from labctl.arrays import BooleanArray, IntegerArray, RealArray
from labctl.bench.layout.geometry import hole_pixels
from labctl.report.contents import SURVEYS, Contents, geometry_of
from labctl.report.drawing import markup
from labctl.report.drawing.maps import Grid, Map, MapSheet, Scale

UNIT = "contrast"
_TITLES = ("Dominant, before", "Dominant, after", "Cross, before", "Cross, after")
#: A larger image is averaged over blocks, so that the page stays small.
_MAX_SAMPLES = 512


def images_section(run: Contents) -> str:
    surveys = [run.survey(name) for name in SURVEYS]
    if not any(surveys):
        is_calibration = "calibrations" in run.summary and run.summary.get("status") == "completed"
        return "" if is_calibration and run.product("calibration_camera", "bad") else _last_frame(run)
    pixels, outlined = run.pixels, "The hole is outlined."
    if pixels is None:
        assert run.settings
        pixels, outlined = hole_pixels(run.settings), "The hole is outlined where the bench file puts it."
    present = [index for index, survey in enumerate(surveys) if survey]
    count = len(present)
    sheet = MapSheet(1 if count <= 2 else 2)
    for place, index in enumerate(present):
        if count <= 2:
            whole, close = (0, 2.0 - count + place), (0, 2.0 + place)
        else:
            whole, close = ((row, place + (4 - count) / 2) for row in range(2))
        pair = [survey for survey in surveys[index // 2 * 2 :][:2] if survey]
        # The analyzer's wedge moves the image, and the hole with it.
        own = first_hole["pixels"] if index < 2 and (first_hole := run.hole("hole")) else pixels
        draw_whole(sheet, whole, _TITLES[index], surveys[index], pixels=own, scale=scale_for(pair, own))
        draw_close_up(sheet, close, surveys[index], own)
    caption = (
        "The whole detector, on one scale before and after; then the hole in the same order, each on its own "
        f"scale. {outlined} The dominant images are taken "
    )
    are_in = run.settings and run.settings.keeps_polarizers_in
    caption += (
        "through parallel polarizers. " if are_in else "without polarizers, so they hold all of the light. "
    )
    if surveys[2] or surveys[3]:
        caption += (
            "The cross images are taken through crossed polarizers, with the mirror flat and then in the "
            "hole's shape; they include what the polarizers leak, and any stray light. "
        )
    caption += "Grey pixels are saturated or bad. Values beyond a scale take the colour of its end."
    return markup.figure(sheet.address(), "Before and after the hole", caption)


def scale_for(surveys: list[dict[str, Any]], pixels: IntegerArray) -> Scale:
    """Down to a tenth of the darkest hole, so that noise does not take up the colours."""
    scale = Scale.logarithmic(np.array([survey["contrast"] for survey in surveys]), UNIT, 12)
    means = [mean for survey in surveys if (mean := _mean(survey["contrast"][*pixels.T])) > 0]
    low = min(min(means, default=scale.low) / 10, scale.high / 1e4)
    return Scale(low, scale.high, UNIT, scale.colours, is_log=True)


def draw_whole(
    sheet: MapSheet,
    cell: tuple[float, float],
    title: str,
    survey: dict[str, Any],
    pixels: IntegerArray,
    scale: Scale,
) -> None:
    image, grid = survey["contrast"], Grid.on_detector(np.zeros(2), geometry_of(survey))
    small, small_grid = _shrunk(image, grid)
    drawn = Map(sheet, cell, title, small, grid=small_grid, scale=scale)
    drawn.outline(_inside(small.shape, pixels // round(small_grid.step / grid.step)))


def draw_close_up(
    sheet: MapSheet, cell: tuple[float, float], survey: dict[str, Any], pixels: IntegerArray
) -> None:
    image = survey["contrast"]
    margin = max(round(0.1 * np.ptp(pixels, axis=0).max()), 1)
    first, last = np.maximum(pixels.min(axis=0) - margin, 0), pixels.max(axis=0) + margin
    part, in_hole = image[first[0] : last[0] + 1, first[1] : last[1] + 1], image[*pixels.T]
    title = f"Hole: mean {markup.number(_mean(in_hole), 2)}"
    grid = Grid.on_detector(first, geometry_of(survey))
    drawn = Map(sheet, cell, title, part, grid=grid, scale=Scale.logarithmic(in_hole, UNIT))
    drawn.outline(_inside(part.shape, pixels - first))


def _mean(values: RealArray) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if known.size else math.nan


def _inside(shape: tuple[int, ...], pixels: IntegerArray) -> BooleanArray:
    inside = np.zeros(shape, bool)
    inside[*pixels.T] = True
    return inside


def _shrunk(image: RealArray, grid: Grid) -> tuple[RealArray, Grid]:
    block = math.ceil(max(image.shape) / _MAX_SAMPLES)
    if block == 1:
        return image, grid
    padded = np.pad(
        image.astype(float), [(0, -count % block) for count in image.shape], constant_values=np.nan
    )
    blocks = padded.reshape(padded.shape[0] // block, block, -1, block)
    with np.errstate(invalid="ignore"):
        means = np.nansum(blocks, axis=(1, 3)) / np.isfinite(blocks).sum(axis=(1, 3))
    shift = (block - 1) / 2 * grid.step
    return means, Grid((grid.first[0] + shift, grid.first[1] + shift), block * grid.step, grid.labels)


def draw_detector_map(
    sheet: MapSheet, cell: tuple[float, float], title: str, image: RealArray, grid: Grid, unit: str
) -> None:
    """On a log scale, unless the image is nearly even, as a bias or a dark frame is."""
    image, grid = _shrunk(image, grid)
    known = image[np.isfinite(image)]
    low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 0.0)
    is_even = high <= 2 * max(low, 0)
    scale = Scale(low, max(high, low + 1), unit, "inferno") if is_even else Scale.logarithmic(image, unit, 5)
    Map(sheet, cell, title, image, grid=grid, scale=scale)


def _last_frame(run: Contents) -> str:
    """For a run that kept no images: what the camera last saw."""
    frames = run.entries("frame")
    if not frames or not (run.folder.frames_path / frames[-1]["name"]).is_file():
        return ""
    frame, sheet = run.folder.frame(frames[-1]["name"]), MapSheet(1)
    grid = Grid.on_detector(np.array(frame.region[:2]), run.geometry)
    draw_detector_map(sheet, (0, 1.5), frame.name, frame.counts, grid=grid, unit="raw counts")
    purpose = f" ({frames[-1]['purpose']})" if frames[-1].get("purpose") else ""
    caption = f"Exposed for {markup.number(frame.exposure_s)} s{purpose}. No bias or dark is taken off."
    return markup.figure(sheet.address(), "The last frame", caption)
