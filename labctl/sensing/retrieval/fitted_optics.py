"""What calibration learns of the optics, and the model that follows from it."""

from dataclasses import dataclass, replace

import numpy as np

from labctl.arrays import RealArray
from labctl.optics.detector import DetectorGeometry
from labctl.optics.models import PropagatedModel

#: The screens hold frequencies up to this many times the mirror's highest.
_SCREEN_BANDWIDTH = 2.2


@dataclass(frozen=True)
class FittedOptics:
    orientation: str
    #: (y, x) of the mirror's centre in the beam.
    shift_pitches: tuple[float, float]
    rotation_rad: float
    #: N: each actuator's response, relative to nominal.
    gains: RealArray
    star_pixel: tuple[float, float]
    pixels_per_lambda_over_d: float
    #: Counts in the unocculted peak pixel for each joule at the monitor.
    peak_counts_per_joule: float
    #: 3 × modes × modes: cosine series of the pupil's phase and amplitude, and of the Lyot plane's phase.
    screens: RealArray
    #: Relative rms error of the field on frames kept out of the fit, beyond their noise.
    field_error: float
    #: Whether it has also been held against the frames of a dark hole.
    is_refined: bool = False

    @classmethod
    def nominal(cls, model: PropagatedModel, peak_counts_per_joule: float) -> "FittedOptics":
        mirror, samples = model.mirror, model.coronagraph.coordinates
        modes = min(samples.size, round(_SCREEN_BANDWIDTH * np.ptp(samples) / mirror.pitch))
        return cls(
            mirror.orientation,
            mirror.shift_pitches,
            mirror.rotation_rad,
            model.actuation.gains,
            model.detector.star_pixel,
            model.detector.pixels_per_lambda_over_d,
            peak_counts_per_joule,
            np.zeros((3, modes, modes)),
            field_error=0.3,
        )

    def screen_maps(self, samples: int) -> RealArray:
        basis = cosine_basis(samples, self.screens.shape[-1])
        return np.asarray(basis @ self.screens @ basis.T)

    def without_screens(self, nominal: PropagatedModel) -> PropagatedModel:
        return replace(
            nominal,
            mirror=replace(
                nominal.mirror,
                orientation=self.orientation,
                shift_pitches=self.shift_pitches,
                rotation_rad=self.rotation_rad,
            ),
            detector=DetectorGeometry(self.star_pixel, self.pixels_per_lambda_over_d),
            actuation=replace(nominal.actuation, gains=self.gains),
        )

    def applied_to(self, nominal: PropagatedModel) -> PropagatedModel:
        phase, amplitude, lyot_phase = self.screen_maps(nominal.coronagraph.coordinates.size)
        return self.without_screens(nominal).with_screens(
            (1 + amplitude) * np.exp(1j * phase), np.exp(1j * lyot_phase)
        )


def cosine_basis(samples: int, modes: int) -> RealArray:
    """samples × modes, orthonormal."""
    basis = np.cos(np.pi * np.outer(np.arange(samples) + 0.5, np.arange(modes)) / samples)
    return np.asarray(basis / np.linalg.norm(basis, axis=0))
