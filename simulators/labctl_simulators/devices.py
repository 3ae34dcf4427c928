"""The simulated mirror, stages, laser, filter and monitor. Procedures see no attribute named `true_...`."""

from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np

from labctl.arrays import RealArray
from labctl.bench.band import Band
from labctl.bench.clock import Clock
from labctl.bench.layout.geometry import live_actuators
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl.optics.mirror import radians_per_metre
from labctl.optics.propagation import centred_grid
from labctl_simulators.plates import Pose
from labctl_simulators.randomness import Drift, stream
from labctl_simulators.settings import MirrorTruth, MonitorTruth, SimulationSettings, StageTruth


class SimulatedDevice:
    def describe(self) -> str:
        return f"simulated {type(self).__name__.removeprefix('Simulated').lower()}"

    def make_safe(self) -> None:
        """Most have nothing to undo."""

    def close(self) -> None:
        """None holds a connection."""


class SimulatedMirror(SimulatedDevice):
    def __init__(self, settings: BenchSettings, truth: MirrorTruth, seed: int, clock: Clock) -> None:
        self._clock = clock
        self._live = live_actuators(settings.mirror)
        self._stuck_m = truth.stuck_surface_m
        name = "gains" if settings.mirror.role == "mirror" else "second gains"
        scatter = truth.gain_scatter * stream(seed, name).standard_normal(self._live.size)
        self._gains = truth.gain * (1 + scatter)
        if truth.gain_map is not None:
            self._gains *= _measured_gains(truth.gain_map, settings)
        self._bias_m = truth.bias_deflection_m
        bits = truth.dac_bits
        self._step_m = None if bits is None else 2 * settings.mirror.max_stroke_m / 2**bits
        sign = truth.sign or settings.mirror.phase_sign
        self._radians_per_metre = sign * radians_per_metre(settings.optics.wavelength_m)
        self.true_phases_rad = self.true_response_rad(np.zeros(self._live.size))
        self.moved_s = clock.now_s()
        self._creep, self._creep_time_s = truth.creep, truth.creep_time_s
        self._lag_at_move_rad = np.zeros(self._live.size)

    def true_lag_rad(self, time_s: float) -> RealArray:
        """How far creep still has to take the actuators, to reach `true_phases_rad`."""
        since_s = max(round(time_s - self.moved_s, 3), 0.0)
        return np.asarray(self._lag_at_move_rad * np.exp(-since_s / self._creep_time_s))

    def true_response_rad(self, surface_m: RealArray) -> RealArray:
        commanded_m = np.ravel(surface_m)
        if self._step_m is not None:
            commanded_m = np.round(commanded_m / self._step_m) * self._step_m
        if self._bias_m is not None:
            # The driver takes the slope at the flat's voltage for the whole response.
            voltage = np.maximum(1 + commanded_m / (2 * self._bias_m), 0)
            commanded_m = self._bias_m * (voltage**2 - 1)
        return np.where(self._live, commanded_m * self._gains, self._stuck_m) * self._radians_per_metre

    def apply(self, surface_m: RealArray) -> None:
        phases_rad, now_s = self.true_response_rad(surface_m), self._clock.now_s()
        self._lag_at_move_rad = self.true_lag_rad(now_s) + self._creep * (phases_rad - self.true_phases_rad)
        self.true_phases_rad, self.moved_s = phases_rad, now_s

    def make_safe(self) -> None:
        self.apply(np.zeros(self._live.size))


class MirrorsInTurn:
    """All of a bench's, as the camera needs them: their actuators end to end."""

    def __init__(self, mirrors: Collection[SimulatedMirror]) -> None:
        self._mirrors = mirrors
        self._parts: list[RealArray] = []

    @property
    def true_phases_rad(self) -> RealArray:
        """The same array until one of them moves."""
        parts = [each.true_phases_rad for each in self._mirrors]
        if list(map(id, parts)) != list(map(id, self._parts)):
            self._parts, self._phases_rad = parts, np.concatenate(parts)
        return self._phases_rad

    @property
    def moved_s(self) -> float:
        return max(each.moved_s for each in self._mirrors)

    def true_lag_rad(self, time_s: float) -> RealArray:
        return np.concatenate([each.true_lag_rad(time_s) for each in self._mirrors])


def _measured_gains(path: Path, settings: BenchSettings) -> RealArray:
    from labctl.instrument.maps import read_map

    gains, across = read_map(path), settings.mirror.actuators_across
    if gains.shape != (across, across):
        raise InputError(
            f"{path}: is {gains.shape[0]} × {gains.shape[1]}, and the mirror is {across} × {across}."
        )
    line_m = centred_grid(across, settings.mirror.pitch_m)
    typical = np.median(gains[np.hypot(line_m[:, None], line_m) <= settings.optics.aperture.width_m / 2])
    if typical == 0:
        raise InputError(f"{path}: most gains in the beam are 0. Check the file.")
    return np.ravel(gains / typical)


class SimulatedStage(SimulatedDevice):
    def __init__(
        self,
        truth: StageTruth,
        passes_x_deg: float,
        faults: np.random.Generator,
        noise: np.random.Generator,
        clock: Clock,
        jams_after_moves: int | None = None,
        slips: bool = False,
        sense: int = 1,
    ) -> None:
        self._truth, self._noise, self._clock = truth, noise, clock
        self._built_zero_deg = passes_x_deg + truth.max_zero_error_deg * faults.uniform(-1, 1)
        self._zero_deg = self._built_zero_deg
        self._moves_left = np.inf if jams_after_moves is None else jams_after_moves
        self._slips, self._sense = slips, sense
        self.true_inserted = False
        self._reported_deg = 0.0
        #: The pass axis, from x towards y.
        self.true_axis_deg = -sense * self._zero_deg
        #: As in `Pose`. Set it to play the person who slides the mount.
        self.slide_widths = 0j

    @property
    def true_pose(self) -> Pose:
        return Pose(self.true_axis_deg, self.slide_widths)

    def set_inserted(self, inserted: bool) -> None:
        if inserted != self.true_inserted:
            self._clock.sleep(self._truth.insertion_s)
        self.true_inserted = inserted

    def is_inserted(self) -> bool:
        return self.true_inserted

    def rotate(self, angle_deg: float) -> None:
        travel_deg = angle_deg - self._reported_deg
        self._clock.sleep(abs(travel_deg) / (self._truth.speed_deg_per_s or np.inf))
        self._moves_left -= 1
        if self._moves_left >= 0 or self._slips:
            self._reported_deg = angle_deg
        if self._moves_left >= 0:
            lag_deg = np.sign(travel_deg) * self._truth.backlash_deg / 2
            scatter_deg = self._truth.repeatability_deg * self._noise.standard_normal()
            self.true_axis_deg = self._sense * (angle_deg - self._zero_deg - lag_deg + scatter_deg)

    def angle_deg(self) -> float:
        return self._reported_deg

    def home(self) -> None:
        self._zero_deg = self._built_zero_deg + self._truth.repeatability_deg * self._noise.standard_normal()
        self.rotate(0.0)


class SimulatedLaser(SimulatedDevice):
    def __init__(self, truth: SimulationSettings, noise: np.random.Generator, clock: Clock) -> None:
        self._truth, self._dropouts_s = truth.laser, truth.faults.dropouts_s
        self._opened_s = clock.now_s()
        self._drifts = [Drift(noise, truth.laser.drift_time_s) for _ in range(3)]
        self._emitting = False
        self._fraction = 0.0
        self.interlock_closed = True

    def set_emission(self, on: bool) -> None:
        self._emitting = on

    def is_emitting(self) -> bool:
        return self._emitting and self.interlock_closed

    def set_power(self, fraction: float) -> None:
        self._fraction = fraction

    def power_fraction(self) -> float:
        return self._fraction

    def is_interlock_closed(self) -> bool:
        return self.interlock_closed

    def make_safe(self) -> None:
        self._emitting = False

    def true_coherency_w(self, start_s: float, length_s: float) -> RealArray:
        """The 2 × 2 coherency matrix, averaged over an interval."""
        # Rounded, so that a seeded run does not depend on the last bits of the date.
        start_s = round(start_s - self._opened_s, 3)
        power, stokes_q, stokes_u = (drift.mean(start_s, length_s) for drift in self._drifts)
        length_s = max(length_s, 1e-9)
        dark_s = sum(
            max(0.0, min(start_s + length_s, begin_s + spell_s) - max(start_s, begin_s))
            for begin_s, spell_s in self._dropouts_s
        )
        power_w = self._truth.full_power_w * self._fraction * self.is_emitting()
        power_w *= (1 + self._truth.power_drift * power) * max(0.0, 1 - dark_s / length_s)
        along, across = self._truth.polarization_drift * stokes_q, self._truth.polarization_drift * stokes_u
        return np.asarray(power_w / 2 * np.array([[1 + along, across], [across, 1 - along]]))


class SimulatedFilter(SimulatedDevice):
    """A bench with no filter has one all the same, which stays at the bench file's band."""

    def __init__(self, band: Band) -> None:
        self._band = band
        self.is_open = True

    def set_band(self, centre_m: float, width_m: float) -> None:
        self._band = Band(centre_m, width_m)

    def band(self) -> Band:
        return self._band


class SimulatedMonitor(SimulatedDevice):
    """`true_power_w` gives what a meter that is set to a wavelength would read, without noise."""

    def __init__(
        self,
        truth: MonitorTruth,
        true_power_w: Callable[[float], float],
        wavelength_m: float,
        noise: np.random.Generator,
    ) -> None:
        self._truth, self._true_power_w, self._noise = truth, true_power_w, noise
        self._wavelength_m = wavelength_m

    def set_wavelength(self, wavelength_m: float) -> None:
        self._wavelength_m = wavelength_m

    def read_power_w(self) -> float:
        relative, absolute = self._noise.standard_normal(2)
        return float(
            self._true_power_w(self._wavelength_m) * (1 + self._truth.relative_noise * relative)
            + self._truth.noise_w * absolute
        )
