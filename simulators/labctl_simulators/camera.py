"""The simulated camera: from light to counts."""

from collections.abc import Callable

import numpy as np

from labctl.arrays import RealArray
from labctl.bench.clock import Clock
from labctl.bench.devices import Frame, Region
from labctl.bench.file.device_sections import CameraSettings
from labctl_simulators.devices import MirrorsInTurn, SimulatedDevice
from labctl_simulators.randomness import Drift
from labctl_simulators.settings import CameraTruth

#: (actuator phases, start, length, region) -> watts at the monitor × contrast, in each pixel.
Light = Callable[[RealArray, float, float, Region], RealArray]

# NumPy cannot draw Poisson numbers with a mean much larger, and no converter counts so far.
_MAX_ELECTRONS = 1e15
_LONGEST_TRACK_PIXELS = 4


class SimulatedCamera(SimulatedDevice):
    def __init__(
        self,
        settings: CameraSettings,
        truth: CameraTruth,
        light: Light,
        mirror: MirrorsInTurn,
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
        self._pixel_gains = np.exp(truth.pixel_gain_scatter * faults.standard_normal(settings.shape))
        self._last_phases_rad = mirror.true_phases_rad
        self._trapped_e = np.zeros(settings.shape)

    def expose(self, exposure_s: float, region: Region) -> Frame:
        truth, started_s = self._truth, self._clock.now_s()
        phases_rad, stamp_s = self._mirror.true_phases_rad, started_s
        if phases_rad is not self._last_phases_rad and self._noise.random() < truth.stale_frame_probability:
            phases_rad, stamp_s = self._last_phases_rad, self._mirror.moved_s - exposure_s
        self._last_phases_rad = self._mirror.true_phases_rad
        phases_rad = phases_rad - self._mirror.true_lag_rad(started_s + exposure_s / 2)
        rate = self._light(phases_rad, started_s, exposure_s, region) * self._electrons_per_joule
        rate *= self._pixel_gains[region.slices]
        self._clock.sleep(exposure_s + truth.readout_s)

        mean = (rate + self._dark_e_per_s[region.slices]) * exposure_s
        if truth.persistence:
            mean += self._released_e(rate * exposure_s, region)
        if truth.cosmic_rays_per_s:
            mean += self._cosmic_rays_e(exposure_s, region)
        mean = np.clip(mean, 0, _MAX_ELECTRONS)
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

    def _released_e(self, starlight_e: RealArray, region: Region) -> RealArray:
        """What the last frame left behind. This one's light takes its place."""
        released_e, self._trapped_e = self._trapped_e[region.slices], np.zeros_like(self._trapped_e)
        held_e = np.minimum(starlight_e, self._truth.full_well_e or np.inf)
        self._trapped_e[region.slices] = self._truth.persistence * held_e
        return released_e

    def _cosmic_rays_e(self, exposure_s: float, region: Region) -> RealArray:
        noise, charge_e = self._noise, np.zeros((region.rows, region.columns))
        for _ in range(noise.poisson(self._truth.cosmic_rays_per_s * exposure_s * charge_e.size)):
            steps = np.arange(noise.integers(_LONGEST_TRACK_PIXELS) + 1)
            places = noise.integers(charge_e.shape) + np.outer(steps, noise.integers(-1, 2, 2))
            places = places[((places >= 0) & (places < charge_e.shape)).all(axis=1)]
            charge_e[*places.T] += noise.exponential(self._truth.cosmic_ray_e, len(places))
        return charge_e
