"""The guard of the power monitor, and its stand-in."""

import math

from labctl.bench.devices import PowerMonitor
from labctl.bench.guard.light import GuardedLaser, StageState
from labctl.bench.guard.supervisor import Guard, Supervisor
from labctl.errors import DeviceError, LimitError, UnsafeError


class GuardedMonitor(Guard[PowerMonitor]):
    #: The last reading.
    known_power_w: float | None = None
    _wavelength_m: float | None = None

    def set_wavelength(self, wavelength_m: float) -> None:
        """Does nothing to a monitor that has no such setting."""
        wavelength_m = self._number(wavelength_m, "the wavelength")
        if not 1e-7 <= wavelength_m <= 2e-5:
            raise LimitError(f"wavelength {wavelength_m:g} refused: give it in metres")
        if hasattr(self._device, "set_wavelength") and wavelength_m != self._wavelength_m:
            with self._command(), self._talking():
                self._device.set_wavelength(wavelength_m)
            self._wavelength_m = wavelength_m
            self._tell("set_wavelength", wavelength_m=wavelength_m)

    def read_power_w(self) -> float:
        """A reading near zero is passed on. No reading is unsafe, since nothing then watches the light."""
        with self._supervisor.lock, self._talking(UnsafeError):
            power_w = float(self._device.read_power_w())
            if not math.isfinite(power_w):
                raise DeviceError(f"it reads {power_w}; check its range and sensor")
        self.known_power_w = power_w
        self._tell("read_power_w", power_w=power_w)
        return power_w


class NominalMonitor(GuardedMonitor):
    """Stands in for a monitor that the bench lacks, with what it would read of a steady laser."""

    def __init__(
        self, device: PowerMonitor, supervisor: Supervisor, laser: GuardedLaser, stages: dict[str, StageState]
    ) -> None:
        super().__init__("monitor", device, supervisor)
        self._laser = laser
        self._stages = stages

    def read_power_w(self) -> float:
        # The laser is asked, since it may have gone off by itself.
        fraction = self._laser.power_fraction() if self._laser.is_emitting() else 0.0
        # A monitor sits behind the polarizer, which passes half of an unpolarized beam.
        passed = 0.5 if self._stages["polarizer"].inserted else 1.0
        self.known_power_w = power_w = self._supervisor.settings.monitor.nominal_power_w * fraction * passed
        self._tell("read_power_w", power_w=power_w, is_nominal=True)
        return power_w
