"""Darks, bad pixels, read noise and gain."""

from dataclasses import replace

import numpy as np

from labctl.arrays import RealArray
from labctl.engine import Lab, step
from labctl.errors import MeasurementError
from labctl.instrument.calibrated import Instrument
from labctl.instrument.photometry import CameraCalibration
from labctl.records.folder import RunFolder
from labctl.steps.calibration.optics import random_pattern
from labctl.steps.exposing import Request, expose

_BIAS_FRAMES = 16
_DARK_FRAMES = 4
#: Darks are taken at the longest exposure and at this share of it, for pixels that the longest saturates.
_SHORT_DARK = 0.05
_HOT_SIGMAS = 8.0


@step
def calibrate_camera(lab: Lab, instrument: Instrument) -> CameraCalibration:
    """With the laser off. The gain then comes from the photon noise of lit frames."""
    limits = lab.settings.camera
    lab.laser.set_emission(False)

    def darks(exposure_s: float, count: int, label: str) -> RealArray:
        frames = []
        for done in range(count):
            lab.progress(f"Taking {label}", done, count)
            frames.append(lab.take_frame(exposure_s, purpose="dark").counts)
        lab.progress(f"Taking {label}", count, count)
        return np.array(frames)

    biases = darks(limits.min_exposure_s, _BIAS_FRAMES, "bias frames")
    bias, scatter = biases.mean(axis=0), biases.var(axis=0, ddof=1)
    if np.median(bias) >= limits.saturation_counts / 2:
        raise MeasurementError("the camera is saturated with the laser off. Shield it from the room's light.")
    read_noise = float(np.sqrt(np.mean(scatter[scatter <= 10 * np.median(scatter)])))
    rate, error = np.zeros(limits.shape), np.zeros(limits.shape)
    measured = np.zeros(limits.shape, bool)
    for share, label in ((_SHORT_DARK, "short darks"), (1.0, "long darks")):
        exposure_s = max(share * limits.max_exposure_s, limits.min_exposure_s)
        frames = darks(exposure_s, _DARK_FRAMES, label)
        good = frames.max(axis=0) < limits.saturation_counts
        signal = frames.mean(axis=0) - bias
        variance = (np.abs(signal) / limits.electrons_per_count + read_noise**2) / _DARK_FRAMES
        rate[good], error[good] = signal[good] / exposure_s, np.sqrt(variance[good]) / exposure_s
        measured |= good
    # A pixel that never varies, in a camera whose others do, is dead.
    bad = ~measured | ((scatter == 0) & (np.median(scatter) > 1))
    typical = np.median(rate[measured]) if measured.any() else 0.0
    hot = ~bad & (rate > 3 * abs(typical) + _HOT_SIGMAS * error)
    camera = CameraCalibration(
        bias.astype(np.float32),
        rate.astype(np.float32),
        error.astype(np.float32),
        hot,
        bad,
        # The bias that is taken off every frame has noise of its own.
        read_noise * float(np.sqrt(1 + 1 / _BIAS_FRAMES)),
        limits.electrons_per_count,
    )
    return replace(camera, electrons_per_count=_gain(lab, replace(instrument, camera=camera), read_noise))


def _gain(lab: Lab, instrument: Instrument, read_noise_counts: float) -> float:
    """Electrons for each count: mean over variance, between frames of one pattern."""
    camera, limits = instrument.camera, lab.settings.camera
    speckle = 0.3 / instrument.flat_m.size
    photons = 0.5 * min(limits.saturation_counts, 1e5) * camera.electrons_per_count / speckle
    request = Request(
        photons, 10 * speckle, "gain", instrument.whole_detector, may_saturate=0.02, min_frames=6
    )
    exposure = expose(lab, instrument, random_pattern(instrument, 0, 0.6), request)
    frames = [RunFolder(lab.folder).frame(name) for name in exposure.frames]
    signals = np.array([frame.counts - camera.bias_counts for frame in frames])
    lit = (
        ~exposure.saturated
        & ~camera.bad
        & ~camera.hot
        & (signals.mean(axis=0) > 100 + 10 * read_noise_counts**2)
    )
    if lit.sum() < 20:
        raise MeasurementError(
            "there is no light on the camera, though the monitor sees some. Check for a blocked beam, a "
            "mirror that does not move, and camera.peak_electrons_per_joule."
        )
    signals = signals[:, lit]
    # Each frame's own total stands for its flux, so that the laser's flicker is not taken for photon noise.
    expected = np.outer(signals.sum(axis=1), signals.sum(axis=0)) / signals.sum() + 1e-9
    spare = 1 - 1 / len(frames)
    gain = float(1 / np.mean(((signals - expected) ** 2 / spare - read_noise_counts**2) / np.abs(expected)))
    if not 1 / 3 < gain / limits.electrons_per_count < 3:
        lab.warn(
            f"The frames' noise implies {gain:.3g} electrons a count, but the bench file says "
            f"{limits.electrons_per_count:g}, which is kept. The beam may be jittering."
        )
        return limits.electrons_per_count
    return gain
