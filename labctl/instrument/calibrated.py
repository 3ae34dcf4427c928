"""What a procedure believes about its bench: the camera, the flux scale and the optical model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray
from labctl.bench.devices import Region
from labctl.bench.geometry import detector_geometry, live_actuators
from labctl.bench.limits import project_onto_limits
from labctl.bench.settings import BenchSettings
from labctl.instrument.nominal import propagated_model
from labctl.instrument.photometry import CameraCalibration, Exposure, light_in
from labctl.optics.detector import DetectorGeometry
from labctl.optics.mirror import radians_per_metre
from labctl.optics.models import Model
from labctl.sensing.control.efc import Controller
from labctl.sensing.retrieval.fitted_optics import FittedOptics


@dataclass(frozen=True)
class Response:
    """How the bench answers the mirror, with the polarizers in one arrangement."""

    #: Counts in the unocculted peak pixel for each joule at the monitor.
    peak_counts_per_joule: float
    #: None where the model is taken as given.
    optics: FittedOptics | None = None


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
        return optics.applied_to(replace(propagated_model(self.settings), pixels=self.pixels))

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
        first, last = self.pixels.min(axis=0), self.pixels.max(axis=0)
        return Region(*first.tolist(), *(last - first + 1).tolist())

    @property
    def whole_detector(self) -> Region:
        return Region(0, 0, *self.settings.camera.shape)

    @property
    def flat_m(self) -> RealArray:
        return np.zeros((self.settings.mirror.actuators_across,) * 2)

    @property
    def photons_per_joule(self) -> float:
        return self.response.peak_counts_per_joule * self.camera.electrons_per_count

    def radians(self, surface_m: RealArray) -> RealArray:
        """Commands [..., N] from surfaces [..., y, x]."""
        commands_m = surface_m.reshape(*surface_m.shape[:-2], -1)
        return commands_m * radians_per_metre(self.settings.optics.wavelength_m)

    def moved(self, surface_m: RealArray, change_rad: RealArray) -> RealArray:
        """The surface after a change, projected onto the mirror's limits."""
        change_m = change_rad.reshape(surface_m.shape) / radians_per_metre(self.settings.optics.wavelength_m)
        return project_onto_limits(surface_m + change_m, self.settings.mirror)

    def dominant_field(self, surface_m: RealArray) -> ComplexArray:
        return self.model.fields(self.radians(surface_m))[0]

    def controller(self, surface_m: RealArray) -> Controller:
        mirror = self.settings.mirror
        tied = [
            [row * mirror.actuators_across + column for row, column in group]
            for group in mirror.tied_actuators
        ]
        return Controller(
            self.model.basis, self.model.jacobian(self.radians(surface_m)), live_actuators(mirror), tied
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

    def instrument(self, polarizers_in: bool) -> Instrument:
        return self.with_polarizers if polarizers_in else self.without_polarizers
