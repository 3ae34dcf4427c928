"""What the alignment page measures in a frame. It needs no calibration, and takes the bench file's word."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve

from labctl.arrays import RealArray
from labctl.bench.devices import Frame
from labctl.bench.file.device_sections import CameraSettings
from labctl.bench.settings import BenchSettings

#: So that the picture keeps up with a hand on a screw.
LONGEST_EXPOSURE_S = 1.0
#: The automatic exposure keeps the peak between these shares of the camera's range.
_LOWEST_FILL, _TARGET_FILL, _HIGHEST_FILL = 0.35, 0.6, 0.85
_SPOT_HEIGHT_WAVES = 0.05
_ROUNDING_NOISE_COUNTS = 12**-0.5


@dataclass(frozen=True)
class Darks:
    """Frames with the laser off: two short ones, which show the read noise, and longer ones in order."""

    short: Frame
    repeated: Frame
    longer: tuple[Frame, ...]

    def at(self, exposure_s: float) -> tuple[RealArray, float]:
        """The dark's counts, and the noise of one pixel in a frame from which they have been subtracted."""
        long = next((each for each in self.longer if each.exposure_s >= exposure_s), self.longer[-1])
        span_s = long.exposure_s - self.short.exposure_s
        share = (exposure_s - self.short.exposure_s) / span_s if span_s > 0 else 0.0
        noise = float(np.std(self.short.counts.astype(float) - self.repeated.counts))
        # Beyond the longest dark, its noise is magnified along with it.
        noise = max(noise, _ROUNDING_NOISE_COUNTS) * math.sqrt(max(1.0, 1 - share + share**2))
        return np.asarray((1.0 - share) * self.short.counts + share * long.counts, dtype=float), noise


def longest_exposure_s(camera: CameraSettings) -> float:
    return max(min(LONGEST_EXPOSURE_S, camera.max_exposure_s), camera.min_exposure_s)


def next_exposure_s(asked_s: float, lasted_s: float, fill: float, camera: CameraSettings) -> float:
    """`fill` is the peak's share of the camera's range. A camera may round the exposure that is asked for."""
    if _LOWEST_FILL <= fill <= _HIGHEST_FILL:
        return asked_s
    factor = 0.1 if fill >= 1.0 else _TARGET_FILL / max(fill, _TARGET_FILL / 30)
    return max(min(factor * lasted_s, longest_exposure_s(camera)), camera.min_exposure_s)


def spot_offset_lambda_over_d(settings: BenchSettings) -> float:
    """In both x and y: far from the star's glare, within the mirror's reach, and on the detector."""
    camera = settings.camera
    reach = settings.optics.aperture.width_m / settings.mirror.pitch_m / 2
    room_pixels = min(
        min(star, size - 1 - star) for star, size in zip(camera.star, camera.shape, strict=True)
    )
    return min(0.65 * reach, 0.75 * room_pixels / camera.pixels_per_lambda_over_d)


def spot_surface_m(settings: BenchSettings) -> RealArray:
    """A ripple that makes four satellite spots on the diagonals, clear of a square aperture's spikes."""
    mirror = settings.mirror
    beam_widths = np.arange(mirror.actuators_across) * mirror.pitch_m / settings.optics.aperture.width_m
    ripple = np.cos(2 * np.pi * spot_offset_lambda_over_d(settings) * (beam_widths - beam_widths.mean()))
    height_m = min(
        _SPOT_HEIGHT_WAVES * settings.optics.wavelength_m,
        mirror.max_stroke_m / 2,
        mirror.max_neighbour_difference_m / 2.5,
    )
    return np.asarray(height_m * np.outer(ripple, ripple))


def find_star(light: RealArray, noise_counts: float) -> tuple[float, float] | None:
    """The (row, column) about which the light is most nearly point-symmetric, or None if there is none.

    The Airy pattern and each pair of satellite spots are symmetric about the star, at any scale and turn.
    """
    weights = np.maximum(light - 5 * noise_counts, 0.0)
    if weights.max() < 5 * noise_counts:
        return None
    # Light at p and q adds to the self-convolution at p + q, which is twice their midpoint.
    overlap = fftconvolve(weights, weights)
    row, column = (int(index) for index in np.unravel_index(overlap.argmax(), overlap.shape))
    return _vertex(overlap[:, column], row) / 2, _vertex(overlap[row], column) / 2


def without_core(light: RealArray, settings: BenchSettings) -> RealArray:
    """Only the ring that holds the spots. What leaks round a mask follows the mask as much as the star."""
    camera = settings.camera
    rows, columns = np.ogrid[: camera.shape[0], : camera.shape[1]]
    radius = np.hypot(rows - camera.star[0], columns - camera.star[1]) / camera.pixels_per_lambda_over_d
    return np.where(radius > 0.6 * math.sqrt(2) * spot_offset_lambda_over_d(settings), light, 0.0)


def _vertex(values: RealArray, index: int) -> float:
    if not 0 < index < len(values) - 1:
        return float(index)
    before, top, after = values[index - 1 : index + 2]
    return index + float((after - before) / (2 * (2 * top - before - after) or 1.0))
