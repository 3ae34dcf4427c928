"""What `labctl compare` does: finds the two fields, compares them, and writes the outcome."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from labctl.analysis.comparing import stored_fields
from labctl.analysis.comparing.fields import Comparison, compare
from labctl.analysis.comparing.stored_fields import Measured
from labctl.analysis.models import chosen_model, matching_bench, measured_model
from labctl.arrays import ComplexArray
from labctl.bench.loading import load_bench
from labctl.errors import InputError
from labctl.files.pixel_rows import as_image
from labctl.optics.models import PropagatedModel
from labctl.records.atomic import write_bytes, write_json
from labctl.records.fits import Image, write_images
from labctl.records.pack import unpacked
from labctl.sensing.regression.estimate import Estimate
from labctl.version import __version__

FORMAT_VERSION = 1
#: A speckle field that is moved by this much changes by about 1 %.
_SAME_STAR_LAMBDA_OVER_D = 0.007


@dataclass(frozen=True)
class Outcome:
    measured: Measured
    reference_name: str
    comparison: Comparison
    tolerance: float
    warnings: tuple[str, ...]

    def figures(self) -> dict[str, Any]:
        values = vars(self.comparison)
        scalars = {name: value for name, value in values.items() if not isinstance(value, np.ndarray)}
        return {
            **scalars,
            "pixels_used": int(self.comparison.used.sum()),
            "pixels": self.comparison.used.size,
        }


def compare_files(
    measured_path: Path,
    reference_path: Path | None = None,
    *,
    bench: str | None = None,
    model: Path | None = None,
    speckles: Path | None = None,
    tolerance: float = 0.0,
) -> Outcome:
    if (reference_path is None) == (bench is None and model is None) or (reference_path and speckles):
        raise InputError(
            "give one thing to compare with: a run or a field file, "
            "or else --bench or --model (and --speckles)."
        )
    measured = stored_fields.read_measured(measured_path)
    warnings = [f"{measured_path}: {text}" for text in measured.estimate.warnings]
    reference: Estimate | ComplexArray
    if reference_path is None:
        reference = _prediction(measured, bench, model)
        if speckles is not None:
            if isinstance(reference, Estimate):
                raise InputError(
                    "a measured Jones pupil predicts the whole cross field. Leave out --speckles."
                )
            reference = reference + stored_fields.read_field(speckles, measured)
    elif stored_fields.is_result(reference_path):
        other = stored_fields.read_measured(reference_path)
        reference = stored_fields.estimate_at_pixels(other, measured)
        warnings += [f"{reference_path}: {text}" for text in other.estimate.warnings]
        warnings += _differences(measured, other, reference)
    else:
        reference = stored_fields.read_field(reference_path, measured)
    comparison = compare(measured.estimate, reference, tolerance=tolerance, pixels=measured.pixels)
    if left_out := int((~comparison.used).sum()):
        warnings.append(
            f"{left_out} of {comparison.used.size} pixels are ambiguous, poorly fitted or missing, "
            "and were left out."
        )
    name = " + ".join(str(part) for part in (reference_path or model or bench, speckles) if part)
    return Outcome(measured, name, comparison, tolerance, tuple(warnings))


def _prediction(measured: Measured, bench: str | None, model_file: Path | None) -> Estimate | ComplexArray:
    if measured.command_rad is None:
        raise InputError(
            f"{measured.path} does not record the mirror's command, so a model cannot predict its field. "
            "Compare it with a file that holds the predicted field."
        )
    settings = measured.bench
    if bench:
        settings = matching_bench(bench, measured.bench) if measured.bench else load_bench(bench)
    if model_file is not None and unpacked(model_file).is_dir():
        if settings is None or measured.pixels is None:
            raise InputError(f"{measured.path} does not record its bench and pixels. Give a run folder.")
        known, at_pixels = measured_model(model_file, settings, measured.pixels, measured.axes)
        return known.cross_field(at_pixels, measured.command_rad)
    model, actuator_count = chosen_model(model_file, settings, measured.pixels, measured.axes)
    if isinstance(model, PropagatedModel) and model.second:
        actuator_count += model.second.actuation.gains.size
    if actuator_count != measured.command_rad.size:
        raise InputError(
            f"{model_file or bench} has {actuator_count} actuators, "
            f"and {measured.path} has {measured.command_rad.size}."
        )
    return model.fields(measured.command_rad)[1]


def _differences(measured: Measured, other: Measured, reference: Estimate) -> list[str]:
    notes = []
    if measured.axes and other.axes:
        apart = (
            math.dist(measured.axes.star_pixel, other.axes.star_pixel)
            / measured.axes.pixels_per_lambda_over_d
        )
        if apart > _SAME_STAR_LAMBDA_OVER_D:
            notes.append(
                f"The star is {apart:.2g} λ/D apart in the two results, which are compared pixel by pixel."
            )
    if np.array_equal(measured.estimate.cross, reference.cross, equal_nan=True):
        notes.append("Both sides hold the same numbers, so their agreement tests nothing.")
    first, second = measured.command_rad, other.command_rad
    if first is not None and second is not None and not np.array_equal(first, second):
        size = f", by {np.std(first - second):.2g} rad rms" if first.shape == second.shape else ""
        notes.append(
            f"The mirror's commands differ{size}. The cross field depends on them, and may truly differ."
        )
    return notes


def figure_rows(comparison: Comparison) -> list[tuple[str, str]]:
    each, slope = comparison, comparison.phase_slope_deg_per_pixel
    return [
        ("pixels used", f"{each.used.sum()} of {each.used.size}"),
        ("complex correlation", f"{each.correlation:.6f}"),
        ("scale of the field", f"{each.scale:.5g} ± {each.scale_sigma:.2g}"),
        ("common phase", f"{each.phase_deg:.2f}°"),
        (
            "slope of the phase",
            f"{slope[1]:+.3f}° a pixel along x, {slope[0]:+.3f}° along y" if slope else "not fitted",
        ),
        ("residual, rms", f"{100 * each.relative_residual:.3g} % of the measured field"),
        ("χ²", f"{each.chi_square:.5g} for {each.degrees_of_freedom} degrees of freedom"),
        (
            "reduced χ²",
            f"{each.reduced_chi_square:.3g} (limit {each.reduced_chi_square_limit:.3g}); "
            f"{each.scaled_reduced_chi_square:.3g} with the scale fitted",
        ),
        (
            "intensity, mean",
            f"{each.measured_intensity_mean:.4g} measured, {each.reference_intensity_mean:.4g} reference",
        ),
        (
            "intensity, variance",
            f"{each.measured_intensity_variance:.4g} measured, "
            f"{each.reference_intensity_variance:.4g} reference",
        ),
    ]


def write_outcome(folder: Path, outcome: Outcome) -> Path:
    """comparison.json, residual.fits, and the page, whose path is returned."""
    from labctl.analysis.comparing.page import comparison_page

    measured, comparison = outcome.measured, outcome.comparison
    images = [
        Image(
            "",
            None,
            {"FORMATV": (FORMAT_VERSION, "labctl format version"), "VERDICT": (comparison.verdict, "")},
        )
    ]
    for name, unit, values in (
        ("RESIDUAL", "sqrt(contrast)", comparison.residual),
        ("OVER_SIGMA", "sigma", comparison.residual_over_sigma),
    ):
        if measured.pixels is not None and measured.detector_shape is not None:
            values = as_image(values, measured.pixels, measured.detector_shape)
        images += [
            Image(f"{name}_{part}", data, {"BUNIT": (unit, "")})
            for part, data in (("RE", values.real), ("IM", values.imag))
        ]
    write_images(folder / "residual.fits", images)
    write_json(
        folder / "comparison.json",
        {
            "format_version": FORMAT_VERSION,
            "labctl": __version__,
            "measured": measured.path,
            "reference": outcome.reference_name,
            "tolerance": outcome.tolerance,
            **outcome.figures(),
            "warnings": outcome.warnings,
        },
    )
    page = folder / "comparison.html"
    rows = figure_rows(comparison)
    write_bytes(page, comparison_page(measured, outcome.reference_name, comparison, rows, outcome.warnings))
    return page
