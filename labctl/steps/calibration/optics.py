"""The star, the plate scale, the mirror's geometry and gains, the flux scale and the aberrations."""

import math
from dataclasses import replace

import numpy as np

from labctl.engine import Lab, step
from labctl.errors import MeasurementError
from labctl.instrument.calibrated import Instrument, Response
from labctl.instrument.nominal import propagated_model
from labctl.optics.models import PropagatedModel
from labctl.sensing.fields import intensity
from labctl.sensing.retrieval.alignment import (
    find_orientation,
    with_matched_flux,
)
from labctl.sensing.retrieval.fitted_optics import FittedOptics
from labctl.sensing.retrieval.image_model import ImageStack
from labctl.sensing.retrieval.optics_fit import field_error, fit_optics, fit_star
from labctl.steps.calibration.patterns import (
    HELD_OUT,
    MODEL_FLOOR,
    expose_pattern,
    expose_strong_pattern,
    from_satellites,
    image_stack,
    sampled_lines,
)
from labctl.steps.calibration.second_mirror import (
    expose_both_mirrors,
    expose_for_second_mirror,
    has_opposite_sign,
    with_second_mirror,
)
from labctl.steps.exposing import Request, expose
from labctl.steps.hole.pairwise_probing import pair_of_surfaces

#: Rms of each random pattern. Large ones show the mirror's nonlinearity, which tells its gain from the flux.
_PATTERNS_RAD = (0.6,) * 4 + (0.0, 0.1, 0.3, 1.0) + (0.6, 0.3, 1.0, 0.6) * 2 + (0.6, 0.6)
_FIRST_LOOK = 4
#: Strong patterns take the place of these, once the mirror is known well enough for a fit to follow them.
#: They fix the flux scale, which is the scale of every result.
_STRONG = range(12, 16)
#: The right orientation correlates this many times better than wrong ones do, at the least.
_ORIENTATION_SIGMAS = 3.0
#: Held-out errors beyond these earn a warning, and stop the run.
_POOR_FIT, FAILED_FIT = 0.05, 0.3
#: A stored flux scale that is off by more than this is taken again.
_FLUX_DRIFT = 0.01
#: And so are stored optics whose star has moved by more than this many λ/D.
_POINTING_DRIFT = 0.1


@step
def calibrate_optics(lab: Lab, instrument: Instrument) -> Response:
    """Image patterns on the mirror and fit the model to them, starting from any earlier fit."""
    if lab.settings.model is not None:
        return _flux_from_probes(lab, instrument)
    nominal = propagated_model(lab.settings)
    start = instrument.response.optics
    optics = from_satellites(lab, instrument, nominal)
    # A wedge in a polarizer moves the star.
    optics = replace(start, star_pixel=optics.star_pixel) if start else optics
    exposures = []
    for number, rms_rad in enumerate(_PATTERNS_RAD):
        lab.progress("Imaging mirror patterns", number, len(_PATTERNS_RAD))
        seed = number + 100 * bool(start)
        exposures.append(
            expose_strong_pattern(lab, instrument, seed)
            if start and number in _STRONG
            else expose_pattern(lab, instrument, seed, rms_rad, "pattern")
        )
    on_both = expose_for_second_mirror(lab, instrument, bool(start)) if nominal.second else []
    lab.progress("Imaging mirror patterns", len(exposures), len(exposures))

    lines = sampled_lines(instrument, nominal, optics)

    def fitted(rough: FittedOptics) -> FittedOptics:
        found = _fitted(lab, nominal, rough, image_stack(instrument, exposures, *lines), bool(start))
        if on_both:
            found = with_second_mirror(nominal, found, image_stack(instrument, on_both, *lines))
        return found

    found = fitted(optics)
    if found.second and has_opposite_sign(lab.settings, found.second):
        found = fitted(replace(optics, gains=-optics.gains))
    if found.second:
        _judge(lab, "second_mirror", found.second.field_error)
    return Response(found.peak_counts_per_joule, found)


def _fitted(
    lab: Lab, nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack, is_aligned: bool
) -> FittedOptics:
    numbers = np.arange(len(stack.doses))
    first_look = stack.select(numbers[:_FIRST_LOOK])
    if not is_aligned:
        optics, best, by_chance = find_orientation(nominal, optics, first_look)
        if best < _ORIENTATION_SIGMAS * by_chance:
            raise MeasurementError(
                f"no orientation of the mirror explains the images: the best correlates by {best:.2f}, and "
                f"wrong ones by {by_chance:.2f}. Check mirror.pitch_m, the actuator map, and that the "
                "mirror is centred."
            )
    optics = fit_optics(
        nominal,
        with_matched_flux(nominal, optics, first_look),
        stack.select(numbers[:-HELD_OUT]),
        lambda done, total: lab.progress("Fitting the optics", done, total),
        is_aligned=is_aligned,
    )
    error = field_error(nominal, optics, stack.select(numbers[-HELD_OUT:]))
    _judge(lab, "mirror", error)
    return replace(optics, field_error=error, is_refined=False)


def _judge(lab: Lab, role: str, error: float) -> None:
    images = "images" if role == "mirror" else "images of both mirrors"
    verdict = f"the fitted optics predict {images} kept out of the fit only to {100 * error:.2g} % in field"
    if not error < FAILED_FIT:
        raise MeasurementError(f"{verdict}. Check the `optics` and `{role}` sections against the bench.")
    if error > _POOR_FIT:
        lab.warn(f"The data contradict the model: {verdict}.")


@step
def confirm_optics(lab: Lab, instrument: Instrument) -> Response | None:
    """The instrument's stored response with the star where it now is, if it still predicts fresh images.

    A mirror that has crept by a tenth of an actuator turns the answer by a few per cent, and nothing in the
    measurement itself would show it.
    """
    optics = instrument.response.optics
    if optics is None:
        ratio = (
            _flux_from_probes(lab, instrument).peak_counts_per_joule
            / instrument.response.peak_counts_per_joule
        )
        return instrument.response if abs(ratio - 1) < _FLUX_DRIFT else None
    nominal = propagated_model(lab.settings)
    exposures = [
        expose_pattern(lab, instrument, 200 + number, 0.6, "pattern check") for number in range(HELD_OUT)
    ]
    rows, columns = sampled_lines(instrument, nominal, optics)
    stack = image_stack(instrument, exposures, rows, columns)
    star_pixel = fit_star(nominal, optics, stack).star_pixel
    has_moved = math.dist(star_pixel, optics.star_pixel) > _POINTING_DRIFT * optics.pixels_per_lambda_over_d
    optics = replace(optics, star_pixel=star_pixel)
    if has_moved or not field_error(nominal, optics, stack) < 1.5 * optics.field_error + MODEL_FLOOR:
        return None
    if optics.second:
        stack = image_stack(instrument, [expose_both_mirrors(lab, instrument, 200)], rows, columns)
        if not field_error(nominal, optics, stack) < 1.5 * optics.second.field_error + MODEL_FLOOR:
            return None
    return replace(instrument.response, optics=optics)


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
