"""An NKT SuperK laser on Interbus."""

import time
from typing import Literal

from labctl_simulators.emulators.light_path import LightPath
from labctl_simulators.emulators.nkt_filters import Accessory
from labctl_simulators.emulators.wire import Instrument, take_lines

Model = Literal["extreme", "fianium", "evo"]

_REFUSED, _BAD_CHECKSUM, _BUSY, _ACKNOWLEDGED, _READ, _WRITE, _DATA = 0, 1, 2, 3, 4, 5, 8
# The module type, the value that starts emission, and the width of each writable register.
_MODELS = {
    "extreme": (0x60, 3, {0x31: 2, 0x37: 2, 0x38: 2}),
    "fianium": (0x88, 3, {0x31: 1, 0x37: 2}),
    "evo": (0x7D, 2, {0x31: 1, 0x21: 2, 0x27: 2}),
}
_SETPOINTS = (0x37, 0x38, 0x21, 0x27)


def _checksum(body: bytes) -> bytes:
    remainder = 0
    for byte in body:
        remainder ^= byte << 8
        for _ in range(8):
            remainder = (remainder << 1) ^ (0x11021 if remainder & 0x8000 else 0)
    return remainder.to_bytes(2, "big")


def _wrap(body: bytes) -> bytes:
    escaped = (body + _checksum(body)).replace(b"\x5e", b"\x5e\x9e")
    return b"\r" + escaped.replace(b"\n", b"\x5e\x4a").replace(b"\r", b"\x5e\x4d") + b"\n"


def _unwrap(line: bytes) -> bytes:
    escaped = line.split(b"\r")[-1]
    return escaped.replace(b"\x5e\x4a", b"\n").replace(b"\x5e\x4d", b"\r").replace(b"\x5e\x9e", b"\x5e")


class SuperK(Instrument):
    """It wakes as a careless user left it: at full power, with the watchdog off."""

    # An answer to another host, which says that it emits.
    unsolicited = _wrap(bytes((0x40, 15, _DATA, 0x66, 1, 0)))

    def __init__(self, model: Model, path: LightPath) -> None:
        self.model, self._path = model, path
        self.address = 15
        self.accessory: Accessory | None = None
        self.module_type, self._on_value, widths = _MODELS[model]
        self._widths = {0x30: 1, 0x36: 1, **widths}
        self.registers = {register: 1000 * (register in _SETPOINTS) for register in self._widths}
        #: 0 open, 1 awaiting a reset, 2 closed.
        self.interlock = 2
        #: Variants: a failure of the interlock's circuit, and text after the module's type.
        self.has_circuit_failure = False
        self.description = b""
        self.ramp_s = 0.004
        #: Faults: how many requests get a busy signal, and registers whose writes are acknowledged and lost.
        self.busy_replies = 0
        self.ignored_registers: set[int] = set()
        self._last_request_s = self._switched_on_s = 0.0
        self._shine()

    @property
    def is_emitting(self) -> bool:
        return self._path.bench.laser.is_emitting()

    def press_emission(self) -> None:
        self.registers[0x30], self._switched_on_s = self._on_value, 0.0
        self._shine()

    def press_off(self) -> None:
        self.registers[0x30] = 0
        self._shine()

    def turn_knob(self, fraction: float) -> None:
        self.registers |= {
            register: round(1000 * fraction) for register in _SETPOINTS if register in self._widths
        }
        self._shine()

    def open_door(self) -> None:
        self.interlock = 0
        self.registers[0x30] = 0
        self._shine()

    def close_door(self) -> None:
        self.interlock = 1

    def receive(self, pending: bytearray) -> None:
        for line in take_lines(pending, b"\n"):
            telegram = _unwrap(line)
            if len(telegram) < 6 or telegram[0] not in (self.address, (self.accessory or self).address):
                continue
            address, host, kind, register = telegram[:4]
            if telegram[-2:] != _checksum(telegram[:-2]):
                kind, data = _BAD_CHECKSUM, b""
            elif self.accessory and address != self.address:
                kind, data = self._obey(self.accessory, kind, register, telegram[4:-2])
            else:
                self._last_request_s = time.monotonic()
                kind, data = self._obey(self, kind, register, telegram[4:-2])
                if self.registers[0x36] and self.registers[0x30]:
                    self.wire.later(self.registers[0x36], self._check_watchdog)
            self.wire.send(_wrap(bytes((host, address, kind, register)) + data))

    def _obey(self, module: "SuperK | Accessory", kind: int, register: int, data: bytes) -> tuple[int, bytes]:
        if self.busy_replies > 0:
            self.busy_replies -= 1
            return _BUSY, b""
        if kind == _READ and (content := module.content(register)) is not None:
            return _DATA, content
        if kind == _WRITE and module.store(register, data):
            return _ACKNOWLEDGED, b""
        return _REFUSED, b""

    def content(self, register: int) -> bytes | None:
        if register in self._widths:
            return self.registers[register].to_bytes(self._widths[register], "little")
        status = self.is_emitting | (self.interlock != 2) << 1
        return {
            0x17 if self.model == "evo" else 0x11: (235).to_bytes(2, "little"),
            0x32: bytes((self.interlock, 255 if self.has_circuit_failure else 2 * (self.interlock == 0))),
            0x61: bytes((self.module_type,)) + self.description,
            0x65: b"EMU00001",
            0x66: status.to_bytes(2, "little"),
            0x67: b"\x00",
        }.get(register)

    def store(self, register: int, data: bytes) -> bool:
        value = int.from_bytes(data, "little")
        if register == 0x32:
            self.interlock = self.interlock and (2 if value else 1)
        elif len(data) != self._widths.get(register):
            return False
        elif register == 0x30 and register not in self.ignored_registers:
            if self.registers[0x30] != value:
                self._switched_on_s = time.monotonic()
                self.wire.later(self.ramp_s + 1e-3, self._shine)
            self.registers[0x30] = value
        elif register not in self.ignored_registers:
            self.registers[register] = min(value, 1000)
        if self.interlock != 2:
            self.registers[0x30] = 0
        self._shine()
        return True

    def _check_watchdog(self) -> None:
        if 0 < self.registers[0x36] <= time.monotonic() - self._last_request_s:
            self.registers[0x30] = 0
            self._shine()

    def _shine(self) -> None:
        mode = self.registers[0x31]
        setpoint = {"extreme": (0x38, 0x37), "fianium": (0x37, 0x37), "evo": (0x27, 0x21)}[self.model][
            mode == 1
        ]
        is_warm = time.monotonic() - self._switched_on_s >= self.ramp_s
        with self._path.lock:
            laser = self._path.bench.laser
            laser.set_power(self.registers[setpoint] / 1000)
            laser.set_emission(self.registers[0x30] == self._on_value and is_warm)
