"""The cross field: maps, error bars, flags, and the comparisons with the truth and between methods."""

import numpy as np

from labctl.records.result import read_calibrated_axes
from labctl.report.contents import Contents
from labctl.report.drawing import markup
from labctl.report.drawing.maps import HoleMaps, MapSheet, Scale, unit_for
from labctl.report.drawing.residuals import (
    FIELD,
    PARTS,
    Residuals,
    draw_flags,
    draw_points,
    hold,
    parts_of,
    residuals_sheet,
    sigmas_of,
)
from labctl.report.drawing.sheet import GREY, Box, Sheet
from labctl.report.sections.images import UNIT
from labctl.sensing.regression.estimate import Estimate, Flag
from labctl.sensing.regression.scoring import score

_FLAG_MEANINGS = {
    Flag.AMBIGUOUS: "A second solution, far from the first, fits nearly as well.",
    Flag.SATURATED: "Some counts were saturated or bad, and were left out.",
    Flag.ILL_CONDITIONED: "The exposures barely constrain one direction of the field.",
    Flag.POOR_FIT: "The counts disagree with the best fit.",
    Flag.HOT_PIXEL: "A high dark current was measured and allowed for.",
}
_TURNED = "The truth is turned by a phase common to all pixels, and its slope, which images cannot show."


def estimate_section(run: Contents) -> str:
    if run.result is None:
        return ""
    estimate, truth = run.result.estimate, run.true_cross
    comparison = None if truth is None else Residuals.of(estimate, truth, pixels=run.pixels)
    parts = [_maps(run, estimate, comparison), _by_pixel(estimate, comparison)]
    if comparison:
        caption = (
            f"{_TURNED} Every pixel with an answer is counted, flagged or not. Honest error bars give "
            "residuals over σ with an rms near 1."
        )
        sheet = residuals_sheet(comparison, ("estimate", "truth"))
        parts.append(markup.figure(sheet.address(), "Against the simulator's truth", caption))
    flags = [
        (flag.name or "", f"{count:,}", _FLAG_MEANINGS.get(flag, ""))
        for flag in Flag
        if (count := np.count_nonzero(estimate.flags & flag))
    ]
    return "".join(parts) + markup.table(flags, ("Flag", "Pixels", "Meaning"))


def _maps(run: Contents, estimate: Estimate, comparison: Residuals | None) -> str:
    if run.pixels is None:
        return markup.element("p", "The measurement does not say where its pixels lie, so there are no maps.")
    values, sigmas = parts_of(estimate.cross), sigmas_of(estimate)
    fields = np.array([values, comparison.reference]) if comparison else values
    (size, unit), (sigma_size, sigma_unit) = unit_for(fields, FIELD), unit_for(sigmas, FIELD)
    field_scale = Scale.signed(fields / size, unit)
    sigma_scale = Scale.logarithmic(sigmas / sigma_size, sigma_unit, 12, "viridis")
    sheet = MapSheet(2, is_shared=True)
    maps = HoleMaps(sheet, run.pixels, run.geometry, estimate.flags != 0)
    first = 0.0 if comparison else 0.5
    for part, (name, _) in enumerate(PARTS):
        maps.draw((part, first), f"Estimate, {name} part", values[part] / size, field_scale)
        maps.draw((part, first + 1), f"Its 1σ error, {name}", sigmas[part] / sigma_size, sigma_scale)
        if comparison:
            pull_scale = Scale.signed(comparison.pulls, "residual (σ)", 4.0)
            maps.draw((part, 2), f"Truth, {name} part", comparison.reference[part] / size, field_scale)
            maps.draw((part, 3), f"Residual over σ, {name}", comparison.pulls[part], pull_scale)
    if not comparison:
        lights = {"Cross": np.abs(estimate.cross) ** 2, "Dominant": np.abs(estimate.dominant) ** 2}
        light_scale = Scale.logarithmic(np.array(list(lights.values())), UNIT, 4)
        for row, (name, light) in enumerate(lights.items()):
            maps.draw((row, 2.5), f"{name} intensity", light, light_scale)
    caption = "σ is the total of the error budget. Grey pixels have no answer, or lie outside the hole."
    if (
        run.geometry
        and run.description.get("procedure") == "regress"
        and not read_calibrated_axes(run.folder.result_path)
    ):
        caption += " The axes follow the bench file's star and plate scale, not a calibration's."
    if estimate.flags.any():
        caption += " Crosses mark flagged pixels."
    return markup.figure(
        sheet.address(), "The cross field in the hole", f"{caption} {_TURNED * bool(comparison)}"
    )


def _by_pixel(estimate: Estimate, comparison: Residuals | None) -> str:
    values, sigmas, flagged = parts_of(estimate.cross), sigmas_of(estimate), estimate.flags != 0
    fields = np.array([values, comparison.reference]) if comparison else values
    size, unit = unit_for(fields, FIELD)
    numbers, sheet = np.arange(values.shape[1]), Sheet(410)
    for part, (name, colour) in enumerate(PARTS):
        box = Box(54, 10 + 192 * part, 932, 164)
        axes = sheet.graph(box, "", "pixel number" * part, f"{name} ({unit})")
        if comparison:
            axes.plot(numbers, comparison.reference[part] / size, color=GREY, linewidth=0.7, label="truth")
        draw_points(
            axes, numbers, values[part] / size, sigmas[part] / size, colour=colour, label="estimate ± 1σ"
        )
        draw_flags(axes, numbers[flagged], values[part, flagged] / size)
        margin = 0.5 + 0.005 * numbers.size
        axes.set_xlim(-margin, numbers[-1] + margin)
        hold(axes.set_ylim, fields / size, 1.45)
        axes.legend(loc="upper right", ncols=3, borderpad=0.25, borderaxespad=0.25)
    known = sigmas[np.isfinite(sigmas)]
    caption = "Pixels are numbered from 0, in the order of the result."
    if known.size:
        caption += f" The median error bar is {markup.number(float(np.median(known)), 2)} {FIELD}"
        caption += ", too small to see here." if np.median(known) < 0.03 * np.nanmax(np.abs(fields)) else "."
    return markup.figure(sheet.address(), "Real and imaginary parts, pixel by pixel", caption)


def methods_section(run: Contents) -> str:
    if run.result is None or not run.product("estimate_crossed", "cross", "sigma_re", "flags"):
        return ""
    offset, crossed = run.result.estimate, run.folder.load("estimate_crossed", Estimate)
    columns = [
        each.summary() | ({} if run.true_cross is None else score(each, run.true_cross, run.pixels))
        for each in (offset, crossed)
    ]
    rows = [
        (label, *(written(column[key]) for column in columns))
        for key, label, written in (
            ("cross_contrast", "Mean cross intensity (contrast)", markup.number),
            ("relative_sigma", "Error bar, rms, relative to the field", markup.percent),
            ("reduced_chi_square", "Reduced χ²", markup.number),
            ("model_error", "Error of the probe fields", markup.percent),
            ("model_contradicted", "Data contradict the model", markup.as_text),
            ("flagged_pixels", "Flagged pixels", markup.as_text),
            ("relative_error", "Error against the truth, rms", markup.percent),
            ("error_over_sigma", "Error over σ, rms", markup.number),
        )
        if key in columns[0]
    ]
    sheet = residuals_sheet(Residuals.of(crossed, offset.cross, sigmas_of(offset)), ("crossed", "offset"))
    caption = (
        "One common phase is removed. The bars are the two methods' σ, added in quadrature. Crosses mark the "
        "pixels that the crossed method flags."
    )
    parts = [
        markup.table(rows, ("", "offset (the result)", "crossed"), "numbers"),
        markup.figure(sheet.address(), "The crossed method against the offset method", caption),
    ]
    if run.true_cross is not None:
        sheet = residuals_sheet(
            Residuals.of(crossed, run.true_cross, pixels=run.pixels), ("crossed", "truth")
        )
        parts.append(markup.figure(sheet.address(), "The crossed method against the truth", _TURNED))
    return "".join(parts)
