"""The fitted optics with their measured Jones pupil: the fields of any command, and their errors."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl.instrument.calibrated import Calibration
from labctl.instrument.nominal import propagated_model
from labctl.optics.detector import DetectorGeometry
from labctl.optics.models import PropagatedModel
from labctl.sensing.fields import intensity
from labctl.sensing.regression.estimate import Estimate
from labctl.sensing.retrieval.fitted_optics import FittedOptics
from labctl.sensing.retrieval.jones_pupil import JonesPupil, screen_of, with_polarization


class CrossLight(NamedTuple):
    """Contrast in M pixels."""

    mean: RealArray
    #: Draws × M of its error.
    errors: RealArray
    #: Of further errors, which have the grain of the image.
    variance: RealArray


@dataclass(frozen=True)
class MeasuredModel:
    optics: FittedOptics
    pupil: JonesPupil

    @classmethod
    def of(cls, calibration: Calibration, polarizers_in: bool = True) -> "MeasuredModel":
        """With the polarizers crossed, or out."""
        optics = (
            calibration.near_crossed if polarizers_in else calibration.without_polarizers
        ).response.optics
        if optics is None or calibration.jones is None:
            raise InputError(
                "this bench has no valid Jones pupil in this band. Run the procedure jones-pupil."
            )
        return cls(optics, calibration.jones)

    def at_pixels(
        self, settings: BenchSettings, pixels: IntegerArray, axes: DetectorGeometry | None = None
    ) -> PropagatedModel:
        """`axes` put the star where other data have theirs."""
        model = self.optics.applied_to(replace(propagated_model(settings), pixels=pixels))
        return with_polarization(replace(model, detector=axes or model.detector), self.pupil.series)

    def _fields(self, model: PropagatedModel, command_rad: RealArray) -> ComplexArray:
        """[1 + draw, out, in, M]: for the measured pupil, and then with each draw of its errors."""
        errors = (0 * self.pupil.series, *self.pupil.draws)
        return model.jones_fields(
            command_rad, (screen_of(each, model.coronagraph.coordinates) for each in errors)
        )

    def _scalar_variance(self, model: PropagatedModel, cross_contrast: float) -> float:
        """What the fitted optics' error adds to a cross field's.

        It is a share of that field, and of the speckles that the mirror cancels, which the pupil also turns.
        """
        speckles = intensity(model.fields(np.zeros(self.optics.gains.size))[0]).mean()
        turned = np.var(self.pupil.terms[0, self.pupil.seen])
        return float(self.optics.field_error**2 * (cross_contrast + turned * speckles))

    def cross_field(self, model: PropagatedModel, command_rad: RealArray) -> Estimate:
        """For light that enters along x. `model` is from `at_pixels`."""
        fields = self._fields(model, command_rad)
        (dominant, cross), errors = fields[0, :, 0], fields[1:, 1, 0] - fields[0, 1, 0]
        variance = intensity(errors).mean(axis=0) + self._scalar_variance(model, intensity(cross).mean())
        sigma = np.sqrt(variance / 2)
        return Estimate(
            cross=cross,
            sigma_re=sigma,
            sigma_im=sigma,
            # None of it is independent from one pixel to the next.
            statistical_sigma_re=0 * sigma,
            statistical_sigma_im=0 * sigma,
            flags=np.zeros(cross.size, int),
            dominant=dominant,
            reduced_chi_square=float("nan"),
            degrees_of_freedom=0,
            model_error=self.optics.field_error,
            angle_errors_deg=np.zeros(0),
            warnings=(),
        ).with_checks(*self.pupil.checks)

    def cross_light(self, model: PropagatedModel, command_rad: RealArray) -> CrossLight:
        """Of an unpolarized star: all that probes do not stir. They sense the mean of Exx and Eyy."""
        (xx, xy), (yx, yy) = np.moveaxis(self._fields(model, command_rad), 0, 2)
        # A mean retardance turns a probe just as it turns the hole's field.
        mean_xx, mean_yy = (self.pupil.matrices[axis, axis, self.pupil.seen].mean() for axis in range(2))
        light = (intensity(yx) + intensity(xy)) / 2 + intensity(xx - yy * mean_xx / mean_yy) / 4
        # The errors' own intensity is as likely to be missing as to be added.
        errors = light[1:] - light[1:].mean(axis=0)
        return CrossLight(light[0], errors, light[0] * self._scalar_variance(model, light[0].mean()))
