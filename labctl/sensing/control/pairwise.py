"""The dominant field from pairs of opposite probes, as a Kalman filter in each pixel."""

from dataclasses import dataclass

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.sensing.fields import intensity

#: Successive probes sit this far from the mirror's centre, in beam widths, so that they meet other faults.
_PROBE_RADIUS = 0.15
#: The relative error to expect of a probe's modelled field.
_PROBE_ERROR = 0.02


@dataclass(frozen=True)
class FieldBelief:
    """An estimate of the field in M pixels, and its M × 2 × 2 covariance."""

    field: ComplexArray
    covariance: RealArray

    @classmethod
    def around(cls, field: ComplexArray, mean_square_error: float) -> "FieldBelief":
        return cls(field, np.tile(np.eye(2) * mean_square_error / 2, (field.size, 1, 1)))

    def moved(self, change: ComplexArray) -> "FieldBelief":
        """After a mirror move that the model says changes the field by `change`."""
        return FieldBelief(self.field + change, self.covariance)

    def widened(self, mean_square_error: float) -> "FieldBelief":
        """With the process noise that the moves since the last probes turn out to have added."""
        return FieldBelief(self.field, self.covariance + np.eye(2) * mean_square_error / 2)

    def updated(self, probes: ComplexArray, images: RealArray, variances: RealArray) -> "FieldBelief":
        """After one pair. Each argument is 2 × M; an infinite variance marks a pixel that says nothing."""
        # The probes' own intensities do not quite cancel, because the mirror is not linear.
        difference = images[0] - images[1] - intensity(probes[0]) + intensity(probes[1])
        swing = 2 * (probes[0] - probes[1])
        row = np.stack([swing.real, swing.imag], axis=-1)
        noise = variances.sum(axis=0) + (_PROBE_ERROR * difference) ** 2
        spread = np.einsum("mij,mj->mi", self.covariance, row)
        gain = spread / (np.sum(row * spread, axis=1) + noise + 1e-300)[:, None]
        surprise = difference - (self.field * swing.conj()).real
        return FieldBelief(
            self.field + (gain[:, 0] + 1j * gain[:, 1]) * surprise,
            self.covariance - gain[:, :, None] * spread[:, None, :],
        )


def is_one_sided(frequencies: RealArray, beyond_lambda_over_d: float = 0.0) -> bool:
    """Whether no pixel lies more than so far beyond the line through the star."""
    middle = frequencies.mean(axis=0)
    return bool((frequencies @ middle > 1e-6 - beyond_lambda_over_d * np.hypot(*middle)).all())


def probe_target(frequencies: RealArray, number: int) -> ComplexArray:
    """The unit field that pairwise probe `number` should make at M × 2 (y, x) frequencies.

    Probes 2k and 2k + 1 are a quarter wave apart in every pixel.
    """
    place, is_quadrature = divmod(number, 2)
    # Opposite places in turn, then the same turned by the golden angle.
    bearing_rad = 3 * np.pi / 4 + np.pi * place + 2.4 * (place // 2)
    centre = _PROBE_RADIUS * np.array([np.sin(bearing_rad), np.cos(bearing_rad)])
    # A mirror makes the field at −k from that at +k. A hole on both sides must be split along some line,
    # where this probe is weak; the next place has another line.
    side = 1 if is_one_sided(frequencies) else np.sign(frequencies[:, place % 2])
    return np.asarray(1j * np.exp(-2j * np.pi * frequencies @ centre) * (1j * side if is_quadrature else 1))
