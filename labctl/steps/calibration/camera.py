"""Calibrating the camera: darks, bad pixels and read noise, then its response to light."""

from dataclasses import replace

import numpy as np

from labctl.arrays import BooleanArray, RealArray
from labctl.engine import Lab, step
from labctl.errors import MeasurementError
from labctl.instrument.calibrated import Instrument
from labctl.instrument.photometry import CameraCalibration
from labctl.records.folder import RunFolder
from labctl.sensing.photometry.cosmic_rays import cosmic_rays
from labctl.sensing.photon_transfer import clear_of, electrons_per_count, loss_per_count
from labctl.steps.calibration.camera_regions import reads_hole_truly, with_regions_tested
from labctl.steps.calibration.camera_reports import with_ceiling, with_timing
from labctl.steps.calibration.patterns import random_pattern
from labctl.steps.exposing import Request, expose, highest_power_w

_BIAS_FRAMES = 16
_DARK_FRAMES = 4
#: The gain comes from the scatter of this many, to about 2 % in 2,000 pixels.
_LIT_FRAMES = 18
#: Darks are taken at a long exposure and at this share of it, for pixels that the long one saturates.
_SHORT_DARK = 0.05
_HOT_SIGMAS = 8.0
#: A long dark lasts as long as a hole of this contrast takes to give this many electrons, and at least 1 s.
_HOLE_CONTRAST, _HOLE_ELECTRONS = 1e-10, 500.0
#: Lit frames that are too faint are taken again with this much more light, up to twice.
_BRIGHTER = 30.0
_LEAST_LIT_PIXELS = 50
#: A loss of linearity is corrected if it is this many σ from none.
_NONLINEAR_SIGMAS = 4.0
#: The relative σ of the gain from one lit pixel. A stored gain holds within this many σ of a fresh one.
_GAIN_SCATTER, _GAIN_SIGMAS = 0.9, 5.0


@step
def calibrate_camera(lab: Lab, instrument: Instrument) -> CameraCalibration:
    """With the laser off. All else then comes from lit frames."""
    limits, long_s = lab.settings.camera, _long_dark_s(lab, instrument)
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
    # Counts that go in steps, as bits shifted up do, can hide the noise of a dark but not of a lit frame.
    count_step = float(np.gcd.reduce(np.unique(biases).astype(np.int64))) if np.ptp(biases) >= 2 else 0.0
    if count_step > 1 and not (biases % 1).any():
        read_noise = max(read_noise, count_step / np.sqrt(12))
    rate, error = np.zeros(limits.shape), np.zeros(limits.shape)
    measured = np.zeros(limits.shape, bool)
    for share, label in ((_SHORT_DARK, "short darks"), (1.0, "long darks")):
        exposure_s = max(share * long_s, limits.min_exposure_s)
        frames = darks(exposure_s, _DARK_FRAMES, label)
        good = frames.max(axis=0) < limits.saturation_counts
        gain = limits.electrons_per_count
        electrons = gain * (frames - bias)
        electrons -= cosmic_rays(electrons, np.ones(len(frames)), (gain * read_noise) ** 2)
        signal = electrons.mean(axis=0) / gain
        variance = (np.abs(signal) / gain + read_noise**2) / _DARK_FRAMES
        rate[good], error[good] = signal[good] / exposure_s, np.sqrt(variance[good]) / exposure_s
        measured |= good
    # A pixel that never varies, in a camera whose others do, is dead.
    bad = ~measured | ((scatter == 0) & (np.median(scatter) > 1))
    typical = np.median(rate[measured]) if measured.any() else 0.0
    hot = ~bad & (rate > 3 * abs(typical) + _HOT_SIGMAS * error)
    camera = CameraCalibration(
        bias_counts=bias.astype(np.float32),
        dark_counts_per_s=rate.astype(np.float32),
        dark_error_counts_per_s=error.astype(np.float32),
        hot=hot,
        bad=bad,
        # The bias that is taken off every frame has noise of its own.
        read_noise_counts=read_noise * float(np.sqrt(1 + 1 / _BIAS_FRAMES)),
        electrons_per_count=limits.electrons_per_count,
    )
    camera = with_ceiling(lab, replace(instrument, camera=camera), long_s)
    camera = with_timing(lab, replace(instrument, camera=camera))
    camera, well_lit_j = _with_response(lab, replace(instrument, camera=camera), read_noise)
    return with_regions_tested(lab, replace(instrument, camera=camera), well_lit_j)


@step
def check_camera(lab: Lab, instrument: Instrument) -> str | None:
    """What fresh frames show to have changed since the instrument's camera was calibrated, if anything."""
    camera, shortest_s = instrument.camera, lab.settings.camera.min_exposure_s
    if shift := _dark_shift_counts(lab, camera, shortest_s):
        return f"the black level has changed by {shift:+.3g} counts"
    read_noise = camera.read_noise_counts / float(np.sqrt(1 + 1 / _BIAS_FRAMES))
    signals, lit, photons, _ = _lit_frames(lab, instrument, read_noise)
    gain = electrons_per_count(signals * (1 + camera.loss_per_count * signals), lit, read_noise)
    # The stored gain is as uncertain as this one.
    allowed = 1 + _GAIN_SIGMAS * _GAIN_SCATTER * np.sqrt(2 / lit.sum())
    if not 1 / allowed < gain / camera.electrons_per_count < allowed:
        return f"a count was {camera.electrons_per_count:.3g} electrons and is now {gain:.3g}"
    if not reads_hole_truly(lab, instrument, photons / instrument.photons_per_joule / len(signals)):
        return "the camera sends other pixels when it is asked for the hole's"
    if shift := _dark_shift_counts(lab, camera, _long_dark_s(lab, instrument)):
        return f"a long dark has changed by {shift:+.3g} counts"
    return None


def _dark_shift_counts(lab: Lab, camera: CameraCalibration, exposure_s: float) -> float:
    """A fresh dark less the calibration's, or 0 if that is within one pixel's noise, as a bias wanders."""
    lab.laser.set_emission(False)
    frame = lab.take_frame(exposure_s, purpose="dark check")
    dark = camera.dark_counts_per_s * frame.exposure_s
    shift = float(np.median(frame.counts - camera.bias_counts - dark))
    noise = np.sqrt(camera.read_noise_counts**2 + abs(np.median(dark)) / camera.electrons_per_count)
    return shift if abs(shift) > max(noise, 1.0) else 0.0


def _long_dark_s(lab: Lab, instrument: Instrument) -> float:
    hole_e_per_s = _HOLE_CONTRAST * instrument.photons_per_joule * highest_power_w(lab)
    return min(max(_HOLE_ELECTRONS / hole_e_per_s, 1.0), lab.settings.camera.max_exposure_s)


def _pattern_frames(
    lab: Lab, instrument: Instrument, photons: float, brightest: float
) -> tuple[RealArray, BooleanArray]:
    """Frames of one speckle pattern in counts above the bias, and the pixels that can be used."""
    request = Request(
        photons, brightest, "gain", instrument.whole_detector, may_saturate=0.02, min_frames=_LIT_FRAMES
    )
    exposure = expose(lab, instrument, random_pattern(instrument, 0, 0.6), request)
    camera, folder = instrument.camera, RunFolder(lab.folder)
    signals = np.array([folder.frame(name).counts - camera.bias_counts for name in exposure.frames])
    return signals, clear_of(exposure.saturated | camera.bad) & ~camera.hot


def _lit_frames(
    lab: Lab, instrument: Instrument, read_noise_counts: float
) -> tuple[RealArray, BooleanArray, float, float]:
    """Well-lit frames of the pattern, and their lit pixels. Then the photons and the peak that were asked."""
    camera, limits = instrument.camera, lab.settings.camera
    speckle = 0.3 / instrument.flat_m.size
    photons = (
        _LIT_FRAMES / 6 * min(camera.saturation_counts(limits), 1e5) * camera.electrons_per_count / speckle
    )
    for factor in (1, _BRIGHTER, _BRIGHTER**2):
        signals, usable = _pattern_frames(lab, instrument, photons * factor, 10 * speckle / factor)
        lit = usable & (signals.mean(axis=0) > 100 + 10 * read_noise_counts**2)
        if lit.sum() >= _LEAST_LIT_PIXELS:
            return signals, lit, photons * factor, 10 * speckle / factor
    raise MeasurementError(
        "there is no light on the camera, though the monitor sees some. Check for a blocked beam, a "
        "mirror that does not move, and camera.peak_electrons_per_joule."
    )


def _with_response(
    lab: Lab, instrument: Instrument, read_noise_counts: float
) -> tuple[CameraCalibration, float]:
    """With the gain and the linearity. Also the energy that lights one frame of the pattern well."""
    camera, limits = instrument.camera, lab.settings.camera
    signals, lit, photons, brightest = _lit_frames(lab, instrument, read_noise_counts)
    bright = signals.mean(axis=0)
    dimming = 4 * len(signals) / _LIT_FRAMES
    faint = _pattern_frames(lab, instrument, photons / dimming, brightest / 10)[0].mean(axis=0)
    # At its dimmest, a bench may not manage a fainter frame.
    if bright[lit].sum() > 1.5 * faint[lit].sum() > 0:
        loss, sigma = loss_per_count(bright, faint, lit)
        camera = replace(camera, loss_per_count=loss if abs(loss) > _NONLINEAR_SIGMAS * sigma else 0.0)
    gain = electrons_per_count(signals * (1 + camera.loss_per_count * signals), lit, read_noise_counts)
    if not 1 / 3 < gain / limits.electrons_per_count < 3:
        lab.warn(
            f"The frames' noise implies {gain:.3g} electrons a count, but the bench file says "
            f"{limits.electrons_per_count:g}, which is kept. Check it, and that the beam is steady."
        )
        gain = camera.electrons_per_count
    well_lit_j = photons / instrument.photons_per_joule / len(signals)
    return replace(camera, electrons_per_count=gain), well_lit_j
