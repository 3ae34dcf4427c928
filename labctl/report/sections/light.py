"""The hole's light, split into dominant, cross and incoherent parts."""

import math

import numpy as np

from labctl.report.contents import Contents, geometry_of
from labctl.report.drawing import markup
from labctl.report.drawing.maps import HoleMaps, MapSheet, Scale, unit_for
from labctl.report.sections.images import UNIT
from labctl.sensing.companion import DETECTION_SIGMAS, Companion

_PARTS = ("total", "dominant", "cross", "incoherent")


def companion_sentence(run: Contents) -> str:
    split = run.product("light_split", "companion", *_PARTS)
    if not split:
        return ""
    found = Companion(**split["companion"])
    size, unit = unit_for(np.array([found.contrast, found.sigma]), "in contrast")
    decimals = max(1 - math.floor(math.log10(found.sigma / size)), 0)
    source = (
        f"({found.contrast / size:.{decimals}f} ± {found.sigma / size:.{decimals}f}) × {unit}, at "
        f"x = {found.x_lambda_over_d:.2f}, y = {found.y_lambda_over_d:.2f} λ/D"
    ).replace("-", "−")
    if found.is_detected:
        return f"A companion is detected at {markup.number(found.contrast / found.sigma, 2)}σ: {source}."
    return (
        f"No companion is detected at {DETECTION_SIGMAS:g}σ. The most significant point source is {source}."
    )


def light_section(run: Contents) -> str:
    split = run.product("light_split", "companion", *_PARTS)
    if not split:
        return ""
    pixels, incoherent, found = split["pixels"], split["incoherent"], Companion(**split["companion"])
    sheet = MapSheet(1)
    geometry = geometry_of(survey) if (survey := run.survey("dominant_after")) else run.geometry
    maps = HoleMaps(sheet, pixels, geometry)
    scale = Scale.logarithmic(np.array([split[name] for name in _PARTS[:3]]), UNIT)
    for column, name in enumerate(_PARTS[:3]):
        maps.draw((0, column), name.capitalize(), split[name], scale)
    size, unit = unit_for(incoherent, UNIT)
    drawn = maps.draw((0, 3), "Incoherent", incoherent / size, Scale.signed(incoherent / size, unit))
    caption = (
        "With the polarizers out. The incoherent part is what the other two leave of the total. Its errors "
        "can make it negative, so its scale is linear."
    )
    if found.is_detected and geometry:
        place = np.array([[found.y_lambda_over_d, found.x_lambda_over_d]]) * geometry.pixels_per_lambda_over_d
        drawn.mark(place + geometry.star_pixel - pixels.min(axis=0), "o", 22)
        caption += " The ring marks the companion."
    means = {name: float(np.nanmean(split[name])) for name in _PARTS}
    rows = [
        (name.capitalize(), markup.number(mean), markup.percent(mean / means["total"]))
        for name, mean in means.items()
    ]
    return (
        markup.element("p", companion_sentence(run))
        + markup.figure(sheet.address(), "The parts of the hole's light", caption)
        + markup.table(rows, ("Part", "Mean (contrast)", "Share"), "numbers")
    )
