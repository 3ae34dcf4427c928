"""Comparing an estimate with another field.

Images cannot show a phase common to all pixels, nor its slope, which is the choice of the pupil's origin.
"""

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray
from labctl.sensing.regression.estimate import Estimate

#: A slope is removed only from so many pixels that fitting it hides nothing.
PIXELS_FOR_SLOPE = 20


def align_phase(
    field: ComplexArray, reference: ComplexArray, pixels: IntegerArray | None = None
) -> ComplexArray:
    """`field`, turned by the phase that brings it closest to `reference`; with `pixels`, a sloping one."""
    products = np.nan_to_num(reference * field.conj())
    phase_rad = np.full(field.shape, np.angle(products.sum()))
    if pixels is not None and np.count_nonzero(products) >= PIXELS_FOR_SLOPE:
        design = np.c_[np.ones(len(pixels)), pixels - pixels.mean(axis=0)]
        curvature = design.T * np.abs(products) @ design
        for _ in range(20):
            pull = design.T @ (products * np.exp(-1j * phase_rad)).imag
            phase_rad += design @ np.linalg.lstsq(curvature, pull)[0]
    return np.asarray(field * np.exp(1j * phase_rad))


def _compare(
    estimate: Estimate, other: ComplexArray, other_variance: ComplexArray | float, pixels: IntegerArray | None
) -> tuple[float, float]:
    error = estimate.cross - align_phase(other, estimate.cross, pixels)
    known = np.isfinite(error)
    if not known.any():
        return float("nan"), float("nan")
    variances = np.array([estimate.sigma_re, estimate.sigma_im]) ** 2 + other_variance
    normalised = np.array([error.real, error.imag]) ** 2 / variances
    relative = np.linalg.norm(error[known]) / np.linalg.norm(other[known])
    return float(relative), float(np.sqrt(normalised[:, known].mean()))


def score(
    estimate: Estimate, true_cross: ComplexArray, pixels: IntegerArray | None = None
) -> dict[str, float]:
    """The relative rms error and the rms of error / σ, over every pixel with an answer, flagged or not."""
    relative, over_sigma = _compare(estimate, true_cross, 0.0, pixels)
    return {"relative_error": relative, "error_over_sigma": over_sigma}


def agreement(first: Estimate, second: Estimate) -> tuple[float, float]:
    """The relative rms difference of two estimates, and its rms over their joint σ."""
    return _compare(first, second.cross, np.array([second.sigma_re, second.sigma_im]) ** 2, None)
