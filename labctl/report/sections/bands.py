"""A run in several bands: the hole and the cross field against wavelength, and each band's field."""

from collections.abc import Callable
from typing import Any

import numpy as np

from labctl.report.contents import Contents
from labctl.report.drawing import markup
from labctl.report.drawing.maps import HoleMaps, MapSheet, Scale, unit_for
from labctl.report.drawing.residuals import FIELD
from labctl.report.drawing.sheet import BLUE, GREEN, ORANGE, PINK, Box, Sheet, decades_around
from labctl.report.sections.images import UNIT

_LINES = {
    "contrast_without_polarizers": ("hole, without polarizers", BLUE),
    "contrast": ("hole", ORANGE),
    "contrast_near_crossed": ("dominant field near crossed", GREEN),
    "cross_contrast": ("cross intensity", PINK),
}
_COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "contrast": ("Contrast", markup.number),
    "cross_contrast": ("Cross intensity", markup.number),
    "relative_sigma": ("Error bar", markup.percent),
    "result_trusted": ("Trusted", markup.as_text),
    "relative_error": ("Error against the truth", markup.percent),
    "error_over_sigma": ("Error over σ", markup.number),
}


def bands_section(run: Contents) -> str:
    bands = run.summary.get("bands")
    if not (isinstance(bands, dict) and bands):
        return ""
    bands = dict(sorted(bands.items(), key=lambda item: item[1]["wavelength_m"]))
    keys = [key for key in _COLUMNS if any(key in band for band in bands.values())]
    rows = [(_name(band), *(_COLUMNS[key][1](band.get(key)) for key in keys)) for band in bands.values()]
    table = markup.table(rows, ("Band", *(_COLUMNS[key][0] for key in keys)), "numbers")
    return _spectrum(list(bands.values())) + table + _fields(run, bands)


def _name(band: dict[str, Any]) -> str:
    return f"{1e9 * band['wavelength_m']:.5g} nm"


def _spectrum(bands: list[dict[str, Any]]) -> str:
    wavelengths_nm = [1e9 * band["wavelength_m"] for band in bands]
    lines = {key: np.array([band.get(key) for band in bands], float) for key in _LINES}
    lines = {key: values for key, values in lines.items() if (values > 0).any()}
    if not lines:
        return ""
    sheet = Sheet(330)
    limits = decades_around(np.concatenate(list(lines.values())))
    axes = sheet.graph(
        Box(110, 12, 640, 274), "", "wavelength (nm)", "mean contrast in the hole", log_y=limits
    )
    for key, values in lines.items():
        axes.plot(wavelengths_nm, values, "o-", color=_LINES[key][1], markersize=5, label=_LINES[key][0])
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    caption = "Each point is relative to its own band's peak. The other sections show the main band alone."
    return markup.figure(sheet.address(), "The hole and the cross field against wavelength", caption)


def _fields(run: Contents, bands: dict[str, dict[str, Any]]) -> str:
    results = {
        _name(band): result for label, band in bands.items() if (result := run.band_result(label)) is not None
    }
    if not results or run.pixels is None:
        return ""
    fields = np.array([result.estimate.cross for result in results.values()])
    sigmas = np.array([np.hypot(each.estimate.sigma_re, each.estimate.sigma_im) for each in results.values()])
    (size, unit), (sigma_size, sigma_unit) = unit_for(np.abs(fields), FIELD), unit_for(sigmas, FIELD)
    signed = Scale.signed(np.array([fields.real, fields.imag]) / size, unit)
    columns = (
        ("real part", fields.real / size, signed),
        ("imaginary part", fields.imag / size, signed),
        ("intensity", np.abs(fields) ** 2, Scale.logarithmic(np.abs(fields) ** 2, UNIT)),
        ("1σ error", sigmas / sigma_size, Scale.logarithmic(sigmas / sigma_size, sigma_unit, 12, "viridis")),
    )
    sheet = MapSheet(len(results), is_shared=True)
    for row, (name, result) in enumerate(results.items()):
        maps = HoleMaps(sheet, run.pixels, None, result.estimate.flags != 0)
        for column, (title, values, scale) in enumerate(columns):
            maps.draw((row, column), f"{name}, {title}", values[row], scale)
    caption = (
        "The pixels are the same in every band, so speckles move away from the star as the wavelength grows. "
        "Crosses mark flagged pixels."
    )
    return markup.figure(sheet.address(), "The cross field in each band", caption)
