"""The light in the hole as if the image had not moved, and as if each pixel were a point."""

from collections.abc import Callable, Sequence

import numpy as np

from labctl.arrays import IntegerArray, RealArray
from labctl.bench.devices import Region
from labctl.bench.layout.geometry import openings
from labctl.bench.settings import BenchSettings
from labctl.instrument.calibrated import Instrument
from labctl.instrument.photometry import Exposure, Light, light_in
from labctl.sensing.registration import SmoothImages
from labctl.sensing.regression.folding import solve_linear, true_angles_rad
from labctl.sensing.regression.measurement import Measurement
from labctl.sensing.regression.stops import Pairs

#: Pixels to take around the hole, so that its edge is known as well as its middle.
MARGIN_PIXELS = 4
#: A fitted pixel area under this is the noise of the fit, and so is a displacement under this many pixels.
_LEAST_AREA, _LEAST_DISPLACEMENT = 0.15, 0.02


def _pixel_area(instrument: Instrument) -> float:
    optics = instrument.response.optics
    return optics.pixel_area if optics and optics.pixel_area > _LEAST_AREA else 0.0


def _needs_fit(pixel_area: float, displacement_pixels: tuple[float, float] | RealArray) -> bool:
    return bool(pixel_area or np.linalg.norm(displacement_pixels) > _LEAST_DISPLACEMENT)


def margin_pixels(instrument: Instrument, displacement_pixels: tuple[float, float] | RealArray) -> int:
    """What an exposure needs around the hole if it is to be registered."""
    return MARGIN_PIXELS * _needs_fit(_pixel_area(instrument), displacement_pixels)


def finest_detail(settings: BenchSettings, pixels_per_lambda_over_d: float) -> float:
    """In cycles for each pixel: what the Lyot stop lets through, with a little to spare."""
    stop = openings(settings.optics)[2]
    return (1.05 + settings.optics.bandwidth / 2) * stop.outer_width / pixels_per_lambda_over_d


class RegisteredLight:
    """The light of P regions, whose images lie P × 2 (rows, columns) from the hole's `pixels`."""

    def __init__(
        self,
        lights: Sequence[Light],
        regions: Sequence[Region],
        displacements: RealArray,
        *,
        pixels: IntegerArray,
        pixel_area: float,
        cycles_per_pixel: float,
    ) -> None:
        self._lights, self._displacements, self._area = lights, displacements, pixel_area
        # Whole pixels are taken up by reading other pixels, and only the rest needs the smooth fit.
        self._whole = np.round(displacements).astype(int)
        self._places = [
            tuple((pixels + whole - region[:2]).T) for region, whole in zip(regions, self._whole, strict=True)
        ]
        self._fits: dict[int, tuple[SmoothImages, int]] = {}
        by_region: dict[Region, list[int]] = {}
        for index, (region, displacement) in enumerate(zip(regions, displacements, strict=True)):
            if _needs_fit(pixel_area, displacement):
                by_region.setdefault(region, []).append(index)
        for members in by_region.values():
            usable = ~np.any([lights[index].unusable for index in members], axis=0)
            fit = SmoothImages(
                np.array([lights[index].signal for index in members]), usable, cycles_per_pixel
            )
            self._fits |= {index: (fit, place) for place, index in enumerate(members)}

    @classmethod
    def of(
        cls, exposures: Sequence[Exposure], instrument: Instrument, displacements: RealArray
    ) -> "RegisteredLight":
        return cls(
            [light_in(exposure, instrument.camera) for exposure in exposures],
            [exposure.region for exposure in exposures],
            displacements,
            pixels=instrument.pixels,
            pixel_area=_pixel_area(instrument),
            cycles_per_pixel=finest_detail(instrument.settings, instrument.detector.pixels_per_lambda_over_d),
        )

    def measured(self, measurement_of: Callable[[Light], Measurement]) -> Measurement:
        """The image follows the analyzer's true angle, which the probes show better than the stage does."""
        measurement = measurement_of(self._at(self._displacements))
        if not self._displacements.any() or not (pairs := Pairs(measurement)).offset_stops.size:
            return measurement
        true_rad, given_rad = true_angles_rad(pairs, solve_linear(pairs).stops), pairs.angle_rad
        stretch = np.divide(true_rad, given_rad, out=np.ones(given_rad.size), where=given_rad != 0)
        return measurement_of(self._at(self._displacements * stretch[:, None]))

    def _at(self, displacements: RealArray) -> Light:
        """P × M. These displacements may differ from the first by a fraction of a pixel."""
        rows = []
        for index, (light, places) in enumerate(zip(self._lights, self._places, strict=True)):
            if index in self._fits:
                fit, image = self._fits[index]
                change = fit.correction(image, displacements[index] - self._whole[index], self._area)
                light = light._replace(electrons=light.electrons + change)
            rows.append([part[places] for part in light])
        return Light(*(np.array(column) for column in zip(*rows, strict=True)))
