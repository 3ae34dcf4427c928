"""The fitted optics with their measured Jones pupil: the fields of any command, and their errors."""

from dataclasses import dataclass, replace

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl.instrument.calibrated import Calibration
from labctl.instrument.nominal import command_rad_per_m, propagated_model
from labctl.optics.detector import DetectorGeometry
from labctl.optics.models import PropagatedModel
from labctl.sensing.fields import intensity
from labctl.sensing.regression.estimate import Estimate
from labctl.sensing.retrieval.fitted_optics import FittedOptics
from labctl.sensing.retrieval.jones_pupil import JonesPupil, screen_of, with_polarization


@dataclass(frozen=True)
class MeasuredModel:
    optics: FittedOptics
    pupil: JonesPupil

    @classmethod
    def of(cls, calibration: Calibration, polarizers_in: bool = True) -> "MeasuredModel":
        """With the polarizers crossed, or out."""
        optics = (calibration.near_crossed if polarizers_in else calibration.without_polarizers).response.optics
        if optics is None or calibration.jones is None:
            raise InputError("this bench has no valid Jones pupil in this band. Run the procedure jones-pupil.")
        return cls(optics, calibration.jones)

    def at_pixels(
        self, settings: BenchSettings, pixels: IntegerArray, axes: DetectorGeometry | None = None
    ) -> PropagatedModel:
        """`axes` put the star where other data have theirs."""
        model = self.optics.applied_to(replace(propagated_model(settings), pixels=pixels))
        return with_polarization(replace(model, detector=axes or model.detector), self.pupil.series)

    def fields(
        self, settings: BenchSettings, pixels: IntegerArray, surface_m: RealArray, axes: DetectorGeometry | None = None
    ) -> tuple[ComplexArray, ComplexArray]:
        """[out, in, M], and draws of what the Jones pupil's errors add to that."""
        model = self.at_pixels(settings, pixels, axes)
        screens = (screen_of(each, model.coronagraph.coordinates) for each in (0 * self.pupil.series, *self.pupil.draws))
        fields = model.jones_fields(surface_m.ravel() * command_rad_per_m(settings), screens)
        return fields[0], fields[1:] - fields[0]

    def cross_field(
        self, settings: BenchSettings, pixels: IntegerArray, surface_m: RealArray, axes: DetectorGeometry | None = None
    ) -> Estimate:
        """For light that enters along x. The error bars hold the pupil's error, and the scalar optics'."""
        fields, errors = self.fields(settings, pixels, surface_m, axes)
        variance = intensity(errors[:, 1, 0]).mean(axis=0) + self.optics.field_error**2 * intensity(fields[1, 0]).mean()
        sigma = np.sqrt(variance / 2)
        return Estimate(
            cross=fields[1, 0],
            sigma_re=sigma,
            sigma_im=sigma,
            # None of it is independent from one pixel to the next.
            statistical_sigma_re=0 * sigma,
            statistical_sigma_im=0 * sigma,
            flags=np.zeros(len(pixels), int),
            dominant=fields[0, 0],
            reduced_chi_square=float("nan"),
            degrees_of_freedom=0,
            model_error=self.optics.field_error,
            angle_errors_deg=np.zeros(0),
            warnings=(),
        )
