"""A camera's gain, linearity, ceiling and regions, from frames of a pattern that may flicker and jitter."""

import numpy as np

from labctl.arrays import BooleanArray, RealArray

_SHIFTS_PIXELS = (1, 2, 3)


def _likenesses(image: RealArray) -> RealArray:
    """The image, and differences whose sums make the same image moved by a fraction of a pixel."""
    moved = [
        np.roll(image, shift, axis) - np.roll(image, -shift, axis)
        for axis in (0, 1)
        for shift in _SHIFTS_PIXELS
    ]
    return np.array([image, *moved])


def clear_of(unusable: BooleanArray) -> BooleanArray:
    """The pixels that have no unusable one, and no edge, near enough to spoil `_likenesses`."""
    from scipy.ndimage import binary_dilation

    reach = max(_SHIFTS_PIXELS)
    return np.asarray(~binary_dilation(unusable, np.ones((2 * reach + 1,) * 2), border_value=1))


def electrons_per_count(signals: RealArray, lit: BooleanArray, read_noise_counts: float) -> float:
    """Mean over variance, between frames [K, y, x] of counts above the bias.

    Whatever the light does between frames is as smooth as the image. Noise is not, so a high-pass filter
    parts them.
    """
    from scipy.ndimage import correlate

    line = np.array([1.0, -4, 6, -4, 1]) / np.sqrt(70)
    kernel, mean = np.outer(line, line), signals.mean(axis=0)
    # Each frame's own flux gives its share of the mean, so that flicker leaves no trace of a hot pixel.
    shares = (signals[:, lit].sum(axis=1) / mean[lit].sum())[:, None, None]
    noise = correlate(signals - shares * mean, kernel[None])[:, lit]
    expected = (shares * correlate(mean, kernel**2))[:, lit]
    variance = noise**2 / (1 - 1 / len(signals)) - read_noise_counts**2
    return float(1 / np.mean(variance / np.maximum(expected, 1)))


def loss_per_count(bright: RealArray, faint: RealArray, lit: BooleanArray) -> tuple[float, float]:
    """`CameraCalibration.loss_per_count` and its σ, from mean frames of counts at two exposures.

    Their ratio falls towards the brightest pixels, whatever the monitor made of the two fluxes.
    """
    ratio = bright[lit].sum() / faint[lit].sum()
    # Noise in this mean is independent of that in the difference, and cannot mimic a slope.
    mean = (bright + faint) * ratio / (1 + ratio)
    design = np.vstack([mean[lit] ** 2, np.ones(lit.sum()), _likenesses(mean)[:, lit]]).T
    weight = 1 / np.sqrt(np.abs(mean[lit]) + 1)
    design, excess = design * weight[:, None], (bright - ratio * faint)[lit] * weight
    norms = np.linalg.norm(design, axis=0) + 1e-300
    inverse = np.linalg.pinv((design / norms).T @ (design / norms)) / np.outer(norms, norms)
    solution = inverse @ (design.T @ excess)
    sigma = np.std(excess - design @ solution) * np.sqrt(inverse[0, 0])
    return float(-solution[0] / (1 - 1 / ratio)), float(sigma / abs(1 - 1 / ratio))


def level_of_stall(fainter: RealArray, brighter: RealArray, noise_counts: float, count: int) -> float | None:
    """The level above the bias at which pixels stopped growing between two frames; None if they did not.

    It looks at the `count` brightest, and needs fainter ones to show that the light did grow.
    """
    peaks = np.argsort(fainter)[-count:]
    level = float(np.median(fainter[peaks])) if peaks.size else 0.0
    low = fainter < level / 2
    if level < 100 + 30 * noise_counts or not brighter[low].sum() > 1.8 * fainter[low].sum() > 0:
        return None
    stalled = peaks[np.abs(brighter[peaks] / fainter[peaks] - 1) < 0.1]
    return float(np.quantile(brighter[stalled], 0.1)) if 2 * stalled.size > count else None


def _unlikeness(first: RealArray, second: RealArray) -> float:
    """1 − correlation, over the pixels that both have. Roots keep the brightest from deciding it."""
    known = np.isfinite(first + second)
    roots = np.sqrt(np.maximum([first[known], second[known]], 0))
    return float(1 - np.corrcoef(roots)[0, 1]) if known.sum() > 8 and np.ptp(roots, axis=1).all() else np.nan


def _shifted_unlikeness(image: RealArray) -> float:
    return min(_unlikeness(image[1:], image[:-1]), _unlikeness(image[:, 1:], image[:, :-1]))


def would_show_a_shift(before: RealArray, after: RealArray) -> bool:
    """Whether `shows_other_pixels` could not miss one pixel's shift of this image, which was taken twice."""
    return _shifted_unlikeness(before) > 10 * _unlikeness(before, after)


def shows_other_pixels(part: RealArray, before: RealArray, after: RealArray) -> bool:
    """Whether a region's image is a pixel or more from the same region of two whole frames. NaN is unknown.

    Those two show what noise and jitter do, and one of them against itself what a shift of a pixel does.
    """
    shifted, noise = _shifted_unlikeness(before), _unlikeness(before, after)
    return _unlikeness(part, before + after) > 2 * noise + max(shifted - noise, 0) / 2
