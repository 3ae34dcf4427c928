"""A measured influence function, as the model's Gaussian and its coupling to the neighbours."""

import numpy as np

from labctl.arrays import RealArray
from labctl.optics.mirror import ring_kernels

SIGMA_RANGE_PITCHES = (0.3, 1.0)


def fit_influence(
    heights: RealArray, rows_pitches: RealArray, columns_pitches: RealArray
) -> tuple[float, tuple[float, ...]]:
    """The Gaussian's σ in pitches, and `Actuation.coupling`, from a map and its axes about the actuator."""
    from scipy.optimize import minimize_scalar

    centre = np.zeros((1, 7, 7))
    centre[0, 3, 3] = 1
    kernels = np.concatenate([centre, ring_kernels()])

    def solved(sigma: float) -> tuple[float, RealArray]:
        along_y, along_x = (
            np.exp(-0.5 * ((line[:, None] - np.arange(-3, 4)) / sigma) ** 2)
            for line in (rows_pitches, columns_pitches)
        )
        design = (along_y @ kernels @ along_x.T).reshape(len(kernels), -1).T
        weights = np.linalg.lstsq(design, heights.ravel())[0]
        return float(np.linalg.norm(design @ weights - heights.ravel())), weights

    sigma = float(minimize_scalar(lambda value: solved(value)[0], bounds=SIGMA_RANGE_PITCHES).x)
    weights = solved(sigma)[1]
    return sigma, tuple((weights[1:] / weights[0]).tolist())
