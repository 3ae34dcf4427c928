"""Each pixel's response to light, from images of speckles and a model of them.

The model's errors are smooth, as all light behind a Lyot stop is, and differ from one image to the next. A
pixel's gain is neither.
"""

from dataclasses import dataclass

import numpy as np

from labctl.arrays import RealArray

#: A loose prior, which holds the pixels that no image lights.
_WIDEST_SCATTER = 0.3
#: The model's rough relative error. It only sets how much more bright pixels count than faint ones.
_MODEL_ERROR = 0.02
#: Gains that vary over more λ/D than this cannot be told from an error of the model's envelope.
_SMOOTH_LAMBDA_OVER_D = 2.0
_SEEN_SIGMAS = 5.0


@dataclass(frozen=True)
class PixelGains:
    #: Each pixel's response, about a mean of 1, and its 1σ.
    gains: RealArray
    errors: RealArray


def fit_pixel_gains(
    seen: RealArray, modelled: RealArray, pixels_per_lambda_over_d: float
) -> tuple[PixelGains, float]:
    """From [K, y, x] electrons, which are 0 in both where a pixel is unusable. Also the gains' rms scatter.

    Each half of the images gives its own answer. What they share is the scatter, which is 0 unless it stands
    clear of their difference.
    """
    from scipy.ndimage import gaussian_filter

    def smoothed(image: RealArray) -> RealArray:
        return np.asarray(gaussian_filter(image, _SMOOTH_LAMBDA_OVER_D * pixels_per_lambda_over_d))

    modelled = modelled * (seen.sum(axis=(1, 2)) / modelled.sum(axis=(1, 2)))[:, None, None]
    envelope = smoothed(modelled.mean(axis=0))
    noise = np.sqrt(1 + envelope + (_MODEL_ERROR * envelope) ** 2)
    residuals, slopes = (seen - modelled) / noise, modelled / noise
    first, second = (_departures(residuals[half::2], slopes[half::2]) for half in range(2))
    # A pixel's error goes as the inverse root of its light, on a scale that the halves' difference gives.
    light = np.sum(slopes**2, axis=0) + 1e-9
    variance = smoothed(light * (first - second) ** 2 / 4) / light + 1e-12
    first, second = (each - smoothed(each * light) / smoothed(light) for each in (first, second))
    weights = 1 / (variance + np.median(variance)) ** 2
    products = weights * first * second / weights.sum()
    shared = float(products.sum())
    by_chance = 2 * np.linalg.norm(weights * variance) / weights.sum()
    # The model's errors are alike over a speckle, so there are fewer chances than pixels.
    shared *= shared > _SEEN_SIGMAS * by_chance * pixels_per_lambda_over_d
    believed = shared / (shared + variance)
    return PixelGains(1 + believed * (first + second) / 2, np.sqrt(believed * variance)), shared**0.5


def _departures(residuals: RealArray, slopes: RealArray) -> RealArray:
    """Least squares for residuals = departures · slopes, each spatial frequency weighed by its noise."""
    from scipy.fft import irfft2, rfft2
    from scipy.ndimage import gaussian_filter
    from scipy.sparse.linalg import LinearOperator, cg

    shape, light = residuals.shape[1:], np.sum(slopes**2, axis=0)
    plain = np.sum(residuals * slopes, axis=0) / (light + _WIDEST_SCATTER**-2)
    power = np.mean(np.abs(rfft2(residuals - plain * slopes, norm="ortho")) ** 2, axis=0)
    weights = 1 / (gaussian_filter(power, 2, mode=("wrap", "mirror")) + 1e-12)

    def pull(images: RealArray) -> RealArray:
        return np.ravel(np.sum(slopes * irfft2(weights * rfft2(images), shape), axis=0))

    def curvature(departures: RealArray) -> RealArray:
        return pull(departures.reshape(shape) * slopes) + departures / _WIDEST_SCATTER**2

    diagonal = light.ravel() * weights.mean() + _WIDEST_SCATTER**-2
    normal, rough_inverse = (
        LinearOperator((light.size,) * 2, each, dtype=float) for each in (curvature, lambda x: x / diagonal)
    )
    found, _ = cg(normal, pull(residuals), plain.ravel(), rtol=1e-3, maxiter=25, M=rough_inverse)
    return np.reshape(found, shape)
