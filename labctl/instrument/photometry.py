"""From raw frames to photoelectrons."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from labctl.arrays import BooleanArray, IntegerArray, RealArray
from labctl.bench.devices import Region
from labctl.bench.file.device_sections import CameraSettings
from labctl.records.frames import StoredFrame
from labctl.sensing.exposure_timing import ExposureTiming
from labctl.sensing.photometry.cosmic_rays import cosmic_rays
from labctl.sensing.photometry.pixel_gains import PixelGains

#: A pixel that responds less than this, or more than its inverse, is bad.
_LEAST_GAIN = 0.3


@dataclass(frozen=True)
class CameraCalibration:
    """Maps cover the whole detector."""

    bias_counts: RealArray
    #: Dark current and steady stray light.
    dark_counts_per_s: RealArray
    dark_error_counts_per_s: RealArray
    hot: BooleanArray
    #: Too hot to use, or not responding.
    bad: BooleanArray
    read_noise_counts: float
    electrons_per_count: float
    #: Light that would give s counts above the bias gives s · (1 − this · s).
    loss_per_count: float = 0.0
    #: Raw counts from here up are saturated; None unless the camera was seen to stop short of its bench file.
    ceiling_counts: float | None = None
    timing: ExposureTiming = field(default_factory=ExposureTiming)
    #: Whether regions show other pixels than they claim on every grid, so that frames must be read whole.
    misplaces_regions: bool = False
    #: Otherwise, the rows and columns of the grid on which they show their own.
    region_grid: tuple[int, int] = (1, 1)
    #: None where all pixels are taken to respond alike.
    pixel_gains: PixelGains | None = None

    @classmethod
    def ideal(cls, camera: CameraSettings) -> "CameraCalibration":
        zeros = np.zeros(camera.shape, np.float32)
        return cls(
            bias_counts=zeros,
            dark_counts_per_s=zeros,
            dark_error_counts_per_s=zeros,
            hot=zeros > 0,
            bad=zeros > 0,
            read_noise_counts=0.0,
            electrons_per_count=camera.electrons_per_count,
        )

    def with_gains(self, measured: PixelGains) -> "CameraCalibration":
        is_bad = (measured.gains < _LEAST_GAIN) | (measured.gains > 1 / _LEAST_GAIN)
        usable = replace(measured, gains=np.where(is_bad, 1, measured.gains))
        return replace(self, pixel_gains=usable, bad=self.bad | is_bad)

    def saturation_counts(self, stated: CameraSettings) -> float:
        return min(stated.saturation_counts, self.ceiling_counts or np.inf)

    def headroom_counts(self, stated: CameraSettings) -> float:
        """From the bias to saturation."""
        return self.saturation_counts(stated) - float(np.median(self.bias_counts[::4, ::4]))

    def energy_j(self, frame: StoredFrame) -> float:
        """Through the monitor, while the camera was really exposing."""
        return self.timing.true_s(frame.exposure_s) * frame.power_w

    def region_to_read(self, wanted: Region) -> Region:
        rows, columns = self.bias_counts.shape
        return on_grid(
            wanted, (rows, columns) if self.misplaces_regions else self.region_grid, (rows, columns)
        )


def on_grid(region: Region, grid: tuple[int, int], shape: tuple[int, int]) -> Region:
    """Widened until each side is a whole number of steps from the detector's edge on that side.

    The camera then treats it as it does the whole detector, wherever on the sensor that begins, and
    whichever way it is flipped.
    """
    before = np.array(region[:2]) % grid
    after = (np.array(shape) - region[:2] - region[2:]) % grid
    return Region(*(region[:2] - before).tolist(), *(region[2:] + before + after).tolist())


def within(region: Region, outer: Region) -> Region:
    """Counted from the corner of `outer`."""
    return region._replace(row=region.row - outer.row, column=region.column - outer.column)


@dataclass(frozen=True)
class Exposure:
    """The sum of the frames taken of one mirror shape."""

    surface_m: RealArray
    frames: tuple[str, ...]
    region: Region
    #: Raw and summed, less any cosmic rays.
    counts: RealArray
    #: In any of the frames.
    saturated: BooleanArray
    exposure_s: float
    #: Through the monitor.
    energy_j: float
    #: Relative rms difference between the monitor's readings before and after a frame.
    monitor_scatter: float
    #: Of the first frame, on the bench's clock.
    started_s: float = 0.0
    #: The sum of the squares of the frames' shares of the light.
    concentration: float = 1.0
    #: How often the run had been resumed when it was taken.
    attempt: int = 0
    #: How many pixels had a cosmic ray taken out.
    struck_pixels: int = 0

    @classmethod
    def of(
        cls,
        frames: Sequence[StoredFrame],
        surface_m: RealArray,
        region: Region,
        camera: CameraCalibration,
        stated: CameraSettings,
        keeps_cosmic_rays: bool = False,
    ) -> "Exposure":
        """The frames hold `region`, and are cropped to it."""
        inside = within(region, frames[0].region)
        counts = np.array([frame.counts[inside.slices] for frame in frames])
        changes = [(frame.power_after_w - frame.power_before_w) / frame.power_w for frame in frames]
        energies_j = np.array([camera.energy_j(frame) for frame in frames])
        lengths_s = np.array([camera.timing.true_s(frame.exposure_s) for frame in frames])
        total, saturated = counts.sum(axis=0), counts.max(axis=0) >= camera.saturation_counts(stated)
        struck = np.zeros(total.shape)
        if len(frames) > 1 and not keeps_cosmic_rays:
            struck = _struck_counts(counts, lengths_s, energies_j, region, camera) * ~saturated
        return cls(
            surface_m=np.array(surface_m),
            frames=tuple(frame.name for frame in frames),
            region=region,
            counts=total - struck if struck.any() else total,
            saturated=saturated,
            exposure_s=sum(lengths_s.tolist()),
            energy_j=float(energies_j.sum()),
            monitor_scatter=float(np.sqrt(np.mean(np.square(changes)))),
            started_s=frames[0].started_s,
            concentration=float(np.sum((energies_j / energies_j.sum()) ** 2)),
            struck_pixels=int(np.count_nonzero(struck)),
        )


def _struck_counts(
    counts: RealArray, lengths_s: RealArray, energies_j: RealArray, region: Region, camera: CameraCalibration
) -> RealArray:
    """What cosmic rays add to the sum of these frames."""
    gain = camera.electrons_per_count
    dark, dark_error = (
        gain * np.multiply.outer(lengths_s, rate[region.slices])
        for rate in (camera.dark_counts_per_s, camera.dark_error_counts_per_s)
    )
    signals = gain * (counts - camera.bias_counts[region.slices]) - dark
    variances = np.abs(dark) + dark_error**2 + (gain * camera.read_noise_counts) ** 2
    return np.asarray(cosmic_rays(signals, energies_j, variances).sum(axis=0) / gain)


class Light(NamedTuple):
    """An exposure at some pixels, in the photoelectrons that a pixel of the mean gain would have."""

    #: Background included.
    electrons: RealArray
    background: RealArray
    #: Of all but photon noise.
    variance: RealArray
    unusable: BooleanArray

    @property
    def signal(self) -> RealArray:
        return np.asarray(self.electrons - self.background)


def light_in(exposure: Exposure, camera: CameraCalibration, pixels: IntegerArray | None = None) -> Light:
    """At M × 2 (row, column) pixels of the detector, or over the exposure's whole region."""
    region, frames, gain = exposure.region, len(exposure.frames), camera.electrons_per_count
    on_detector = region.slices if pixels is None else tuple(pixels.T)
    in_region = ... if pixels is None else tuple((pixels - region[:2]).T)
    dark_error = camera.dark_error_counts_per_s[on_detector] * exposure.exposure_s
    counts = exposure.counts[in_region] - frames * camera.bias_counts[on_detector].astype(float)
    loss = np.minimum(camera.loss_per_count * exposure.concentration * counts, 0.2)
    response = camera.pixel_gains.gains[on_detector].astype(float) if camera.pixel_gains else 1.0
    electrons = gain / response * counts * 2 / (1 + np.sqrt(1 - 4 * loss))
    variance = (gain / response) ** 2 * (frames * camera.read_noise_counts**2 + dark_error.astype(float) ** 2)
    return Light(
        electrons,
        gain / response * exposure.exposure_s * camera.dark_counts_per_s[on_detector].astype(float),
        # A weak pixel has fewer photons than its electrons now say.
        variance + np.abs(electrons) * np.maximum(1 / response - 1, 0),
        exposure.saturated[in_region] | camera.bad[on_detector],
    )
