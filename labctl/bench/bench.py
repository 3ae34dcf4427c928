"""An open bench: its guarded devices, its state, and the ways to stop it and to put it back."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from labctl.arrays import RealArray
from labctl.bench.band import Band
from labctl.bench.clock import Clock
from labctl.bench.devices import warnings_of
from labctl.bench.file.device_sections import MirrorRole
from labctl.bench.guard.filter import GuardedFilter
from labctl.bench.guard.further import GuardedDevice
from labctl.bench.guard.imaging import GuardedCamera, GuardedMirror
from labctl.bench.guard.light import GuardedLaser, StageState
from labctl.bench.guard.monitor import GuardedMonitor, NominalMonitor
from labctl.bench.guard.sentry import Sentry
from labctl.bench.guard.stage import GuardedStage
from labctl.bench.guard.supervisor import Guard, Listener, Supervisor
from labctl.bench.settings import BenchSettings


@dataclass(frozen=True)
class BenchState:
    """What was last commanded and read. None stands for not known."""

    surface_m: RealArray
    polarizer: StageState
    analyzer: StageState
    laser_emitting: bool
    laser_power_fraction: float | None
    monitor_power_w: float | None
    #: Of each further device that is not in its safe state.
    devices: dict[str, dict[str, Any]] = field(default_factory=dict)
    #: The filter's. Also None on a bench that has none.
    band: Band | None = None
    second_surface_m: RealArray | None = None

    @property
    def surfaces_m(self) -> dict[MirrorRole, RealArray]:
        """Of each mirror that the bench has."""
        if self.second_surface_m is None:
            return {"mirror": self.surface_m}
        return {"mirror": self.surface_m, "second_mirror": self.second_surface_m}


class Bench:
    """Made by `labctl.bench.assembly.open_bench`."""

    def __init__(
        self,
        settings: BenchSettings,
        clock: Clock,
        devices: Mapping[str, Any],
        shared: dict[str, Any],
        listener: Listener | None = None,
    ) -> None:
        self.settings = settings
        self.clock = clock
        self.shared = shared
        #: What the devices found doubtful when they connected.
        self.warnings = [
            f"{role}: {text}" for role, device in devices.items() for text in warnings_of(device)
        ]
        self._supervisor = supervisor = Supervisor(settings, clock, listener)
        self.hold = supervisor.hold
        stages = {"polarizer": StageState(), "analyzer": StageState()}
        self.laser = GuardedLaser(devices["laser"], supervisor, stages)
        self.mirrors = {
            role: GuardedMirror(devices[role], supervisor, own) for role, own in settings.mirrors.items()
        }
        self.mirror, self.second_mirror = self.mirrors["mirror"], self.mirrors.get("second_mirror")
        self.camera = GuardedCamera(devices["camera"], supervisor, self.laser)
        self.sentry = Sentry(supervisor, self.laser)
        pair: dict[str, Any] = {
            "supervisor": supervisor,
            "laser": self.laser,
            "stages": stages,
            "sentry": self.sentry,
        }
        self.polarizer = GuardedStage("polarizer", devices["polarizer"], **pair)
        self.analyzer = GuardedStage("analyzer", devices["analyzer"], **pair)
        self.monitor = (
            GuardedMonitor("monitor", devices["monitor"], supervisor)
            if settings.monitor.is_present
            else NominalMonitor(devices["monitor"], supervisor, self.laser, stages)
        )
        self.filter = GuardedFilter(devices["filter"], supervisor, self.monitor) if settings.filter else None
        self.devices = {name: GuardedDevice(name, devices[name], supervisor) for name in settings.devices}
        followers = [each for each in self.devices.values() if each.follows_laser]
        self.laser.followers = [each.follow_laser for each in followers]
        self.laser.emission_checks = [each.look_for_change for each in followers]
        if self.filter:
            self.laser.emission_checks.append(self.filter.check_for_emission)
        supervisor.guards = [
            self.laser,
            *self.mirrors.values(),
            *self.devices.values(),
            self.polarizer,
            self.analyzer,
            self.camera,
            self.monitor,
            *([self.filter] if self.filter else []),
        ]

    @property
    def listener(self) -> Listener | None:
        """Told (role, action, details) after every command and reading. Actions are named as the methods."""
        return self._supervisor.listener

    @listener.setter
    def listener(self, listener: Listener | None) -> None:
        self._supervisor.listener = listener

    def guard(self, name: str) -> Guard[Any]:
        """Of a role or a further device."""
        return next(guard for guard in self._supervisor.guards if guard.role == name)

    def wind_down(self) -> None:
        """Before the safe state at an orderly ending: what a person has done, or alone can do."""
        if not self.clock.is_interrupted:
            self.laser.look_for_stop()
        if self.laser.needs_operator and self.laser.known_emitting and not self.clock.is_interrupted:
            # First, since the answer may take all night.
            for mirror in self.mirrors.values():
                mirror.make_safe()
            self.laser.set_emission(False)

    def make_safe(self) -> list[str]:
        """Try every device, the laser first, from any thread. Returns a line for each that failed."""
        return self._supervisor.make_safe()

    def emergency_stop(self) -> list[str]:
        """`make_safe`, and every command, present or future, raises Aborted until `clear_stop`."""
        self.clock.interrupt()
        return self.make_safe()

    def clear_stop(self) -> None:
        """Accept commands again, after an emergency stop or a person's. The devices stay as they are."""
        with self._supervisor.lock:
            self.clock.clear_interrupt()
            self.laser.lift_hold()

    def state(self) -> BenchState:
        """Asks no device, so it answers at once from any thread."""
        return BenchState(
            surface_m=self.mirror.surface_m,
            polarizer=self.polarizer.state,
            analyzer=self.analyzer.state,
            laser_emitting=self.laser.known_emitting,
            laser_power_fraction=self.laser.known_power_fraction,
            monitor_power_w=self.monitor.known_power_w,
            devices={name: device.known for name, device in self.devices.items() if device.known},
            band=self.filter.known_band if self.filter else None,
            second_surface_m=self.second_mirror.surface_m if self.second_mirror else None,
        )

    def commanded_state(self) -> BenchState:
        """What to restore: the light as it was asked for, whatever a person has done to it since."""
        state, fraction = self.state(), self.laser.commanded_power_fraction
        return replace(
            state,
            laser_emitting=self.laser.commanded_emitting,
            laser_power_fraction=state.laser_power_fraction if fraction is None else fraction,
            band=(self.filter and self.filter.commanded_band) or state.band,
        )

    def restore(self, state: BenchState) -> None:
        """Put the devices back. The light comes last, and a stage that is already there does not move."""
        if self.laser.known_emitting and not state.laser_emitting:
            self.laser.set_emission(False)
        for stage, recorded in ((self.polarizer, state.polarizer), (self.analyzer, state.analyzer)):
            stage.return_to(recorded)
            if recorded.inserted is not None:
                stage.set_inserted(recorded.inserted)
        for role, surface_m in state.surfaces_m.items():
            self.mirrors[role].apply(surface_m)
        if self.filter and state.band:
            self.filter.return_to(state.band)
        for name, device in self.devices.items():
            device.return_to(state.devices.get(name, {}))
        # A power that was only read, left by the laser's last user, may be one that the guard refuses.
        fraction = state.laser_power_fraction
        lowest = self.settings.laser.min_power_fraction
        if fraction is not None and lowest <= fraction <= self.laser.allowed_power_fraction():
            self.laser.set_power(fraction)
        if state.laser_emitting:
            self.laser.set_emission(True)
            # A shutter that has just followed the laser may have been closed by the script.
            for name, device in self.devices.items():
                if device.follows_laser and "state" in state.devices.get(name, {}):
                    device.return_to(state.devices[name])
