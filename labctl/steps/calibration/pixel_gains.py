"""The pixels' gains: those of `camera.flat_field`, times whatever speckles show to be left."""

from dataclasses import replace

import numpy as np

from labctl.bench.file.device_sections import CameraSettings
from labctl.engine import Lab, step
from labctl.errors import InputError
from labctl.files.stored_array import shape_text
from labctl.instrument.calibrated import Instrument
from labctl.instrument.maps import read_map
from labctl.sensing.photometry.pixel_gains import PixelGains, fit_pixel_gains
from labctl.steps.calibration.against_model import against_model, modelled_region
from labctl.steps.calibration.patterns import expose_pattern

_FIRST_LOOK, _PATTERNS, _PATTERN_RAD = 6, 20, 0.6
#: Stored gains hold until what is left of the scatter is this many times their error, and matters.
_ERRORS_LEFT, _HARMLESS_SCATTER = 2.0, 0.003


def stated_gains(camera: CameraSettings) -> PixelGains | None:
    """From `camera.flat_field`, in any unit. A pixel that has no value there has a gain of 0."""
    if camera.flat_field is None:
        return None
    gains = np.nan_to_num(read_map(camera.flat_field, allows_gaps=True), posinf=0.0, neginf=0.0)
    if gains.shape != camera.shape:
        raise InputError(
            f"{camera.flat_field}: is {shape_text(gains.shape)}, and camera.shape is "
            f"{shape_text(camera.shape)}. A flat field must be cropped and turned as the frames are."
        )
    if not np.mean(gains > 0) > 0.5:
        raise InputError(f"{camera.flat_field}: half of its pixels have no response. Check the file.")
    gains = (gains / np.median(gains[gains > 0])).astype(np.float32)
    return PixelGains(gains, np.zeros_like(gains))


def with_gains(instrument: Instrument, gains: PixelGains | None) -> Instrument:
    return replace(instrument, camera=instrument.camera.with_gains(gains)) if gains else instrument


@step
def calibrate_pixel_gains(lab: Lab, instrument: Instrument) -> PixelGains:
    """`instrument` has fitted optics. Where their speckles do not reach, the error is the whole scatter."""
    found, scatter = _what_is_left(lab, instrument, _FIRST_LOOK)
    if scatter:
        found, scatter = _what_is_left(lab, instrument, _PATTERNS)
    if scatter and instrument.camera.pixel_gains:
        lab.log(f"With camera.flat_field applied, the pixels' gains still scatter by {100 * scatter:.2g} %.")
    shape, stated = lab.settings.camera.shape, instrument.camera.pixel_gains
    gains = stated.gains.copy() if stated else np.ones(shape, np.float32)
    errors, region = np.full(shape, scatter, np.float32), modelled_region(instrument)
    gains[region.slices] *= found.gains
    errors[region.slices] = found.errors
    return PixelGains(gains, errors)


@step
def confirm_pixel_gains(lab: Lab, instrument: Instrument, known: PixelGains) -> PixelGains | str:
    """The stored gains, or why they no longer hold."""
    _, scatter = _what_is_left(lab, with_gains(instrument, known), _FIRST_LOOK, first_seed=600)
    error = float(np.median(known.errors[modelled_region(instrument).slices]))
    if scatter > max(_ERRORS_LEFT * error, _HARMLESS_SCATTER):
        return f"the pixels' gains have changed by {100 * scatter:.2g} %"
    return known


def _what_is_left(
    lab: Lab, instrument: Instrument, count: int, first_seed: int = 500
) -> tuple[PixelGains, float]:
    exposures = []
    for done in range(count):
        lab.progress("Measuring the pixels' gains", done, count)
        exposures.append(expose_pattern(lab, instrument, first_seed + done, _PATTERN_RAD, "pixel gains"))
    lab.progress("Measuring the pixels' gains", count, count)
    return fit_pixel_gains(
        *against_model(instrument, exposures), instrument.detector.pixels_per_lambda_over_d
    )
