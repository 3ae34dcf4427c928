"""Finding a frame that lost light between the monitor's two readings, by comparing it with its fellow."""

import math
from typing import NamedTuple

import numpy as np

from labctl.arrays import BooleanArray, RealArray
from labctl.engine import Lab
from labctl.instrument.photometry import CameraCalibration, Exposure, Light
from labctl.records.frames import StoredFrame

#: A frame this much dimmer than its fellow, beyond noise, lost light.
STEADY_SIGNAL = 0.02
#: Up to this share of the camera's range may linger from one image into the first frame of the next.
_AFTERIMAGE = 0.01


class Seen(NamedTuple):
    """One frame."""

    exposure: Exposure
    light: Light


def without_dropouts(
    lab: Lab,
    camera: CameraCalibration,
    frames: list[StoredFrame],
    pair: tuple[Seen, Seen],
    watched: BooleanArray,
) -> list[StoredFrame]:
    """Compare `pair`, the newest two frames. A dropout can only dim, so the brighter is believed.

    It dims every pixel alike. Drift and jitter change the pattern too, by more than they change its sum.
    """
    used = watched & ~pair[0].light.unusable & ~pair[1].light.unusable
    if not used.any():
        return frames
    images = [light.signal[used] / each.energy_j for each, light in pair]
    noise = sum(
        float((np.abs(light.electrons) + light.variance)[used].sum()) / each.energy_j**2
        for each, light in pair
    )
    rates = [float(image.sum()) for image in images]
    # The error of the bias is shared by all pixels, and does not average away.
    bias_e = (
        max(0.1 * camera.read_noise_counts, float(camera.read_noise_counts > 0)) * camera.electrons_per_count
    )
    variance = noise + sum((bias_e * used.sum() / each.energy_j) ** 2 for each, _ in pair)
    flux_error = max(2 * lab.settings.unmonitored_wander, *(each.monitor_scatter for each, _ in pair))
    level = abs(max(rates))
    excess = abs(rates[1] - rates[0]) - (STEADY_SIGNAL + 3 * flux_error) * level - 6 * math.sqrt(variance)
    dimmer, brighter = images if rates[0] <= rates[1] else images[::-1]
    if excess <= 0 or excess <= 3 * level * _pattern_change(dimmer, brighter, noise):
        return frames
    lingering_e = _AFTERIMAGE * camera.headroom_counts(lab.settings.camera) * camera.electrons_per_count
    if len(frames) == 2 and 0 < (rates[0] - rates[1]) * pair[0].exposure.energy_j < lingering_e * used.sum():
        # If the second lost light after all, the third will show it.
        lab.detail(f"{frames[0].name} may hold some of the image before it: taking that light again.")
        return frames[1:]
    kept, dim = (frames[:-1], frames[-1:]) if rates[1] < rates[0] else (frames[-1:], frames[:-1])
    lost = abs(rates[1] - rates[0]) / max(map(abs, rates))
    lab.detail(
        f"The camera saw {100 * lost:.0f} % less light than the monitor implies in "
        f"{', '.join(frame.name for frame in dim)}: taking that light again."
    )
    return kept


def _pattern_change(dimmer: RealArray, brighter: RealArray, noise_variance: float) -> float:
    """The relative rms difference of two images that no factor, bias or noise explains."""
    design = np.stack([brighter, np.full(brighter.size, np.abs(brighter).mean())], axis=1)
    changes = dimmer - design @ np.linalg.lstsq(design, dimmer)[0]
    excess = changes @ changes - noise_variance * (1 + 6 * math.sqrt(2 / dimmer.size))
    return math.sqrt(max(excess, 0) / (np.linalg.norm(dimmer) * np.linalg.norm(brighter) + 1e-300))
