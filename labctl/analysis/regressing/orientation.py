"""Tests whether listed frames are a mirror image of what the model describes."""

import numpy as np

from labctl.arrays import IntegerArray, RealArray
from labctl.sensing.checks import Check
from labctl.sensing.fields import intensity
from labctl.sensing.regression.estimate import Estimate
from labctl.sensing.regression.stops import Pairs

#: Of χ². A wrong model may happen to favour a mirror image by this factor, and noise by this much at 5σ.
_MIRRORED_FACTOR, _MIRRORED_EXCESS = 1.3, 30.0
_FLIPS = {"rows": (0,), "columns": (1,), "both": (0, 1)}


def with_orientation(estimate: Estimate, pairs: Pairs) -> Estimate:
    """A hole that is its own mirror image is dark in flipped frames too. Only the probes can tell."""
    pixels = pairs.measurement.pixels
    if pixels is None or not (orders := _mirror_images(pixels)):
        return estimate
    own, degrees = _misfit(pairs, np.arange(len(pixels)))
    misfits = {flip: _misfit(pairs, order)[0] for flip, order in orders.items()}
    best = min(misfits, key=misfits.__getitem__)
    limit = _MIRRORED_FACTOR + _MIRRORED_EXCESS / max(degrees, 1)
    # A fit that is better than noise allows is no better.
    gain = own / max(misfits[best], degrees, 1)
    if gain * limit > 1:
        estimate = estimate.assuming("The frames have the model's orientation: a mirror image fits as well.")
    name = "the factor by which the probes' light fits the model better when it is mirrored"
    cure = f"Set `flip: {best}`; or `flip: none`, if the list or the frames' header flipped them."
    return estimate.with_checks(Check(name, gain, limit, cure))


def _mirror_images(pixels: IntegerArray) -> dict[str, IntegerArray]:
    """For each flip that leaves the hole as it is, where each pixel comes from."""
    places = pixels - pixels.min(axis=0)
    index = np.full(places.max(axis=0) + 1, -1)
    index[*places.T] = np.arange(len(places))
    orders = {flip: np.flip(index, axes)[*places.T] for flip, axes in _FLIPS.items()}
    return {flip: order for flip, order in orders.items() if (order >= 0).all()}


def _misfit(pairs: Pairs, order: IntegerArray) -> tuple[float, int]:
    """χ² of |a|² + 2 Re(a* p) + s |p|², with any a in each pixel at each stop; and its degrees."""
    given, angle_rad = pairs.measurement, pairs.angle_rad[:, None]
    probes = np.cos(angle_rad) * given.probe_cross + np.sin(angle_rad) * given.probe_dominant
    weights = (pairs.usable / np.sqrt(pairs.variance))[:, order]
    chi_square, degrees = 0.0, 0
    for here in (pairs.stop == label for label in np.unique(pairs.stop)):
        p, weight = probes[here], weights[here]
        size = np.abs(p).max() or 1.0
        free: RealArray = (weight * np.array([np.ones(p.shape), p.real / size, p.imag / size])).T
        both = (weight * np.array([pairs.contrast[here][:, order], intensity(p)])).T
        light, own = (both - free @ np.linalg.pinv(free) @ both).reshape(-1, 2).T
        chi_square += light @ light - (light @ own) ** 2 / (own @ own or 1.0)
        degrees += np.maximum(np.count_nonzero(weight, axis=0) - 3, 0).sum()
    return float(chi_square), int(degrees)
