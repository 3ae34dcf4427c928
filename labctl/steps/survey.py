"""Images of the whole detector, for the report."""

from dataclasses import dataclass

import numpy as np

from labctl.arrays import RealArray
from labctl.engine import Lab, step
from labctl.instrument.calibrated import Instrument
from labctl.instrument.photometry import light_in
from labctl.steps.exposing import FILL, Request, expose

#: The contrast that fills the camera's range in each of the exposures that make up an image.
_FULL_SCALES = (1e-2, 1e-5, 1e-8)


@dataclass(frozen=True)
class Survey:
    #: Over the whole detector; NaN where no exposure could measure it.
    contrast: RealArray
    star_pixel: tuple[float, float]
    pixels_per_lambda_over_d: float


@step
def keep_image(
    lab: Lab, instrument: Instrument, name: str, surface_m: RealArray, photons: float = 1e13
) -> None:
    """Keep a `Survey`, each pixel from the longest exposure that does not saturate it."""
    camera = instrument.camera
    full_well = FILL * camera.saturation_counts(lab.settings.camera) * camera.electrons_per_count
    contrast = np.full(lab.settings.camera.shape, np.nan, np.float32)
    for wanted in sorted({min(full_well / scale, photons) for scale in _FULL_SCALES} | {photons}):
        request = Request(
            wanted, 0.0, name.replace("_", " "), instrument.whole_detector, may_saturate=1.0, is_steady=False
        )
        exposure = expose(lab, instrument, surface_m, request)
        light = light_in(exposure, instrument.camera)
        np.copyto(
            contrast, light.signal / (exposure.energy_j * instrument.photons_per_joule), where=~light.unusable
        )
    detector = instrument.detector
    lab.keep(name, Survey(contrast, detector.star_pixel, detector.pixels_per_lambda_over_d))
