"""The Jones pupil: its maps, the beam shifts, and the test of its prediction."""

from functools import partial

import numpy as np

from labctl.arrays import RealArray
from labctl.records.folder import RunFolder
from labctl.report.contents import Contents
from labctl.report.drawing import markup
from labctl.report.drawing.maps import Grid, HoleMaps, Map, MapSheet, Scale, largest, unit_for
from labctl.report.drawing.residuals import FIELD
from labctl.report.sections.budget import checks_table
from labctl.sensing.regression.scoring import align_phase
from labctl.sensing.retrieval.jones_pupil import TERMS, JonesPupil, pauli_parts, sigmas_of
from labctl.sensing.retrieval.jones_terms import FIGURE_CYCLES, flattened, plate_figures, term_figures
from labctl.sensing.retrieval.polarizer_maps import PLATES, PolarizerMaps

_NAMES = tuple(name.replace("-", " − ") for name in TERMS)
_PAIRS = ("x from y", "+45° from −45°", "x + jy from x − jy")


def jones_sentence(run: Contents) -> str:
    if (sigma := run.number("jones_relative_sigma")) is None:
        return ""
    sentence = f"The Jones pupil's three terms are measured to {markup.percent(sigma)} or better."
    if (difference := run.number("prediction_relative_difference")) is None:
        return sentence
    over_sigma = run.number("prediction_difference_over_sigma")
    return (
        f"{sentence} Its prediction for the hole differs from the measured cross field by "
        f"{markup.percent(difference)}, or {markup.number(over_sigma, 2)}σ."
    )


def jones_section(run: Contents) -> str:
    if not run.folder.jones_path.is_file():
        return ""
    labels = run.folder.band_labels("jones")
    bands = "".join(markup.folded(label, _pupil(run.folder.in_band(label))) for label in labels)
    return _pupil(run.folder) + _prediction(run) + bands * (len(labels) > 1)


def _pupil(folder: RunFolder) -> str:
    pupil = folder.load("jones_pupil", JonesPupil)
    terms = [
        (name, *map(markup.number, figures.values()))
        for name, figures in zip(_NAMES, term_figures(pupil), strict=True)
    ]
    shifts = pupil.beam_shifts(pupil.terms)
    sigmas = np.sqrt(np.mean([pupil.beam_shifts(each) ** 2 for each in pupil.term_errors], axis=0))
    rows = [
        (pair, *(f"{markup.number(shift[axis])} ± {markup.number(sigma[axis], 2)}" for axis in (1, 0)))
        for pair, shift, sigma in zip(_PAIRS, shifts, sigmas, strict=True)
    ]
    caption = (
        "Grey parts pass no light through the Lyot stop, so the data do not see them. No term's mean is "
        "measured: each is the bench file's, and so are the mean diattenuation and retardance. The data "
        "hardly tell optics before the focal mask from those after it, and the maps are of both together."
    )
    return (
        markup.figure(_maps(pupil), "The polarization aberrations", caption)
        + markup.table(
            terms, (f"Up to {FIGURE_CYCLES} cycles", "Rms", "σ", "Rms without tilt", "σ"), "numbers"
        )
        + markup.table(rows, ("Beam shift", "Along x (λ/D)", "Along y (λ/D)"), "numbers")
        + (
            _polarizers(pupil, folder.load("polarizer_maps", PolarizerMaps))
            if folder.has("polarizer_maps")
            else ""
        )
        + checks_table(pupil.checks)
    )


def _draw(
    sheet: MapSheet,
    pupil: JonesPupil,
    cell: tuple[int, int],
    title: str,
    values: RealArray,
    name: str = "of the field",
) -> None:
    """A map that is nowhere negative is drawn from 0."""
    values, line = np.where(pupil.seen, values, np.nan), pupil.coordinates
    size, unit = unit_for(values, name)
    values = values / size
    scale = (
        Scale.signed(values, unit) if (values < 0).any() else Scale(0, largest(values) or 1, unit, "viridis")
    )
    Map(
        sheet,
        cell,
        title,
        values,
        grid=Grid((line[0], line[0]), line[1] - line[0], ("x (D)", "y (D)")),
        scale=scale,
    )


def _polarizers(pupil: JonesPupil, maps: PolarizerMaps) -> str:
    sheet, rows = MapSheet(1), []
    shown = flattened(pupil, maps.in_beam(pupil.coordinates)[:, 0, 0], without_tilt=True)
    for index, (name, figures) in enumerate(zip(PLATES, plate_figures(pupil, maps), strict=True)):
        _draw(sheet, pupil, (0, 2 * index), f"{name.capitalize()}, real", shown[index].real)
        _draw(sheet, pupil, (0, 2 * index + 1), f"{name.capitalize()}, imaginary", shown[index].imag)
        rows.append((name.capitalize(), *(markup.number(each, 2) for each in figures.values())))
    caption = "As they lie in the beam when the pair is crossed as usual, less piston and tilt."
    heads = (f"Up to {FIGURE_CYCLES} cycles", "Rms", "σ", "Turns about x (D)", "And y (D)")
    figure = markup.figure(sheet.address(), "The polarizers' own cross maps", caption)
    return figure + markup.table(rows, heads, "numbers")


def _maps(pupil: JonesPupil) -> str:
    sheet = MapSheet(4)
    draw = partial(_draw, sheet, pupil)
    for row, (name, term) in enumerate(zip(_NAMES, pupil.terms, strict=True)):
        for column, without in ((0, "piston"), (2, "tilt")):
            shown = flattened(pupil, term, without_tilt=without == "tilt")
            draw((row, column), f"Re({name}), less {without}", shown.real)
            draw((row, column + 1), f"Im({name}), less {without}", shown.imag)
    parts, sigmas = pauli_parts(pupil.terms), np.abs(sigmas_of(pupil.term_errors))
    draw((3, 0), "Diattenuation", np.linalg.norm(parts.real, axis=0), "of the intensity")
    draw((3, 1), "Retardance", np.linalg.norm(parts.imag, axis=0), "rad")
    draw((3, 2), f"σ of {_NAMES[0]}", sigmas[0])
    draw((3, 3), f"σ of {_NAMES[2]}", sigmas[2])
    return sheet.address()


def _prediction(run: Contents) -> str:
    kept = run.product("predicted_cross", "cross", "sigma_re")
    if not (kept and run.result) or run.pixels is None:
        return ""
    measured, pixels = run.result.estimate.cross, run.pixels
    predicted = align_phase(kept["cross"], measured, pixels)
    size, unit = unit_for(np.abs(predicted), FIELD)
    sheet, scale = MapSheet(1), Scale.signed(np.abs(predicted) / size, unit)
    maps, difference = HoleMaps(sheet, pixels, run.geometry), (measured - predicted) / size
    maps.draw((0, 0), "Predicted, real", predicted.real / size, scale)
    maps.draw((0, 1), "Predicted, imaginary", predicted.imag / size, scale)
    scale = Scale.signed(np.abs(difference), unit)
    maps.draw((0, 2), "Measured less predicted, real", difference.real, scale)
    maps.draw((0, 3), "The same, imaginary", difference.imag, scale)
    caption = (
        "For the hole's command, which took no part in the fit. A common phase and its slope are removed."
    )
    return markup.figure(sheet.address(), "The predicted cross field", caption)
