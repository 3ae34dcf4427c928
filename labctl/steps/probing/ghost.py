"""Looking for the analyzer's ghost, and for the cross light that it copies into the hole."""

import math
from dataclasses import replace

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.engine import Lab, step
from labctl.instrument.calibrated import PARALLEL_DEG, Calibration, Instrument, Response
from labctl.instrument.photometry import light_in
from labctl.sensing.fields import intensity
from labctl.sensing.photometry.ghost import Ghost, amplitude_ripples, cross_intensity, find_ghost, ghost_light
from labctl.steps.calibration.against_model import against_model, modelled_fields, modelled_region
from labctl.steps.calibration.patterns import expose_pattern
from labctl.steps.exposing import Request, expose
from labctl.steps.probing.analyzer_stop import CROSS_GUESS
from labctl.steps.probing.near_crossed import LOOK_S, Station
from labctl.steps.turning import turn_from_crossed

#: A pattern has a speckle for each actuator. This many, in all, show a ghost of about 1e-5.
_SPECKLES, _MOST_PATTERNS, _PATTERN_RAD = 8000, 24, 0.6
#: Either side of crossed, so that the cross field's interference cancels.
_ANGLE_DEG = 4.0
_CROSS_ELECTRONS = 1e3


def _opened(calibration: Calibration, angle_deg: float) -> Instrument:
    """With the star's place and the flux that it has this far from crossed."""
    crossed = calibration.near_crossed
    assert crossed.response.optics
    row, column = np.add(crossed.detector.star_pixel, calibration.displacement_pixels(angle_deg)).tolist()
    peak = crossed.response.peak_counts_per_joule * float(np.sin(np.radians(angle_deg))) ** 2
    optics = replace(crossed.response.optics, star_pixel=(row, column), peak_counts_per_joule=peak)
    return replace(crossed, response=Response(peak, optics))


@step
def look_for_ghost(lab: Lab, calibration: Calibration) -> Ghost | None:
    """Image the same patterns with the pair parallel and nearly crossed. It needs `calibration.analyzer`."""
    views = {PARALLEL_DEG: calibration.with_polarizers} | {
        angle_deg: _opened(calibration, angle_deg) for angle_deg in (_ANGLE_DEG, -_ANGLE_DEG)
    }
    reach = min(min(modelled_region(each)[2:]) for each in views.values()) // 2
    count = min(math.ceil(_SPECKLES / calibration.near_crossed.flat_m.size), _MOST_PATTERNS)

    def ripples(angle_deg: float, instrument: Instrument) -> ComplexArray:
        turn_from_crossed(lab, calibration.crossed_deg, angle_deg)
        exposures = [
            expose_pattern(lab, instrument, 800 + number, _PATTERN_RAD, "ghost") for number in range(count)
        ]
        fields = modelled_fields(instrument, np.array([each.surface_m for each in exposures]))
        return amplitude_ripples(*against_model(instrument, exposures), fields, reach)

    parallel, plus, minus = (ripples(*view) for view in views.items())
    scale = calibration.near_crossed.detector.pixels_per_lambda_over_d
    ghost = find_ghost((plus + minus) / 2 - parallel, scale)
    if ghost:
        distance = np.hypot(*ghost.offset_pixels) / scale
        lab.log(f"The analyzer has a ghost of {ghost.intensity:.1e}, {distance:.1f} λ/D away.")
    return ghost


@step
def weigh_ghost(lab: Lab, station: Station, ghost: Ghost, hole_m: RealArray) -> RealArray:
    """M: the mean square of the cross field that it brings to each pixel of the hole."""
    instrument, calibration = station.instrument, station.calibration
    turn_from_crossed(lab, calibration.crossed_deg, calibration.zero_deg)
    photons = min(_CROSS_ELECTRONS / CROSS_GUESS, LOOK_S * station.photons_per_s)
    region, scale = modelled_region(instrument), instrument.detector.pixels_per_lambda_over_d
    exposure = expose(
        lab, instrument, hole_m, Request(photons, 30 * CROSS_GUESS, "ghost", region, 0.002, min_frames=2)
    )
    light = light_in(exposure, instrument.camera)
    crossed = np.where(instrument.camera.bad[region.slices], 0.0, light.signal)
    crossed /= exposure.energy_j * instrument.photons_per_joule
    cross = cross_intensity(crossed, intensity(modelled_fields(instrument, hole_m)), ~light.unusable, scale)
    return ghost_light(ghost, cross, instrument.pixels - region[:2], scale)
