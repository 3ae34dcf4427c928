"""A deformable mirror's electronics: from the vendor's command vector to the simulated surface."""

from pathlib import Path
from typing import Any, Literal

import numpy as np

from labctl.arrays import IntegerArray, RealArray
from labctl.bench.file.device_sections import MirrorRole
from labctl_simulators.emulators.calls import Callee, serial_for, unpack
from labctl_simulators.emulators.light_path import LightPath

Make = Literal["boston", "alpao"]

_FULL_SCALE_V = 200.0
# Boston's electronics have more channels than the mirror has actuators.
_SPARE_CHANNELS = 8
_BAD_ARGUMENT = 25


class MirrorElectronics(Callee):
    """Each actuator has its own flat and gain, so a driver that mixes them up shows a wrong surface."""

    def __init__(self, make: Make, path: LightPath, role: MirrorRole = "mirror") -> None:
        self._make, self._path, self._role = make, path, role
        self._other_half: MirrorElectronics | None = None
        mirror = path.settings.mirrors[role]
        shape = (mirror.actuators_across,) * 2
        flat, gain = np.random.default_rng(int(role != "mirror")).uniform(-1.0, 1.0, (2, *shape))
        middle, span = (_FULL_SCALE_V / 2, _FULL_SCALE_V / 2) if make == "boston" else (0.0, 1.0)
        self._first = _SPARE_CHANNELS if make == "boston" else 0
        #: The mirror itself, as grids. Change these to emulate another; -1 is the channel of no actuator.
        self.flat: RealArray = middle + 0.1 * span * flat
        self.gain_m: RealArray = (1.5 + 0.2 * gain) * mirror.max_stroke_m / span
        self.wiring: IntegerArray = self._first + np.arange(flat.size).reshape(shape)
        self.channels: int = flat.size + 2 * self._first
        #: The deflection grows as the square of the voltage, and `gain_m` is its slope at the flat.
        self.is_quadratic = False
        #: The last command, in volts or in ALPAO's unit, and the surface that it made.
        self.command: RealArray = np.zeros(self.channels)
        self.surface_m: RealArray = np.zeros(shape)
        #: Faults: the codes that the next commands return, and the time that each takes.
        self.error_codes: list[int] = []
        self.delay_s = 0.0

    def also_drive(self, other: "MirrorElectronics") -> "MirrorElectronics":
        """Puts another mirror on the channels after this one's."""
        other.wire, other._first, other.wiring = (
            self.wire,
            other._first + self.channels,
            other.wiring + self.channels,
        )
        self._other_half, self.channels = other, self.channels + other.channels
        return other

    def device_section(self, stem: Path) -> dict[str, Any]:
        """Writes the maps that would come with the mirror, to files whose names begin with `stem`."""
        from astropy.io import fits

        section: dict[str, Any] = {"backend": self._make, "serial": serial_for(self.wire.tcp_port)}
        maps = {"mask": np.ones(self.flat.shape), "flat": self.flat.ravel(), "gain": self.gain_m.ravel()}
        for name, values in maps.items():
            path = stem.with_name(f"{stem.name}-{name}.fits").absolute()
            image = fits.ImageHDU(values, name="MASK" if name == "mask" else "COMMAND")
            fits.HDUList([fits.PrimaryHDU(), image]).writeto(path, overwrite=True)
            section[name] = str(path)
        if self._make == "boston":
            section |= {"full_scale_v": _FULL_SCALE_V, "first_channel": self._first}
        if self.is_quadratic:
            section["response"] = "quadratic"
        module = "bmc" if self._make == "boston" else "asdk"
        return section | {"module": f"labctl_simulators.emulators.standins.{module}"}

    def on_channels(self) -> int:
        return self.channels

    def on_send(self, packed: dict[str, Any]) -> int:
        self.takes_s = self.delay_s
        values = unpack(packed)
        lowest, scale = (0.0, _FULL_SCALE_V) if self._make == "boston" else (-1.0, 1.0)
        if self.error_codes:
            return self.error_codes.pop(0)
        if values.shape != (self.channels,) or not np.all((values >= lowest) & (values <= 1.0)):
            return _BAD_ARGUMENT
        for half in filter(None, (self, self._other_half)):
            half._move(values * scale)
        return 0

    def _move(self, command: RealArray) -> None:
        self.command = command
        change = np.where(self.wiring >= 0, self.command[self.wiring] - self.flat, 0.0)
        if self.is_quadratic:
            change *= 1.0 + change / (2.0 * np.maximum(self.flat, 1e-9))
        self.surface_m = change * self.gain_m
        with self._path.lock:
            self._path.bench.mirrors[self._role].apply(self.surface_m)
