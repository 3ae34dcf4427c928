"""A point source in a map of incoherent light."""

from dataclasses import dataclass

import numpy as np

from labctl.arrays import RealArray

#: A hole holds tens to hundreds of independent places, so a lower threshold would find sources in noise.
DETECTION_SIGMAS = 5.0


@dataclass(frozen=True)
class Companion:
    """The most significant point source. It is a detection only if `is_detected`."""

    contrast: float
    sigma: float
    y_lambda_over_d: float
    x_lambda_over_d: float

    @property
    def is_detected(self) -> bool:
        return self.contrast > DETECTION_SIGMAS * self.sigma


def fit_amplitudes(
    incoherent: RealArray, covariance: RealArray, templates: RealArray
) -> tuple[RealArray, RealArray]:
    """The amplitude of each of K × M templates, fitted alone over a flat background, and its σ."""
    stacked = np.vstack([templates, np.ones(incoherent.size)])
    solved = np.linalg.solve(covariance, stacked.T).T
    flat = solved[-1]
    # Taking out the part that a flat background could mimic.
    filters = solved[:-1] - np.outer(templates @ flat / flat.sum(), flat)
    information = np.sum(filters * templates, axis=1)
    return filters @ incoherent / information, 1 / np.sqrt(information)
