"""NKT's VARIA, and the RF driver of a SELECT: further modules on the emulated laser's Interbus."""

import time
from typing import Any

from labctl_simulators.emulators.light_path import LightPath

_UPPER, _LOWER = 0x33, 0x34
_MOVING_BITS = {_UPPER: 13, _LOWER: 14}
VARIA_RANGE_M = (400e-9, 850e-9)


class Accessory:
    module_type: int

    def __init__(self, path: LightPath, widths: dict[int, int]) -> None:
        self._path, self._widths = path, widths
        self.address = 16
        self.registers = dict.fromkeys(widths, 0)
        #: Faults: status bits that are held high, and registers whose writes are acknowledged and lost.
        self.fault_bits = 0
        self.ignored_registers: set[int] = set()

    def content(self, register: int) -> bytes | None:
        if register in self._widths:
            return self.registers[register].to_bytes(self._widths[register], "little")
        return {
            0x61: bytes((self.module_type,)),
            0x65: b"EMU00002",
            0x66: (self._status() | self.fault_bits).to_bytes(2, "little"),
            0x67: bytes((7 * (self.fault_bits >> 15),)),
        }.get(register)

    def store(self, register: int, data: bytes) -> bool:
        if len(data) != self._widths.get(register):
            return False
        if register not in self.ignored_registers:
            self._set(register, int.from_bytes(data, "little"))
        return True

    def device_section(self) -> dict[str, Any]:
        raise NotImplementedError

    def _status(self) -> int:
        raise NotImplementedError

    def _set(self, register: int, value: int) -> None:
        raise NotImplementedError

    def _pass(self, lower_m: float, upper_m: float, is_open: bool) -> None:
        with self._path.lock:
            self._path.bench.filter.set_band((lower_m + upper_m) / 2, max(upper_m - lower_m, 0.0))
            self._path.bench.filter.is_open = is_open


class Varia(Accessory):
    """It wakes at another band. Its edges move at different speeds, and say so only after a moment."""

    module_type = 0x68

    def __init__(self, path: LightPath) -> None:
        super().__init__(path, {0x32: 2, _UPPER: 2, _LOWER: 2})
        self.registers |= {0x32: 1000, _UPPER: 4600, _LOWER: 4400}
        self.delay_s = 0.02
        #: In the registers' steps of 0.1 nm. By default, as quick as the rack's other moves.
        self.steps_per_s = {
            edge: speed / max(path.real_time_factor, 0.02) for edge, speed in ((_UPPER, 700), (_LOWER, 800))
        }
        #: Whether the two edges have ever met, and the farthest apart that they were sent.
        self.has_crossed, self.widest_steps = False, 0
        self._moves = {edge: (float(self.registers[edge]), 0.0) for edge in _MOVING_BITS}
        self._status()

    def device_section(self) -> dict[str, Any]:
        return {"backend": "varia"}

    def _place(self, edge: int, now_s: float) -> float:
        start, started_s = self._moves[edge]
        reach = max(now_s - started_s, 0.0) * self.steps_per_s[edge]
        return min(max(float(self.registers[edge]), start - reach), start + reach)

    def _status(self) -> int:
        now_s = time.monotonic()
        lower, upper = self._place(_LOWER, now_s), self._place(_UPPER, now_s)
        self.has_crossed |= lower >= upper
        self._pass(lower / 1e10, upper / 1e10, lower < upper)
        return sum(
            1 << bit
            for edge, bit in _MOVING_BITS.items()
            if now_s > self._moves[edge][1] and self._place(edge, now_s) != self.registers[edge]
        )

    def _set(self, register: int, value: int) -> None:
        now_s = time.monotonic()
        if register in self._moves:
            self._moves[register] = self._place(register, now_s), now_s + self.delay_s
        self.registers[register] = value
        self.has_crossed |= self.registers[_LOWER] >= self.registers[_UPPER]
        self.widest_steps = max(self.widest_steps, self.registers[_UPPER] - self.registers[_LOWER])


class Select(Accessory):
    """Its crystal suits the bench. It wakes with the RF power off, its last channel set, and in FSK mode."""

    module_type = 0x66

    def __init__(self, path: LightPath) -> None:
        channels = {0x90 + number: 4 for number in range(8)} | {0xB0 + number: 2 for number in range(8)}
        super().__init__(path, {0x30: 1, 0x34: 4, 0x35: 4, 0x3B: 1, 0x75: 1, **channels})
        optics = path.settings.optics
        self.line_width_m = optics.wavelength_m * optics.bandwidth / 4
        shortest, longest = (round(factor * optics.wavelength_m * 1e12) for factor in (0.75, 1.3))
        self.registers |= {0x34: shortest, 0x35: longest, 0x3B: 2, 0x75: 1, 0x97: longest}
        self._set(0xB7, 300)
        #: A wavelength is followed by three more, for the FSK modes. A variant has none.
        self.further_wavelengths = 3

    def content(self, register: int) -> bytes | None:
        content = super().content(register)
        if content and 0x90 <= register <= 0x97:
            content += self.registers[0x34].to_bytes(4, "little") * self.further_wavelengths
        return content

    def device_section(self) -> dict[str, Any]:
        return {"backend": "select", "line_width_m": self.line_width_m}

    def _status(self) -> int:
        return self.registers[0x30]

    def _set(self, register: int, value: int) -> None:
        if register not in (0x34, 0x35):
            self.registers[register] = value
        lines_m = [self.registers[0x90 + n] / 1e12 for n in range(8) if self.registers[0xB0 + n]]
        is_open = bool(lines_m and self.registers[0x30] and not self.registers[0x3B])
        half_m, lines_m = self.line_width_m / 2, lines_m or [self._path.settings.optics.wavelength_m]
        self._pass(min(lines_m) - half_m, max(lines_m) + half_m, is_open)
