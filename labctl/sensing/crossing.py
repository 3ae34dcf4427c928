"""Where an analyzer is crossed, from a scan of its angle."""

from typing import NamedTuple

import numpy as np

from labctl.arrays import RealArray


class Crossing(NamedTuple):
    angle_deg: float
    #: The rms residual of the fit, over the range of the intensities. Near 0 if they obey Malus's law.
    misfit: float


def fit_crossing(angles_deg: RealArray, intensities: RealArray) -> Crossing:
    """Fit a + b · sin²(angle − crossed), and give the minimum nearest to the scan."""
    centre_deg = float(angles_deg.mean())
    doubled_rad = 2 * np.radians(angles_deg - centre_deg)
    design = np.stack([np.ones_like(doubled_rad), np.cos(doubled_rad), np.sin(doubled_rad)], axis=1)
    coefficients = np.linalg.lstsq(design, intensities)[0]
    residual = np.std(intensities - design @ coefficients)
    return Crossing(
        centre_deg + float(np.degrees(np.arctan2(-coefficients[2], -coefficients[1]))) / 2,
        float(residual / np.ptp(intensities)) if np.ptp(intensities) > 0 else 1.0,
    )
