"""A ghost: a faint, displaced copy of the field, from a reflection behind the Lyot stop.

It is a ripple across the stop, in phase and in amplitude alike. The fitted optics take up the phase as a
wavefront error. They have no amplitude there, so that half is left in their residuals.
"""

from dataclasses import dataclass

import numpy as np

from labctl.arrays import BooleanArray, ComplexArray, IntegerArray, RealArray
from labctl.sensing.fields import intensity

#: The noise is judged in rings this wide. Inside the first, a ripple is only a change in the beam's shape.
_RING_LAMBDA_OVER_D = 4.0
#: Over the noise's mean power, which passes this in about one of a million places.
_STANDS_OUT = 14.0
#: A fainter one cannot be told from the diffraction of a stop's straight edges.
_FAINTEST = 2e-6
_SMOOTH_LAMBDA_OVER_D = 2.0


@dataclass(frozen=True)
class Ghost:
    #: Over the beam's own.
    intensity: float
    #: (rows, columns), with the pair crossed. Which of the two sides it lies on is not known.
    offset_pixels: tuple[int, int]


def amplitude_ripples(seen: RealArray, modelled: RealArray, fields: ComplexArray, reach: int) -> ComplexArray:
    """For each offset up to `reach` pixels either way, the field of the ghost that best explains the misfit.

    The [K, y, x] images are 0 in both where a pixel is unusable. `fields` are the model's.
    """
    from scipy.signal import fftconvolve

    def correlated(first: ComplexArray, second: ComplexArray) -> ComplexArray:
        """Σ first(x) · second(x − offset)."""
        whole = fftconvolve(first, second[:, ::-1, ::-1], axes=(1, 2)).sum(axis=0)
        return np.asarray(whole[*(slice(count - 1 - reach, count + reach) for count in first.shape[1:])])

    is_used, light = modelled > 0, intensity(fields)
    seen, modelled = (
        each * np.sum(light * is_used, (1, 2), keepdims=True) / np.sum(each, (1, 2), keepdims=True)
        for each in (seen, modelled)
    )
    weights = is_used / (light + np.median(light))
    copies = correlated(weights * (seen - modelled) * fields.conj(), fields)
    copies /= correlated(weights * light, light)
    # A ripple of phase gives the two sides opposite copies.
    return np.asarray(copies + copies[::-1, ::-1].conj())


def find_ghost(change: ComplexArray, pixels_per_lambda_over_d: float) -> Ghost | None:
    """From the change in `amplitude_ripples` between parallel and crossed, in which the bench's own cancel.

    It shows the ghost in both places. That at parallel is the brighter, since two angles blur the other.
    """
    from scipy.ndimage import median

    offsets = np.indices(change.shape).reshape(2, -1) - len(change) // 2
    rings = np.rint(np.hypot(*offsets) / pixels_per_lambda_over_d / _RING_LAMBDA_OVER_D).astype(int)
    power = intensity(change).ravel()
    noise = np.asarray(median(power, rings, np.arange(rings.max() + 1)))[rings] / np.log(2)
    found = power * (rings > 0) * (power > np.maximum(_STANDS_OUT * noise, _FAINTEST))
    if not found.any():
        return None
    rows, columns = offsets[:, found.argmax()].tolist()
    return Ghost(float(found.max()), (columns, -rows))


def cross_intensity(
    crossed: RealArray, dominant: RealArray, usable: BooleanArray, pixels_per_lambda_over_d: float
) -> RealArray:
    """An image behind crossed polarizers, less what they let through of the `dominant` intensity.

    The two have the same envelope but other speckles, so the speckles show how much that is.
    """
    from scipy.ndimage import gaussian_filter

    envelope = gaussian_filter(dominant, _SMOOTH_LAMBDA_OVER_D * pixels_per_lambda_over_d)
    passed, _ = np.polyfit((dominant / envelope)[usable], (crossed / envelope)[usable], 1)
    return np.asarray(crossed - max(passed, 0.0) * dominant)


def ghost_light(
    ghost: Ghost, cross: RealArray, pixels: IntegerArray, pixels_per_lambda_over_d: float
) -> RealArray:
    """M: the intensity that it brings to these pixels from an image of the cross field's, on either side."""
    from scipy.ndimage import gaussian_filter, map_coordinates

    smooth = np.maximum(gaussian_filter(cross, pixels_per_lambda_over_d), 0)
    sides = [(pixels + sign * np.array(ghost.offset_pixels)).T for sign in (1, -1)]
    images = [map_coordinates(smooth, side, order=0, mode="nearest") for side in sides]
    return np.asarray(ghost.intensity * np.mean(images, axis=0))
