"""A whole bench of emulators, and the bench file that names the real drivers for them."""

import contextlib
import importlib.util
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, TypeVar

import yaml

from labctl.bench.guard.hold import Hold
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl_simulators.emulators.apt import AptUnit
from labctl_simulators.emulators.camera import Sensor
from labctl_simulators.emulators.elliptec import ElliptecBus, ElliptecUnit
from labctl_simulators.emulators.esp301 import DEGREES, MILLIMETRES, Esp301, EspAxis
from labctl_simulators.emulators.light_path import LightPath
from labctl_simulators.emulators.mirror import MirrorElectronics
from labctl_simulators.emulators.motor import Motor, StageRole, sliding_motor, turning_motor
from labctl_simulators.emulators.nkt_filters import VARIA_RANGE_M, Select, Varia
from labctl_simulators.emulators.power_meter import PowerMeter
from labctl_simulators.emulators.quirks import QUIRKS, check_quirks
from labctl_simulators.emulators.superk import SuperK
from labctl_simulators.emulators.truth import TruthWindow
from labctl_simulators.emulators.wire import LOOPBACK, Instrument, Wire

_FIRST_LINE = "# Written by `labctl emulate`, and good for as long as that process runs.\n"
_ROTATOR_DEG_PER_S = {"ell14": 430.0, "kdc101": 10.0, "k10cr1": 10.0, "k10cr2": 10.0, "esp301": 20.0}
_INSERTERS = ("ell6", "ell9", "mff101", "esp301")
_CHOICES = {
    "mirror": ("boston", "alpao"),
    "camera": ("micro-manager", "basler"),
    "laser": ("extreme", "fianium", "evo"),
    "filter": ("varia", "select"),
}
DEFAULT_MODELS = {
    "mirror": "boston",
    "camera": "micro-manager",
    "polarizer": "ell14+ell6",
    "analyzer": "kdc101+mff101",
    "laser": "extreme",
}
_SLIDE_IN_MM = 25.0

Plugged = TypeVar("Plugged", bound=Instrument)


class Rack:
    """`models` changes entries of DEFAULT_MODELS, or adds a filter. `quirks` names entries of QUIRKS."""

    def __init__(
        self,
        settings: BenchSettings,
        seed: int = 0,
        models: dict[str, str] | None = None,
        quirks: Sequence[str] = (),
    ) -> None:
        chosen = _checked(DEFAULT_MODELS | (models or {}))
        check_quirks(quirks, chosen)
        self.path = path = LightPath(settings, seed)
        self.wires: list[Wire] = []
        #: By names such as "analyzer rotator".
        self.motors: dict[str, Motor] = {}
        self.controllers: dict[str, Instrument] = {}
        self._elliptec: ElliptecBus | None = None
        self._newports: list[Esp301] = []
        self.mirror = self._plug(MirrorElectronics(chosen["mirror"], path), "socket")
        self.mirrors = {"mirror": self.mirror}
        if settings.second_mirror:
            second = MirrorElectronics(chosen["mirror"], path, "second_mirror")
            is_pair = chosen["mirror"] == "boston"
            self.mirrors["second_mirror"] = (
                self.mirror.also_drive(second) if is_pair else self._plug(second, "socket")
            )
        self.camera = self._plug(Sensor(chosen["camera"], path), "socket")
        # The EVO stands for the models with Ethernet.
        self.laser: SuperK = self._plug(
            SuperK(chosen["laser"], path), "socket" if chosen["laser"] == "evo" else "pty"
        )
        self.filter = self.laser.accessory = _filter(chosen.get("filter"), path)
        self.monitor = self._plug(PowerMeter(path), "socket")
        self._truth = self._plug(TruthWindow(path), "socket")
        roles: tuple[StageRole, ...] = ("polarizer", "analyzer")
        self._stages: dict[str, Any] = {role: self._stage(role, *chosen[role].split("+")) for role in roles}
        for name in quirks:
            QUIRKS[name](self)

    def bench_file(self, stem: Path) -> dict[str, Any]:
        """The bench without its truth. The mirrors' maps are written to files that begin with `stem`."""
        bench = self.path.settings.model_dump(mode="json", exclude={"simulation", "real_time_factor"})
        devices = {
            "camera": self.camera.device_section(),
            "laser": {"backend": "superk", "port": self.laser.wire.port, "model": self.laser.model},
            "monitor": {
                "backend": "thorlabs-pm",
                "resource": f"TCPIP::{LOOPBACK}::{self.monitor.wire.tcp_port}::SOCKET",
            },
            **self._stages,
        }
        for role, mirror in self.mirrors.items():
            devices[role] = mirror.device_section(stem.with_name(stem.name + "-second" * (role != "mirror")))
            # A simulated mirror's sign counts as known, and this file's mirror is no longer called simulated.
            bench[role]["sign"] = bench[role]["sign"] or 1
        if self.filter:
            devices["filter"], bench["filter"] = self.filter.device_section(), bench["filter"] or {}
        for role, device in devices.items():
            bench[role]["device"] = device
        camera = bench["camera"]
        camera["saturation_counts"] = min(camera["saturation_counts"], 2**self.camera.bits - 1)
        return bench | {"name": self._truth.bench_name()}

    def close(self) -> None:
        for wait in (False, True):
            for wire in self.wires:
                wire.unplug(wait)

    def _plug(self, instrument: Plugged, kind: Literal["pty", "socket"] = "pty") -> Plugged:
        self.wires.append(Wire(instrument, kind))
        return instrument

    def _stage(self, role: StageRole, rotator: str, inserter: str) -> dict[str, Any]:
        turning = turning_motor(self.path, role, _ROTATOR_DEG_PER_S[rotator])
        place = _SLIDE_IN_MM if inserter == "esp301" else 1.0
        stage = {"backend": "paired", "rotator": self._mount(f"{role} rotator", rotator, turning)}
        if getattr(self.path.settings, role).is_fixed:
            return stage | {"inserter": {"model": "fixed"}}
        sliding = sliding_motor(self.path, role, place, 2.0 * place)
        return stage | {"inserter": self._mount(f"{role} inserter", inserter, sliding)}

    def _mount(self, name: str, model: Any, motor: Motor) -> dict[str, Any]:
        """Units of one family share a port wherever the real ones can."""
        controller: Instrument
        options: dict[str, Any] = {}
        if model.startswith("ell"):
            controller = self._elliptec = self._elliptec or self._plug(ElliptecBus({}))
            options["address"] = len(controller.units)
            controller.units[options["address"]] = ElliptecUnit(model, motor)
        elif model == "esp301":
            if not self._newports or len(self._newports[-1].axes) == 3:
                self._newports.append(self._plug(Esp301({})))
            controller = self._newports[-1]
            options["axis"] = len(controller.axes) + 1
            if name.endswith("rotator"):
                controller.axes[options["axis"]] = EspAxis(motor, DEGREES, 720.0)
            else:
                controller.axes[options["axis"]] = EspAxis(motor, MILLIMETRES, 50.0)
                options |= {"in_mm": _SLIDE_IN_MM, "out_mm": 0.0}
        else:
            controller = self._plug(AptUnit(model, motor))
        self.motors[name], self.controllers[name] = motor, controller
        return {"model": model, "port": controller.wire.port, **options}


@contextlib.contextmanager
def emulate(
    settings: BenchSettings, write: Path, seed: int, models: dict[str, str], quirks: Sequence[str] = ()
) -> Iterator[Rack]:
    """Serve the bench until the block ends. The file appears whole, once every emulator listens."""
    if write.exists() and not write.read_text("utf-8", "replace").startswith(_FIRST_LINE):
        raise InputError(f"{write} exists and was not written by `labctl emulate`; choose another name")
    # An earlier emulator's file must not pass for this one's while it starts.
    write.unlink(missing_ok=True)
    write.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.closing(Rack(settings, seed, models, quirks)) as rack:
        bench = rack.bench_file(write.with_suffix(""))
        # This laser is new, though it may have the port of one that a person stopped.
        Hold(BenchSettings.model_validate(bench)).lift()
        text = _FIRST_LINE + yaml.safe_dump(bench, sort_keys=False)
        partial = write.with_name(f".{write.name}.{os.getpid()}")
        partial.write_text(text, "utf-8")
        partial.replace(write)
        try:
            yield rack
        finally:
            # The system hands these ports to others next, and a stale file would send commands there.
            with contextlib.suppress(OSError):
                if write.read_text("utf-8") == text:
                    write.unlink()


def _filter(model: str | None, path: LightPath) -> Varia | Select | None:
    """By default, the one that suits the bench, if the bench has any."""
    band = path.settings.band
    if model is None and path.settings.filter is None:
        return None
    if not band.width_m:
        raise InputError("the emulated filters pass a band, as real ones do; set optics.bandwidth")
    suits_varia = VARIA_RANGE_M[0] < band.centre_m < VARIA_RANGE_M[1] and 10e-9 <= band.width_m <= 100e-9
    if model == "varia" and not suits_varia:
        raise InputError(
            f"a VARIA passes 10 to 100 nm between 400 and 850 nm, and the bench is at {band}; choose select"
        )
    return Varia(path) if suits_varia and model != "select" else Select(path)


def _checked(models: dict[str, str]) -> dict[str, Any]:
    for role, model in models.items():
        if role in _CHOICES and model not in _CHOICES[role]:
            raise InputError(
                f"there is no emulated {role} {model!r}; choose from {', '.join(_CHOICES[role])}"
            )
        rotator, _, inserter = model.partition("+")
        if role not in _CHOICES and (rotator not in _ROTATOR_DEG_PER_S or inserter not in _INSERTERS):
            raise InputError(
                f"there is no emulated {role} {model!r}; give ROTATOR+INSERTER, the first from "
                f"{', '.join(_ROTATOR_DEG_PER_S)} and the second from {', '.join(_INSERTERS)}"
            )
    if models["camera"] == "basler" and not importlib.util.find_spec("pypylon"):
        raise InputError(
            "the emulated Basler camera is part of pypylon; install it with `pip install pypylon`"
        )
    return models
