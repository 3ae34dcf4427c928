"""The light in the hole as if the image had not moved, and as if each pixel were a point."""

from collections.abc import Sequence

import numpy as np

from labctl.arrays import RealArray
from labctl.bench.devices import Region
from labctl.bench.geometry import openings
from labctl.instrument.calibrated import Instrument
from labctl.instrument.photometry import Exposure, Light, light_in
from labctl.sensing.registration import SmoothImages

#: Pixels to take around the hole, so that its edge is known as well as its middle.
MARGIN_PIXELS = 4
#: A fitted pixel area under this is the noise of the fit, and so is a displacement under this many pixels.
_LEAST_AREA, _LEAST_DISPLACEMENT = 0.15, 0.02


def _pixel_area(instrument: Instrument) -> float:
    optics = instrument.response.optics
    return optics.pixel_area if optics and optics.pixel_area > _LEAST_AREA else 0.0


def margin_pixels(instrument: Instrument, displacement_pixels: tuple[float, float] | RealArray) -> int:
    """What an exposure needs around the hole if it is to be registered."""
    return MARGIN_PIXELS * bool(
        _pixel_area(instrument) or np.linalg.norm(displacement_pixels) > _LEAST_DISPLACEMENT
    )


class RegisteredLight:
    """P exposures whose images lie P × 2 (rows, columns) from the instrument's own."""

    def __init__(
        self, exposures: Sequence[Exposure], instrument: Instrument, displacements: RealArray
    ) -> None:
        self._area = _pixel_area(instrument)
        # Whole pixels are taken up by reading other pixels, and only the rest needs the smooth fit.
        self._whole = np.round(displacements).astype(int)
        self._lights = [light_in(exposure, instrument.camera) for exposure in exposures]
        self._places = [
            tuple((instrument.pixels + whole - exposure.region[:2]).T)
            for exposure, whole in zip(exposures, self._whole, strict=True)
        ]
        self._fits: dict[int, tuple[SmoothImages, int]] = {}
        by_region: dict[Region, list[int]] = {}
        for index, (exposure, displacement) in enumerate(zip(exposures, displacements, strict=True)):
            if margin_pixels(instrument, displacement):
                by_region.setdefault(exposure.region, []).append(index)
        stop = openings(instrument.settings.optics)[2]
        band = (
            (1.05 + instrument.settings.optics.bandwidth / 2)
            * stop.outer_width
            / instrument.detector.pixels_per_lambda_over_d
        )
        for members in by_region.values():
            lights = [self._lights[index] for index in members]
            usable = ~np.any([light.unusable for light in lights], axis=0)
            fit = SmoothImages(np.array([light.signal for light in lights]), usable, band)
            self._fits |= {index: (fit, place) for place, index in enumerate(members)}

    def at(self, displacements: RealArray) -> Light:
        """P × M. These displacements may differ from the first by a fraction of a pixel."""
        rows = []
        for index, (light, places) in enumerate(zip(self._lights, self._places, strict=True)):
            if index in self._fits:
                fit, image = self._fits[index]
                change = fit.correction(image, displacements[index] - self._whole[index], self._area)
                light = light._replace(electrons=light.electrons + change)
            rows.append([part[places] for part in light])
        return Light(*(np.array(column) for column in zip(*rows, strict=True)))
