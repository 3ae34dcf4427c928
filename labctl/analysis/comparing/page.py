"""A comparison as a self-contained page."""

from collections.abc import Sequence

import numpy as np

from labctl.analysis.comparing.fields import Comparison
from labctl.analysis.comparing.stored_fields import Measured
from labctl.bench.layout.geometry import detector_geometry
from labctl.report.drawing import markup
from labctl.report.drawing.maps import HoleMaps, MapSheet, Scale, largest
from labctl.report.drawing.residuals import Residuals, parts_of, residuals_sheet
from labctl.report.drawing.sheet import house_style

_NOTICES = {"agrees": "good", "disagrees": "error", "inconclusive": "warning"}


def comparison_page(
    measured: Measured,
    reference_name: str,
    comparison: Comparison,
    rows: Sequence[tuple[str, str]],
    warnings: Sequence[str],
) -> bytes:
    notices = [
        markup.notice(_NOTICES[comparison.verdict], "Verdict.", comparison.explanation),
        *(markup.notice("warning", "Warning.", text) for text in warnings),
    ]
    with house_style():
        pictures = _maps(measured, comparison) + _graphs(measured, comparison)
    body = "".join([*notices, markup.table(rows), pictures])
    return markup.document(f"{measured.path} against {reference_name}", body)


def _maps(measured: Measured, comparison: Comparison) -> str:
    if measured.pixels is None:
        return ""
    own, residual = np.where(comparison.used, measured.estimate.cross, np.nan), comparison.residual
    intensities = np.abs([own, own - residual, residual]) ** 2
    axes = measured.axes or (detector_geometry(measured.bench) if measured.bench else None)
    maps = HoleMaps(MapSheet(1), measured.pixels, axes)
    for column, name in enumerate(("Measured", "Reference", "Residual")):
        light = intensities[column]
        # A side that is far fainter than the others gets a scale of its own, or it would be black.
        is_faint = 0 < largest(light) < largest(intensities) / 30
        scale = Scale.logarithmic(light if is_faint else intensities, "contrast")
        maps.draw((0, column), f"{name} intensity", light, scale)
    size = np.abs(comparison.residual_over_sigma) / np.sqrt(2)
    maps.draw((0, 3), "Residual over its error bar", size, Scale(0, max(3, largest(size)), "σ", "viridis"))
    return markup.figure(maps.sheet.address(), "The two cross fields", "Grey pixels were not compared.")


def _graphs(measured: Measured, comparison: Comparison) -> str:
    values, residuals, pulls = map(
        parts_of, (measured.estimate.cross, comparison.residual, comparison.residual_over_sigma)
    )
    with np.errstate(invalid="ignore"):
        drawn = Residuals(values, residuals / pulls, values - residuals, pulls, measured.estimate.flags != 0)
    sheet = residuals_sheet(drawn, ("measured", "reference"))
    caption = "The reference is turned by the fitted phase, and not scaled. The bars include any tolerance."
    return markup.figure(sheet.address(), "Pixel by pixel", caption)
