"""The Poisson likelihood of a measurement, on arrays of one shape."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.arrays import BooleanArray, ComplexArray, RealArray
from labctl.sensing.regression.measurement import Measurement

#: Keeps logarithms finite where the model predicts perfect darkness.
FLOOR_COUNTS = 1e-6
#: In Gaussian σ: of one pixel that stands out, and of the hole as a whole.
_OUTLIER_SIGMAS, _MISFIT_SIGMAS = 4.5, 4.0


@dataclass(frozen=True)
class Exposures:
    """A measurement laid out M × P, with the read noise's variance added to both sides."""

    counts: RealArray
    usable: BooleanArray
    #: The part of the mean that is not starlight.
    offset: RealArray
    #: P.
    photons: RealArray
    #: P.
    angle_rad: RealArray
    leakage: float
    #: fx + px.
    dominant: ComplexArray
    #: px, as modelled, and py.
    probe_dominant: ComplexArray
    probe_cross: ComplexArray

    @classmethod
    def of(cls, measurement: Measurement) -> "Exposures":
        shape = measurement.counts.shape
        variance = np.broadcast_to(np.square(measurement.read_noise), shape)
        usable = np.isfinite(measurement.counts)
        if measurement.saturated is not None:
            usable &= ~measurement.saturated
        return cls(
            counts=np.where(usable, np.maximum(measurement.counts + variance, 0), 0).T,
            usable=usable.T,
            offset=(np.maximum(measurement.background + variance, 0) + FLOOR_COUNTS).T,
            photons=np.asarray(measurement.photons, float),
            angle_rad=np.radians(np.broadcast_to(measurement.analyzer_angle_deg, shape[:1])),
            leakage=measurement.leakage,
            dominant=(measurement.dominant + measurement.probe_dominant).T,
            probe_dominant=measurement.probe_dominant.T,
            probe_cross=measurement.probe_cross.T,
        )


def deviance(counts: RealArray, mean: RealArray) -> RealArray:
    """Twice the negative log-likelihood, less that of a perfect fit: the Poisson analogue of χ²."""
    return np.asarray(2 * (mean - counts + counts * np.log(np.maximum(counts, 1e-300) / mean)))


def _chi_square_at(sigmas: float, degrees: RealArray) -> RealArray:
    """The reduced χ² that is as rare as so many Gaussian σ (Wilson and Hilferty's cube root)."""
    spread = 2 / (9 * np.maximum(degrees, 0.5))
    return np.asarray((1 - spread + sigmas * np.sqrt(spread)) ** 3)


class Misfit(NamedTuple):
    """Each pixel's χ², and its degrees of freedom."""

    chi_squares: RealArray
    degrees: RealArray

    @classmethod
    def whole(cls, reduced: float, degrees: int) -> "Misfit":
        return cls(np.array([reduced * degrees]), np.array([degrees], float))

    def of(self, chosen: BooleanArray) -> "Misfit":
        return Misfit(self.chi_squares[chosen], self.degrees[chosen])

    @property
    def reduced(self) -> float:
        """NaN with no degree to spare."""
        degrees = self.degrees.sum()
        return float(self.chi_squares.sum() / degrees) if degrees >= 1 else float("nan")

    @property
    def chance_limit(self) -> float:
        """The highest reduced χ² that noise alone would give."""
        return float(_chi_square_at(_MISFIT_SIGMAS, self.degrees.sum()))

    @property
    def is_significant(self) -> bool:
        return self.reduced > self.chance_limit

    def outliers(self) -> BooleanArray:
        """The pixels whose χ² stands far above what the typical pixel's leads one to expect."""
        testable, reduced = self.degrees > 0.5, self.chi_squares / np.maximum(self.degrees, 0.5)
        if not testable.any():
            return testable
        typical = max(1.0, float(np.median((reduced / _chi_square_at(0.0, self.degrees))[testable])))
        return testable & (reduced > typical * _chi_square_at(_OUTLIER_SIGMAS, self.degrees))

    def inflation(self) -> RealArray:
        """M: the factor on each pixel's variance that makes its misfit noise. An outlier has its own."""
        poor = self.outliers()
        rest = self.of(~poor)
        return np.where(
            poor,
            self.chi_squares / np.maximum(self.degrees, 0.5),
            rest.reduced if rest.is_significant else 1.0,
        )
