"""The star, the plate scale, the mirror's geometry and gains, the flux scale and the aberrations."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labctl.arrays import IntegerArray, RealArray
from labctl.engine import Lab, step
from labctl.errors import MeasurementError
from labctl.instrument.calibrated import Instrument, Response
from labctl.instrument.nominal import propagated_model
from labctl.instrument.photometry import Exposure, light_in
from labctl.optics.models import PropagatedModel
from labctl.sensing.fields import intensity
from labctl.sensing.retrieval.alignment import (
    find_orientation,
    find_spots,
    square_of_spots,
    with_matched_flux,
)
from labctl.sensing.retrieval.fitted_optics import FittedOptics
from labctl.sensing.retrieval.image_model import ImageStack
from labctl.sensing.retrieval.optics_fit import field_error, fit_optics
from labctl.steps.exposing import Request, expose
from labctl.steps.hole.pairwise_probing import pair_of_surfaces

#: Rms of each random pattern. Large ones show the mirror's nonlinearity, which tells its gain from the flux.
_PATTERNS_RAD = (0.6,) * 4 + (0.0, 0.1, 0.3, 1.0) + (0.6, 0.3, 1.0, 0.6) * 2 + (0.6, 0.6)
_FIRST_LOOK = 4
_HELD_OUT = 2
#: Photoelectrons in a typical speckle of a pattern.
_SPECKLE_ELECTRONS = 1e4
_SINE_RAD = 0.1
#: Relative error in field that the model is allowed even where there is no noise.
_MODEL_FLOOR = 0.003
#: Held-out errors beyond these earn a warning, and stop the run.
_POOR_FIT, _FAILED_FIT = 0.05, 0.3
#: A stored flux scale that is off by more than this is taken again.
_FLUX_DRIFT = 0.01


def random_pattern(instrument: Instrument, number: int, rms_rad: float) -> RealArray:
    flat_m = instrument.flat_m
    return instrument.moved(flat_m, rms_rad * np.random.default_rng(number).standard_normal(flat_m.size))


def image_stack(
    instrument: Instrument,
    exposures: Sequence[Exposure],
    rows: IntegerArray,
    columns: IntegerArray,
    other_contrast: RealArray | float = 0.0,
    floor_contrast: float = 0.0,
) -> ImageStack:
    """`other_contrast` is light that the model lacks; `floor_contrast`, its least field error squared."""
    pixels = np.stack(np.meshgrid(rows, columns, indexing="ij"), axis=-1).reshape(-1, 2)
    lights = [light_in(exposure, instrument.camera, pixels) for exposure in exposures]
    electrons, background, variance, unusable = (
        np.reshape(part, (len(exposures), rows.size, columns.size)) for part in zip(*lights, strict=True)
    )
    doses = np.array([exposure.energy_j for exposure in exposures]) * instrument.camera.electrons_per_count
    photons = (doses * instrument.response.peak_counts_per_joule)[:, None, None]
    squares = np.maximum(electrons + variance + 0.25, 0)
    typical = np.median(squares, axis=(1, 2), keepdims=True)
    spread = 0.25 + _MODEL_FLOOR**2 * (squares + typical) + photons * floor_contrast
    return ImageStack(
        instrument.radians(np.array([exposure.surface_m for exposure in exposures])),
        rows,
        columns,
        np.sqrt(squares),
        np.maximum(background + variance + photons * other_contrast, 0) + 1e-3,
        ~unusable / np.sqrt(spread),
        doses,
    )


@step
def calibrate_optics(lab: Lab, instrument: Instrument) -> Response:
    """Image patterns on the mirror and fit the model to them, starting from any earlier fit."""
    if lab.settings.model is not None:
        return _flux_from_probes(lab, instrument)
    nominal = propagated_model(lab.settings)
    start = instrument.response.optics
    optics = start or _from_satellites(lab, instrument, nominal)
    exposures = []
    for number, rms_rad in enumerate(_PATTERNS_RAD):
        lab.progress("Imaging mirror patterns", number, len(_PATTERNS_RAD))
        exposures.append(_expose_pattern(lab, instrument, number + 100 * bool(start), rms_rad, "pattern"))
    lab.progress("Imaging mirror patterns", len(exposures), len(exposures))

    rows, columns = _sampled_lines(instrument, nominal, optics)
    stack = image_stack(instrument, exposures, rows, columns)
    numbers = np.arange(len(exposures))
    first_look = stack.select(numbers[:_FIRST_LOOK])
    if start is None:
        optics, best, runner_up = find_orientation(nominal, optics, first_look)
        if best < max(0.25, 1.5 * runner_up):
            raise MeasurementError(
                f"no orientation of the mirror explains the images: the best two correlate by {best:.2f} and "
                f"{runner_up:.2f}. Check mirror.pitch_m, the actuator map, and that the mirror is centred."
            )
    optics = fit_optics(
        nominal,
        with_matched_flux(nominal, optics, first_look),
        stack.select(numbers[:-_HELD_OUT]),
        lambda done, total: lab.progress("Fitting the optics", done, total),
    )
    error = field_error(nominal, optics, stack.select(numbers[-_HELD_OUT:]))
    verdict = f"the fitted optics predict images kept out of the fit only to {100 * error:.2g} % in field"
    if not error < _FAILED_FIT:
        raise MeasurementError(f"{verdict}. Check the `optics` and `mirror` sections against the bench.")
    if error > _POOR_FIT:
        lab.warn(f"The data contradict the model: {verdict}.")
    return Response(optics.peak_counts_per_joule, replace(optics, field_error=error, is_refined=False))


@step
def confirm_optics(lab: Lab, instrument: Instrument) -> bool:
    """Whether the instrument's stored response still predicts fresh images.

    A mirror that has crept by a tenth of an actuator turns the answer by a few per cent, and nothing in the
    measurement itself would show it.
    """
    optics = instrument.response.optics
    if optics is None:
        ratio = (
            _flux_from_probes(lab, instrument).peak_counts_per_joule
            / instrument.response.peak_counts_per_joule
        )
        return abs(ratio - 1) < _FLUX_DRIFT
    nominal = propagated_model(lab.settings)
    exposures = [
        _expose_pattern(lab, instrument, 200 + number, 0.6, "pattern check") for number in range(_HELD_OUT)
    ]
    rows, columns = _sampled_lines(instrument, nominal, optics)
    error = field_error(nominal, optics, image_stack(instrument, exposures, rows, columns))
    return error < 1.5 * optics.field_error + _MODEL_FLOOR


def _expose_pattern(lab: Lab, instrument: Instrument, number: int, rms_rad: float, purpose: str) -> Exposure:
    speckle = (0.02 + rms_rad**2) / 3 / instrument.flat_m.size
    request = Request(_SPECKLE_ELECTRONS / speckle, 10 * speckle, purpose, instrument.whole_detector, 0.01)
    return expose(lab, instrument, random_pattern(instrument, number, rms_rad), request)


def _sampled_lines(
    instrument: Instrument, nominal: PropagatedModel, optics: FittedOptics
) -> list[IntegerArray]:
    """Rows and columns out to a little past the mirror's reach, at no less than two for each λ/D."""
    scale = optics.pixels_per_lambda_over_d
    reach_pixels = 1.2 * scale / (2 * nominal.mirror.pitch)
    stride = max(1, int(scale / 2))
    return [
        np.arange(max(0, round(star - reach_pixels)), min(count, round(star + reach_pixels)), stride)
        for star, count in zip(optics.star_pixel, instrument.settings.camera.shape, strict=True)
    ]


def _from_satellites(lab: Lab, instrument: Instrument, nominal: PropagatedModel) -> FittedOptics:
    """Two ripples on the mirror throw four spots, on the diagonals about the star."""
    scale, pitch = nominal.detector.pixels_per_lambda_over_d, nominal.mirror.pitch
    cycles_per_actuator = min(0.25, 0.35 * min(lab.settings.camera.shape) / scale * pitch)
    row, column = np.indices(instrument.flat_m.shape) * 2 * np.pi * cycles_per_actuator
    ripples_rad = _SINE_RAD * (np.cos(row + column) + np.cos(row - column))
    spot = (_SINE_RAD / 4) ** 2
    request = Request(_SPECKLE_ELECTRONS / spot, 3 * spot, "satellite spots", instrument.whole_detector, 0.01)
    images = []
    for sign in (1, -1, 0):
        exposure = expose(lab, instrument, instrument.moved(instrument.flat_m, sign * ripples_rad), request)
        light = light_in(exposure, instrument.camera)
        images.append(np.where(light.unusable, np.nan, light.signal / exposure.energy_j))
    centres, peaks = find_spots(np.nan_to_num((images[0] + images[1]) / 2 - images[2]), 4, scale)
    star, distance, turn_rad, distortion = square_of_spots(centres)
    if not (distortion < 0.05 and peaks.min() > peaks.max() / 10):
        raise MeasurementError(
            "ripples on the mirror do not throw four spots in a square about the star. Check that the mirror "
            "moves, and that the star is near the middle of the detector."
        )
    return replace(
        FittedOptics.nominal(nominal, instrument.response.peak_counts_per_joule),
        star_pixel=(float(star[0]), float(star[1])),
        pixels_per_lambda_over_d=distance * pitch / (np.sqrt(2) * cycles_per_actuator),
        rotation_rad=turn_rad,
    )


def _flux_from_probes(lab: Lab, instrument: Instrument) -> Response:
    """An outside model has no pupil to fit. Its probes give the flux scale, if the mirror's gain is right."""
    flat_m, contrast = instrument.flat_m, 1e-5
    surfaces_m = np.array(
        [*pair_of_surfaces(instrument, instrument.controller(flat_m), flat_m, 0, contrast), flat_m]
    )
    request = Request(1e5 / contrast, 10 * contrast, "flux scale")
    plus, minus, flat = (
        instrument.contrast(expose(lab, instrument, each, request))[0] for each in surfaces_m
    )
    fields = instrument.dominant_field(surfaces_m)
    ratio = float(np.mean((plus + minus) / 2 - flat) / intensity(fields[:2] - fields[2]).mean())
    if not ratio > 1e-3:
        raise MeasurementError(
            "there is no light in the hole when the mirror probes it. Check the beam and the mirror."
        )
    return Response(instrument.response.peak_counts_per_joule * ratio)
