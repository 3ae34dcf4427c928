"""Reading the flux from the starlight, with the polarizers parallel.

Near crossed, less light looks just like a smaller angle. Whatever the monitor misses would scale the result.
"""

from typing import NamedTuple

import numpy as np

from labctl.arrays import RealArray
from labctl.engine import Lab, step
from labctl.instrument.calibrated import PARALLEL_DEG, Calibration
from labctl.sensing.photometry.flux import FluxReading
from labctl.steps.calibration.against_model import against_model, modelled_region
from labctl.steps.calibration.patterns import random_pattern
from labctl.steps.exposing import Request, expose, shape_mirrors
from labctl.steps.turning import turn_from_crossed

#: Enough to outshine the bench's own speckles. It has both signs, so that the mirror's creep cancels, and
#: leaves out the hole's surface, to which a creeping mirror has given more than calibration saw.
_PATTERN_RAD = 0.3
_SPECKLE_ELECTRONS = 5e3
#: With less light than this, the beam is blocked or the stage has stuck, which the cycles will show.
_LEAST_RATIO = 0.1


class Excursion(NamedTuple):
    #: Empty if the light could not be read.
    readings: tuple[FluxReading, ...]
    #: How long the bench was away from crossed, pauses apart.
    duration_s: float


@step
def read_flux(lab: Lab, calibration: Calibration, hole_m: RealArray) -> Excursion:
    """Speckles over the whole image, against the fitted optics. The pair is left crossed."""
    instrument = calibration.with_polarizers
    turn_from_crossed(lab, calibration.crossed_deg, PARALLEL_DEG)
    pattern_rad = instrument.radians(random_pattern(instrument, 700, _PATTERN_RAD))
    speckle = _PATTERN_RAD**2 / 3 / pattern_rad.size
    request = Request(
        _SPECKLE_ELECTRONS / speckle, 20 * speckle, "flux", modelled_region(instrument), 0.01, min_frames=2
    )
    exposures = [
        expose(lab, instrument, instrument.moved(instrument.flat_m, sign * pattern_rad), request)
        for sign in (1, -1)
    ]
    shape_mirrors(lab, hole_m)
    turning_from_s = lab.clock.now_s()
    turn_from_crossed(lab, calibration.crossed_deg, calibration.zero_deg)
    duration_s = 2 * (lab.clock.now_s() - turning_from_s) + sum(each.exposure_s for each in exposures)
    seen, modelled = against_model(instrument, exposures)
    # The brightest speckles lie at the mask's edge, where the model is worst and jitter shows most.
    weights = 1 / (modelled + np.median(modelled))
    ratio = float(np.sum(weights * seen) / np.sum(weights * modelled))
    reading = FluxReading(exposures[1].started_s, ratio)
    return Excursion((reading,) if ratio > _LEAST_RATIO else (), duration_s)
