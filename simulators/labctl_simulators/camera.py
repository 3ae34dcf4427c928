"""The simulated camera: from light to counts."""

from collections.abc import Callable

import numpy as np

from labctl.arrays import RealArray
from labctl.bench.clock import Clock
from labctl.bench.devices import Frame, Region
from labctl.bench.file.device_sections import CameraSettings
from labctl_simulators.devices import SimulatedDevice, SimulatedMirror
from labctl_simulators.randomness import Drift
from labctl_simulators.settings import CameraTruth

#: (actuator phases, start, length, region) -> watts at the monitor × contrast, in each pixel.
Light = Callable[[RealArray, float, float, Region], RealArray]

# NumPy cannot draw Poisson numbers with a mean much larger, and no converter counts so far.
_MAX_ELECTRONS = 1e15


class SimulatedCamera(SimulatedDevice):
    def __init__(
        self,
        settings: CameraSettings,
        truth: CameraTruth,
        light: Light,
        mirror: SimulatedMirror,
        faults: np.random.Generator,
        noise: np.random.Generator,
        bias_wander: Drift,
        clock: Clock,
    ) -> None:
        self._truth, self._light, self._mirror, self._noise, self._clock = truth, light, mirror, noise, clock
        self._electrons_per_joule = settings.peak_electrons_per_joule * truth.throughput
        self._electrons_per_count = truth.electrons_per_count or settings.electrons_per_count
        self._loss_per_electron = truth.nonlinearity / (
            settings.saturation_counts * self._electrons_per_count
        )
        self._bias_wander, self._opened_s = bias_wander, clock.now_s()
        hot = faults.random(settings.shape) < truth.hot_pixel_fraction
        self._dark_e_per_s = (
            truth.dark_current_e_per_s
            + truth.stray_light_e_per_s
            + hot * faults.exponential(truth.hot_pixel_e_per_s, settings.shape)
        )
        self._last_phases_rad = mirror.true_phases_rad

    def expose(self, exposure_s: float, region: Region) -> Frame:
        truth, started_s = self._truth, self._clock.now_s()
        phases_rad, stamp_s = self._mirror.true_phases_rad, started_s
        if phases_rad is not self._last_phases_rad and self._noise.random() < truth.stale_frame_probability:
            phases_rad, stamp_s = self._last_phases_rad, self._mirror.moved_s - exposure_s
        self._last_phases_rad = self._mirror.true_phases_rad
        rate = self._light(phases_rad, started_s, exposure_s, region) * self._electrons_per_joule
        self._clock.sleep(exposure_s + truth.readout_s)

        mean = np.clip((rate + self._dark_e_per_s[region.slices]) * exposure_s, 0, _MAX_ELECTRONS)
        electrons = np.minimum(self._noise.poisson(mean), truth.full_well_e or np.inf)
        if truth.nonlinearity:
            # Held from falling again, far beyond saturation.
            electrons = electrons * (1 - np.clip(self._loss_per_electron * electrons, -0.5, 0.5))
        electrons = electrons + truth.read_noise_e * self._noise.standard_normal(mean.shape)
        wander = self._bias_wander.mean(round(self._clock.now_s() - self._opened_s, 3), 0.0)
        bias_counts = truth.bias_counts + truth.bias_wander_counts * wander
        counts = np.rint(electrons / self._electrons_per_count + bias_counts)
        counts = np.clip(counts, 0, 2**truth.bits - 1).astype(np.uint16 if truth.bits <= 16 else np.int32)
        return Frame(counts, exposure_s, region, stamp_s)
