"""Testing with light what a camera and its bench file say: the ceiling and the exposures."""

from dataclasses import replace

import numpy as np

from labctl.arrays import RealArray
from labctl.engine import Lab
from labctl.errors import MeasurementError
from labctl.instrument.calibrated import Instrument
from labctl.instrument.photometry import CameraCalibration
from labctl.records.frames import StoredFrame
from labctl.sensing.exposure_timing import ExposureTiming, fit_timing, relative_light
from labctl.sensing.photon_transfer import level_of_stall
from labctl.steps.calibration.patterns import random_pattern
from labctl.steps.exposing import frame_of_energy, highest_power_w, steady_frame

#: Each frame of the search for the ceiling has this many times the light of the last.
_BRIGHTER, _MOST_FRAMES = 3.0, 12
#: This many pixels at a level show that the camera reaches it.
_ENOUGH_PIXELS = 20
#: A sensor bends a little before it stalls, so counts are trusted up to this share of where it does.
_TRUSTED_SHARE = 0.98
#: The timing is tested from the shortest exposure to this many times that, over which the light must grow by
#: the second factor.
_TIMING_RANGE, _LIGHT_RANGE = 25.0, 6.0
_FIRST_LOOK, _TIMING_FRAMES = 10, 64
#: Only pixels below this share of the range are used, where a sensor is linear.
_LINEAR_SHARE = 0.3
#: Light that follows the exposure to this share, rms, needs no correction; worse than the second is named.
_TRUE_TIMING, _POOR_TIMING = 0.004, 0.02


def with_ceiling(lab: Lab, instrument: Instrument, longest_s: float) -> CameraCalibration:
    """Overexpose a speckle pattern, until its peaks pass `camera.saturation_counts` or stop growing."""
    camera, stated = instrument.camera, lab.settings.camera.saturation_counts
    good = ~camera.bad & ~camera.hot
    lab.mirror.apply(random_pattern(instrument, 0, 0.6))
    energy_j = stated * instrument.flat_m.size / instrument.response.peak_counts_per_joule / _BRIGHTER
    earlier: StoredFrame | None = None
    for _ in range(_MOST_FRAMES):
        frame, _ = frame_of_energy(
            lab, camera, energy_j, longest_s=longest_s, region=instrument.whole_detector, purpose="ceiling"
        )
        if np.count_nonzero(frame.counts[good] >= stated) >= _ENOUGH_PIXELS:
            break
        if earlier is not None:
            signals = [(each.counts - camera.bias_counts)[good] for each in (earlier, frame)]
            level = level_of_stall(signals[0], signals[1], camera.read_noise_counts, _ENOUGH_PIXELS)
            if level is not None:
                ceiling = float(np.floor(np.median(camera.bias_counts) + _TRUSTED_SHARE * level))
                if ceiling < stated:
                    lab.warn(
                        f"The camera's counts stop growing at {np.median(camera.bias_counts) + level:.0f}, "
                        f"short of camera.saturation_counts ({stated:g}). Those from {ceiling:.0f} up are "
                        "taken as saturated. Set the key to that."
                    )
                return replace(camera, ceiling_counts=ceiling)
        if frame.exposure_s * frame.power_w < energy_j / _BRIGHTER:
            break
        earlier, energy_j = frame, _BRIGHTER * frame.exposure_s * frame.power_w
    return camera


def with_timing(lab: Lab, instrument: Instrument) -> CameraCalibration:
    """Compare the light in short frames with the exposures that the camera reports for them."""
    camera, limits = instrument.camera, lab.settings.camera
    lab.mirror.apply(random_pattern(instrument, 0, 0.1))
    longest_s = limits.min_exposure_s
    if limits.max_exposure_s < _TIMING_RANGE * limits.min_exposure_s:
        return camera
    # A camera whose least exposure is far above the bench file's gives the same light all through.
    for _ in range(4):
        longest_s = min(_TIMING_RANGE * longest_s, limits.max_exposure_s)
        shortest_s = max(longest_s / _TIMING_RANGE, limits.min_exposure_s)
        series = _Series(lab, instrument, shortest_s, longest_s)
        if not series.is_lit:
            lab.log("The camera's exposure times are not tested: too few pixels are lit and unsaturated.")
            return camera
        reported_s, light = series.extended_to(_FIRST_LOOK)
        if light.max() > _LIGHT_RANGE * light.min():
            break
        longest_s /= 5
    else:
        raise MeasurementError(
            f"the light in a frame hardly grows as its exposure goes from {reported_s.min():.2g} to "
            f"{reported_s.max():.2g} s. Switch off the camera's automatic exposure and gain, and check "
            "camera.min_exposure_s."
        )
    rates = light / reported_s
    if rates.std() < _TRUE_TIMING * rates.mean() and shortest_s < 2 * limits.min_exposure_s:
        return camera
    timing, misfit = fit_timing(*series.extended_to(_TIMING_FRAMES), lambda each_s: series.taken(each_s)[1])
    if timing != ExposureTiming():
        steps = f"go in steps of {1e6 * timing.step_s:.4g} µs, and " if timing.step_s else ""
        lab.detail(
            f"The camera's exposures {steps}differ by {1e6 * timing.offset_s:+.3g} µs from its reports."
        )
    if misfit > _POOR_TIMING:
        lab.warn(
            f"The light in exposures of {shortest_s:.2g} to {longest_s:.2g} s scatters by {100 * misfit:.2g} "
            "% about what their lengths and the monitor imply. Either the camera's timing is irregular or "
            "the light flickers. Raise camera.min_exposure_s, and attenuate the beam."
        )
    return replace(camera, timing=timing)


class _Series:
    """Frames of one scene at one laser power, with exposures that share no rhythm with any step."""

    def __init__(self, lab: Lab, instrument: Instrument, shortest_s: float, longest_s: float) -> None:
        self._lab, self._instrument, self._range_s = lab, instrument, (shortest_s, longest_s)
        camera, laser = instrument.camera, lab.settings.laser
        top = _LINEAR_SHARE * camera.headroom_counts(lab.settings.camera)
        highest_power_w(lab)
        self._power = lab.laser.allowed_power_fraction()
        while True:
            frame = self._frame(longest_s)
            signal = frame.counts - camera.bias_counts
            is_bright = np.mean(signal > top) > 0.1
            if not is_bright or self._power <= laser.min_power_fraction:
                break
            self._power = max(self._power / 5, laser.min_power_fraction)
        self._used = (signal < top) & ~camera.bad & ~camera.hot
        self._scene = signal[self._used]
        self.is_lit = np.count_nonzero(self._scene > top / 30) >= _ENOUGH_PIXELS
        self._rows: list[tuple[float, float]] = []

    def _frame(self, exposure_s: float) -> StoredFrame:
        region = self._instrument.whole_detector
        return steady_frame(self._lab, lambda _: (self._power, exposure_s), region, "exposure timing")

    def taken(self, exposure_s: float) -> tuple[float, float]:
        """A new frame's reported exposure, and its light for a watt at the monitor."""
        frame = self._frame(exposure_s)
        signal = (frame.counts - self._instrument.camera.bias_counts)[self._used]
        return frame.exposure_s, relative_light(signal, self._scene) / frame.power_w

    def extended_to(self, count: int) -> tuple[RealArray, RealArray]:
        """The same of `count` frames."""
        shortest_s, longest_s = self._range_s
        for number in range(len(self._rows), count):
            self._lab.progress("Timing the camera", number, count)
            # Multiples of the golden ratio fill a range evenly, in an order that no drift follows.
            share = number * (5**0.5 - 1) / 2 % 1
            self._rows.append(self.taken(shortest_s * (longest_s / shortest_s) ** share))
        self._lab.progress("Timing the camera", count, count)
        reported_s, light = np.transpose(self._rows)
        return reported_s, light
