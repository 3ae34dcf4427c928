"""What a procedure believes about its bench: the camera, the flux scale and the optical model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labctl.arrays import BooleanArray, ComplexArray, IntegerArray, RealArray
from labctl.bench.band import Band, band_label
from labctl.bench.devices import Region
from labctl.bench.layout.geometry import detector_geometry, live_actuators, tied_indices
from labctl.bench.layout.mirrors import given_surfaces, joined_surface
from labctl.bench.limits import project_onto_limits
from labctl.bench.settings import BenchSettings
from labctl.errors import MeasurementError
from labctl.instrument.nominal import command_rad_per_m, commands_rad, propagated_model
from labctl.instrument.photometry import CameraCalibration, Exposure, light_in
from labctl.optics.detector import DetectorGeometry
from labctl.optics.models import Model
from labctl.sensing.control.efc import Controller, usable
from labctl.sensing.fields import intensity
from labctl.sensing.retrieval.fitted_optics import FittedOptics
from labctl.sensing.retrieval.jones_pupil import JonesPupil, with_polarization
from labctl.sensing.retrieval.polarizer_maps import PolarizerMaps, nearest
from labctl.sensing.retrieval.sidebands import at_wavelength

#: From crossed. Every later angle is lower, so the analyzer arrives from one side and backlash repeats.
PARALLEL_DEG = 90.0
_ROUNDING_M = 1e-13


@dataclass(frozen=True)
class Response:
    """How the bench answers the mirror, with the polarizers in one arrangement."""

    #: Counts in the unocculted peak pixel for each joule at the monitor.
    peak_counts_per_joule: float
    #: None where the model is taken as given.
    optics: FittedOptics | None = None
    #: `JonesPupil.series`, where the Jones pupil was measured.
    polarization: ComplexArray | None = None


@dataclass(frozen=True)
class AnalyzerEffect:
    """What the analyzer does to the beam when it is crossed, beyond what it does when parallel."""

    #: (rows, columns): the star's move from parallel to crossed, and for each further degree of the stage.
    star_shift_pixels: tuple[float, float]
    walk_pixels_per_deg: tuple[float, float]
    #: The cosine series of the change in the Lyot plane's phase; None if the images showed no change.
    lyot_change: RealArray | None
    #: The rms of that change where the beam is lit.
    change_rms_rad: float
    #: As in `FittedOptics`.
    field_error: float

    def applied_to(self, parallel: Response) -> Response:
        optics = parallel.optics
        assert optics is not None
        screens = optics.screens.copy()
        screens[2] += 0.0 if self.lyot_change is None else self.lyot_change
        row, column = np.add(optics.star_pixel, self.star_shift_pixels).tolist()
        crossed = replace(optics, star_pixel=(row, column), screens=screens, field_error=self.field_error)
        return replace(parallel, optics=crossed)


@dataclass(frozen=True)
class Instrument:
    settings: BenchSettings
    nominal: Model
    camera: CameraCalibration
    response: Response
    #: The hole: M × 2 (row, column).
    pixels: IntegerArray

    @cached_property
    def model(self) -> Model:
        optics = self.response.optics
        if optics is None:
            return self.nominal
        model = optics.applied_to(replace(propagated_model(self.settings), pixels=self.pixels))
        series = self.response.polarization
        return model if series is None else with_polarization(model, series)

    @property
    def detector(self) -> DetectorGeometry:
        optics = self.response.optics
        if optics is None:
            return detector_geometry(self.settings)
        return DetectorGeometry(optics.star_pixel, optics.pixels_per_lambda_over_d)

    @property
    def frequencies(self) -> RealArray:
        return self.detector.frequencies(self.pixels)

    @property
    def region(self) -> Region:
        return self.around_hole(0)

    def around_hole(self, margin_pixels: int) -> Region:
        first = np.maximum(self.pixels.min(axis=0) - margin_pixels, 0)
        last = np.minimum(self.pixels.max(axis=0) + margin_pixels, np.array(self.settings.camera.shape) - 1)
        return Region(*first.tolist(), *(last - first + 1).tolist())

    def responding(self, response: Response) -> "Instrument":
        """With another response. The hole moves with the star, by whole pixels."""
        if response.optics is None:
            return replace(self, response=response)
        shift = np.subtract(response.optics.star_pixel, self.detector.star_pixel)
        return replace(self, response=response).displaced(shift)

    def displaced(self, shift_pixels: RealArray) -> "Instrument":
        """With the hole's pixels moved by the whole part of (rows, columns)."""
        pixels = self.pixels + np.round(shift_pixels).astype(int)
        if (pixels < 0).any() or (pixels >= self.settings.camera.shape).any():
            raise MeasurementError(
                f"the polarizers move the image by {np.hypot(*shift_pixels):.0f} pixels, which takes the "
                "hole off the detector. Enlarge camera.shape, or move the star or the hole."
            )
        return replace(self, pixels=pixels)

    def in_band(self, band: Band) -> "Instrument":
        """As it should be in other light, with the same pixels. The flux scale is only a guess."""
        if band == self.settings.band:
            return self
        settings, ratio = self.settings.in_band(band), band.centre_m / self.settings.optics.wavelength_m
        optics = self.response.optics and at_wavelength(self.response.optics, ratio)
        # The peak spreads over more pixels as the wavelength grows.
        peak = self.response.peak_counts_per_joule / ratio**2
        series = None if self.response.polarization is None else self.response.polarization / ratio
        return replace(
            self,
            settings=settings,
            nominal=replace(propagated_model(settings), pixels=self.pixels),
            response=Response(peak, optics and replace(optics, peak_counts_per_joule=peak), series),
        )

    @cached_property
    def sidebands(self) -> list[tuple[float, float, "Instrument"]]:
        """The wavelengths that sample the band, but for its centre: each one's ratio to that, and weight."""
        optics = self.settings.optics
        if not optics.bandwidth:
            return []
        # More of Gauss's nodes as the band smears the farthest speckles over more λ/D.
        pairs = 1 + int(optics.bandwidth * optics.aperture.width_m / self.settings.mirror.pitch_m / 2 + 0.4)
        nodes, weights = np.polynomial.legendre.leggauss(2 * pairs + 1)
        ratios = 1 + nodes * optics.bandwidth / 2
        weights = weights / ratios**2 / np.sum(weights / ratios**2)
        return [
            (ratio, weight, self.in_band(Band(ratio * optics.wavelength_m, 0.0)))
            for ratio, weight in np.delete(np.c_[ratios, weights], pairs, axis=0).tolist()
        ]

    def band_excess(self, surface_m: RealArray) -> RealArray:
        """The dominant intensity in the whole band, less that at its centre, by the model."""
        excess = np.zeros((*surface_m.shape[:-2], len(self.pixels)))
        centre = intensity(self.dominant_field(surface_m)) if self.sidebands else excess
        for _, weight, other in self.sidebands:
            excess += weight * (intensity(other.dominant_field(surface_m)) - centre)
        return excess

    @property
    def whole_detector(self) -> Region:
        return Region(0, 0, *self.settings.camera.shape)

    @property
    def flat_m(self) -> RealArray:
        """Of the first mirror, which leaves a second flat."""
        return np.zeros((self.settings.mirror.actuators_across,) * 2)

    @property
    def photons_per_joule(self) -> float:
        return self.response.peak_counts_per_joule * self.camera.electrons_per_count

    def radians(self, surface_m: RealArray) -> RealArray:
        return commands_rad(self.settings, surface_m)

    def moved(self, surface_m: RealArray, change_rad: RealArray) -> RealArray:
        """The surface after a change, rounded to each mirror's step and projected onto its limits.

        A change of the first mirror alone leaves the second as it is.
        """
        surfaces_m, changes_rad = (
            given_surfaces(surface_m, self.settings),
            np.split(change_rad.ravel(), [self.flat_m.size]),
        )
        for index, mirror in enumerate(self.settings.mirrors.values()):
            if changes_rad[index].size:
                change_m = changes_rad[index] / command_rad_per_m(self.settings, mirror)
                wanted_m, step_m = (
                    surfaces_m[index] + change_m.reshape(surfaces_m[index].shape),
                    mirror.least_step_m,
                )
                if step_m is not None:
                    wanted_m = np.round(wanted_m / step_m) * step_m
                surfaces_m[index] = project_onto_limits(wanted_m, mirror)
        return joined_surface(surfaces_m)

    def stopped(self, surface_m: RealArray, change_rad: RealArray) -> BooleanArray:
        """N: the actuators that their mirror's limits keep from making this change."""
        made_rad = self.radians(self.moved(surface_m, change_rad)) - self.radians(surface_m)
        step_m = max(mirror.least_step_m or _ROUNDING_M for mirror in self.settings.mirrors.values())
        return np.asarray(np.abs(made_rad - change_rad) > step_m * abs(command_rad_per_m(self.settings)))

    def dominant_field(self, surface_m: RealArray) -> ComplexArray:
        return self.model.fields(self.radians(surface_m))[0]

    def controller(self, surface_m: RealArray) -> Controller:
        """Of the mirrors that the surface holds."""
        pairs = zip(
            self.model.jacobians(self.radians(surface_m)), self.settings.mirrors.values(), strict=False
        )
        return Controller(
            self.model.basis,
            [usable(each, live_actuators(mirror), tied_indices(mirror)) for each, mirror in pairs],
        )

    def contrast(self, exposure: Exposure) -> tuple[RealArray, RealArray]:
        """In the hole, and its variance. An unusable pixel has the mean contrast and an infinite variance."""
        light = light_in(exposure, self.camera, self.pixels)
        photons = exposure.energy_j * self.photons_per_joule
        signal = np.where(light.unusable, light.signal[~light.unusable].mean(), light.signal)
        variance = np.maximum(light.electrons, 1) + light.variance
        return signal / photons, np.where(light.unusable, np.inf, variance) / photons**2


@dataclass(frozen=True)
class Calibration:
    """What `calibrate` returns, to be handed to the other steps."""

    without_polarizers: Instrument
    #: With both in, and the analyzer parallel.
    with_polarizers: Instrument
    #: The analyzer's stage angle at which the pair is crossed.
    crossed_deg: float
    #: None where it is not known, or where the analyzer does not turn.
    analyzer: AnalyzerEffect | None = None
    #: The stage angle from there at which the light last showed the pair to be crossed.
    zero_deg: float = 0.0
    #: With `wavelengths_m`: each band's own. The first is the main one, which this one also describes.
    bands: tuple["Calibration", ...] = ()
    #: Where one was measured in this band. Both instruments then model it.
    jones: JonesPupil | None = None
    #: What is known of the polarizers' own maps, from the nearest band.
    polarizers: PolarizerMaps | None = None

    @property
    def each_band(self) -> tuple["Calibration", ...]:
        return self.bands or (self,)

    def in_band(self, band: Band) -> "Calibration":
        """As it should be in other light."""
        analyzer = self.analyzer
        if analyzer and analyzer.lyot_change is not None:
            ratio = band.centre_m / self.with_polarizers.settings.optics.wavelength_m
            analyzer = replace(
                analyzer,
                lyot_change=analyzer.lyot_change / ratio,
                change_rms_rad=analyzer.change_rms_rad / ratio,
            )
        return replace(
            self,
            without_polarizers=self.without_polarizers.in_band(band),
            with_polarizers=self.with_polarizers.in_band(band),
            analyzer=analyzer,
        )

    def with_jones(self, pupils: Sequence[JonesPupil]) -> "Calibration":
        """Each band with the pupil that was measured in it, or with none."""
        own_m = self.with_polarizers.settings.optics.wavelength_m
        pupil = next((each for each in pupils if band_label(each.wavelength_m) == band_label(own_m)), None)
        without, within = (
            replace(each, response=replace(each.response, polarization=pupil.series if pupil else None))
            for each in (self.without_polarizers, self.with_polarizers)
        )
        bands = tuple(band.with_jones(pupils) for band in self.bands)
        return replace(self, without_polarizers=without, with_polarizers=within, bands=bands, jones=pupil)

    def with_polarizer_maps(self, maps: Sequence[PolarizerMaps]) -> "Calibration":
        own = nearest(maps, self.with_polarizers.settings.optics.wavelength_m) if maps else None
        return replace(
            self, polarizers=own, bands=tuple(band.with_polarizer_maps(maps) for band in self.bands)
        )

    def using(self, instrument: Instrument, polarizers_in: bool) -> "Calibration":
        if polarizers_in:
            return replace(self, with_polarizers=instrument)
        return replace(self, without_polarizers=instrument)

    @cached_property
    def near_crossed(self) -> Instrument:
        """With both in, and within a few degrees of crossed."""
        parallel = self.with_polarizers
        return parallel.responding(self.analyzer.applied_to(parallel.response)) if self.analyzer else parallel

    def displacement_pixels(self, angle_deg: float) -> tuple[float, float]:
        """(rows, columns) of the image at this stage angle from crossed, from where it is when crossed."""
        if self.analyzer is None:
            return 0.0, 0.0
        if angle_deg == PARALLEL_DEG:
            return -self.analyzer.star_shift_pixels[0], -self.analyzer.star_shift_pixels[1]
        return self.analyzer.walk_pixels_per_deg[0] * angle_deg, self.analyzer.walk_pixels_per_deg[
            1
        ] * angle_deg

    def instrument(self, polarizers_in: bool) -> Instrument:
        return self.with_polarizers if polarizers_in else self.without_polarizers
