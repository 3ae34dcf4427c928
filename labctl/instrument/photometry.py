"""From raw frames to photoelectrons."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.arrays import BooleanArray, IntegerArray, RealArray
from labctl.bench.devices import Region
from labctl.bench.file.device_sections import CameraSettings
from labctl.records.frames import StoredFrame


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

    @classmethod
    def ideal(cls, camera: CameraSettings) -> "CameraCalibration":
        zeros = np.zeros(camera.shape, np.float32)
        return cls(zeros, zeros, zeros, zeros > 0, zeros > 0, 0.0, camera.electrons_per_count)


@dataclass(frozen=True)
class Exposure:
    """The sum of the frames taken of one mirror shape."""

    surface_m: RealArray
    frames: tuple[str, ...]
    region: Region
    #: Raw, and summed.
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

    @classmethod
    def of(cls, frames: Sequence[StoredFrame], surface_m: RealArray, saturation_counts: float) -> "Exposure":
        counts = np.array([frame.counts for frame in frames])
        changes = [(frame.power_after_w - frame.power_before_w) / frame.power_w for frame in frames]
        energies_j = np.array([frame.exposure_s * frame.power_w for frame in frames])
        return cls(
            surface_m=np.array(surface_m),
            frames=tuple(frame.name for frame in frames),
            region=frames[0].region,
            counts=counts.sum(axis=0),
            saturated=counts.max(axis=0) >= saturation_counts,
            exposure_s=sum(frame.exposure_s for frame in frames),
            energy_j=float(energies_j.sum()),
            monitor_scatter=float(np.sqrt(np.mean(np.square(changes)))),
            started_s=frames[0].started_s,
            concentration=float(np.sum((energies_j / energies_j.sum()) ** 2)),
        )


class Light(NamedTuple):
    """An exposure in photoelectrons, at some pixels."""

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
    return Light(
        gain * counts * 2 / (1 + np.sqrt(1 - 4 * loss)),
        gain * exposure.exposure_s * camera.dark_counts_per_s[on_detector].astype(float),
        gain**2 * (frames * camera.read_noise_counts**2 + dark_error.astype(float) ** 2),
        exposure.saturated[in_region] | camera.bad[on_detector],
    )
