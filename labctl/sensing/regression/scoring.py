"""Comparing an estimate with another field. One phase common to all pixels cannot be observed."""

import numpy as np

from labctl.arrays import ComplexArray
from labctl.sensing.regression.estimate import Estimate


def align_phase(field: ComplexArray, reference: ComplexArray) -> ComplexArray:
    """`field`, turned by the one phase that brings it closest to `reference`."""
    return np.asarray(field * np.exp(1j * np.angle(np.nansum(reference * field.conj()))))


def _compare(
    estimate: Estimate, other: ComplexArray, other_variance: ComplexArray | float
) -> tuple[float, float]:
    error = estimate.cross - align_phase(other, estimate.cross)
    known = np.isfinite(error)
    if not known.any():
        return float("nan"), float("nan")
    variances = np.array([estimate.sigma_re, estimate.sigma_im]) ** 2 + other_variance
    normalised = np.array([error.real, error.imag]) ** 2 / variances
    relative = np.linalg.norm(error[known]) / np.linalg.norm(other[known])
    return float(relative), float(np.sqrt(normalised[:, known].mean()))


def score(estimate: Estimate, true_cross: ComplexArray) -> dict[str, float]:
    """The relative rms error and the rms of error / σ, over every pixel with an answer, flagged or not."""
    relative, over_sigma = _compare(estimate, true_cross, 0.0)
    return {"relative_error": relative, "error_over_sigma": over_sigma}


def agreement(first: Estimate, second: Estimate) -> tuple[float, float]:
    """The relative rms difference of two estimates, and its rms over their joint σ."""
    return _compare(first, second.cross, np.array([second.sigma_re, second.sigma_im]) ** 2)
