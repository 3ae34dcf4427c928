"""Cosmic rays, found by comparing frames of one image."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from labctl.arrays import RealArray

_SIGMAS = 6.0
#: A hit must also stand out from the pixels this near, since jitter and air change whole speckles.
_REACH_PIXELS = 2
_SIGMA_OVER_MEDIAN = 1.48


def cosmic_rays(signals: RealArray, doses: RealArray, variances: RealArray | float) -> RealArray:
    """The charge that they left in each pixel of two or more frames, [K, y, x], and 0 wherever none is seen.

    `signals` are electrons in proportion to the `doses`. `variances` are those of all but photon noise.
    """
    variances = variances + np.abs(signals) + 1
    own_over_others = (doses / (doses.sum() - doses))[:, None, None]
    excess = signals - own_over_others * (signals.sum(axis=0) - signals)
    sigmas = excess / np.sqrt(variances + own_over_others**2 * (variances.sum(axis=0) - variances))
    is_hit = sigmas > _SIGMAS
    if not is_hit.any():
        return np.zeros(signals.shape)
    padded = np.pad(np.abs(sigmas), ((0, 0), *[(_REACH_PIXELS,) * 2] * 2), mode="reflect")
    around = sliding_window_view(padded, (2 * _REACH_PIXELS + 1,) * 2, axis=(1, 2))[is_hit]
    is_hit[is_hit] = sigmas[is_hit] > _SIGMAS * _SIGMA_OVER_MEDIAN * np.median(around, axis=(1, 2))
    return np.asarray(excess * is_hit)
