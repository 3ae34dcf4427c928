"""The Poisson likelihood of a measurement, on arrays of one shape."""

from dataclasses import dataclass

import numpy as np

from labctl.arrays import BooleanArray, ComplexArray, RealArray
from labctl.sensing.regression.measurement import Measurement

#: Keeps logarithms finite where the model predicts perfect darkness.
FLOOR_COUNTS = 1e-6
OUTLIER_SIGMAS = 4.5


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
    #: py.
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
            probe_cross=measurement.probe_cross.T,
        )


def deviance(counts: RealArray, mean: RealArray) -> RealArray:
    """Twice the negative log-likelihood, less that of a perfect fit: the Poisson analogue of χ²."""
    return np.asarray(2 * (mean - counts + counts * np.log(np.maximum(counts, 1e-300) / mean)))


def chi_square_tail(chi_square: RealArray | float, degrees: RealArray | float) -> RealArray:
    """How many Gaussian σ a χ² lies above its expectation (Wilson and Hilferty's cube root)."""
    degrees = np.maximum(degrees, 1e-9)
    spread = 2 / (9 * degrees)
    return np.asarray((np.cbrt(chi_square / degrees) - 1 + spread) / np.sqrt(spread))


def outliers(chi_squares: RealArray, degrees: RealArray) -> BooleanArray:
    """The pixels whose χ² stands far above what the typical pixel's leads one to expect."""
    testable = degrees > 0.5
    if not testable.any():
        return testable
    median_of_chi_square = degrees * (1 - 2 / (9 * np.maximum(degrees, 0.5))) ** 3
    typical = max(1.0, float(np.median(chi_squares[testable] / median_of_chi_square[testable])))
    return testable & (chi_square_tail(chi_squares / typical, degrees) > OUTLIER_SIGMAS)
