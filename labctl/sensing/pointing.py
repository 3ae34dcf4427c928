"""How far the star has moved, from the speckles around it, which move with it."""

from typing import NamedTuple

import numpy as np

from labctl.arrays import RealArray

#: Light that is smoother than this, in λ/D, is the halo and the mask's shadow, which say little.
_SMOOTH_LAMBDA_OVER_D = 1.0


class Shift(NamedTuple):
    #: (rows, columns).
    pixels: RealArray
    #: The correlation of the two images at that shift: 1 if they are alike, and near 0 if unrelated.
    likeness: float


def speckle_shift(reference: RealArray, image: RealArray, pixels_per_lambda_over_d: float) -> Shift:
    """From the reference to the image, whatever their fluxes. NaN marks a pixel that says nothing."""
    from scipy.ndimage import gaussian_filter
    from scipy.signal import correlate

    usable = np.isfinite(reference + image)

    def speckles(light: RealArray) -> RealArray:
        # On a logarithmic scale the many faint speckles outvote the few bright ones, and the hole is blank.
        light = np.where(usable, np.abs(light), 0.0)
        level = np.log1p(light / (np.median(light[usable]) or 1.0))
        halo, weight = (
            gaussian_filter(each, _SMOOTH_LAMBDA_OVER_D * pixels_per_lambda_over_d)
            for each in (level, usable.astype(float))
        )
        detail = usable * (level - halo / np.maximum(weight, 1e-9))
        return np.asarray(detail / (np.linalg.norm(detail) or 1.0))

    scores = np.pad(correlate(speckles(image), speckles(reference), method="fft"), 1, constant_values=-1)
    row, column = np.unravel_index(scores.argmax(), scores.shape)
    before, peak, after = np.transpose(
        [scores[row - 1 : row + 2, column], scores[row, column - 1 : column + 2]]
    )
    summit = (after - before) / np.maximum(2 * (2 * peak - before - after), 1e-12)
    return Shift(np.array([row, column]) - usable.shape + summit, float(peak[0]))
