"""NKT Photonics' tunable filters, the VARIA and the SELECT, on the laser's own Interbus."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import Any

from pydantic import Field

from labctl.bench.backend import Backend, BackendContext, tuning_range
from labctl.bench.band import Band, TuningRange
from labctl.bench.file.section import Section
from labctl.errors import DeviceError, InputError
from labctl_drivers.links.line import Port, shared_link
from labctl_drivers.sources import interbus

_STATUS, _ERROR_CODE, _HAS_ERROR = 0x66, 0x67, 1 << 15
_FAULTS = {
    1 << 5: "has a low supply voltage; check its cable",
    1 << 6: "is too hot or too cold; let it settle",
}

_UPPER_EDGE, _LOWER_EDGE, _DENSITY = 0x33, 0x34, 0x32
_INTERLOCK_OFF, _MOVING = 1 << 1, 0b111 << 12
EDGE_STEP_M = 1e-10
#: The VARIA has no register for these.
VARIA_RANGE = TuningRange(400e-9, 850e-9, 10e-9, 100e-9)
#: Its moving bits may rise late. If they are never seen, a move is given this long, and this for each step.
_START_S, _STEP_S = 0.25, 0.0013

_RF_POWER, _SHORTEST, _LONGEST, _FIRST_WAVELENGTH, _FIRST_AMPLITUDE = 0x30, 0x34, 0x35, 0x90, 0xB0
_FSK_MODE, _CRYSTAL = 0x3B, 0x75
_USUAL_ADDRESS, _INTERNAL_RF_ADDRESS = 16, 6
_CHANNELS = 8
#: A wavelength reads as one number, or as four, of which three serve the FSK modes.
_NUMBER_SIZES = {4: (4, 16)}
_PICOMETRE = 1e-12
_RF_ON = 1
_RF_FAULTS = {1 << 13: "has timed out", 1 << 14: "needs its crystal's data"}


class AccessoryOptions(Section):
    port: Port | None = None
    """By default, the laser's."""
    address: int = Field(default=_USUAL_ADDRESS, ge=1, le=160)
    """16 plus the number on its address switch. If a SELECT's RF driver is not at 16, 6 is tried too."""
    serial: str | None = None
    """When given, any other unit is refused."""
    handshake: bool | None = None
    """RTS/CTS. By default, as the laser."""
    timeout_s: float = Field(default=0.5, gt=0.0, le=60.0)
    """The wait for one reply."""


class VariaOptions(AccessoryOptions):
    """A module on the laser's port. It passes 10 to 100 nm, between 400 and 850 nm, and reports only
    setpoints.

    While it tunes, the band is no wider than `filter.max_width_m`, or 20 nm if that is more. The safe state
    leaves it as it is. A low supply, a temperature out of range and an open interlock are faults.
    """

    density_setting: float | None = Field(default=None, ge=0.0, le=1.0)
    """The neutral-density filter's setpoint, as a fraction. By default, it stays as it is."""
    move_timeout_s: float = Field(default=30.0, gt=0.0, le=600.0)
    """The wait for one move."""


class SelectOptions(AccessoryOptions):
    """A module on the laser's port. It makes a band from one to eight lines side by side, with FSK mode off.

    The safe state switches its RF power off, so a script must set a band before it has light. It reports only
    setpoints. A low supply, a temperature out of range and a missing crystal are faults.
    """

    line_width_m: float = Field(ge=1e-10, le=5e-8)
    """The width that one channel passes, from the crystal's data sheet."""
    amplitude: float = Field(default=0.5, gt=0.0, le=1.0)
    """Of each channel in use, as a fraction of full scale."""


class _Accessory:
    def __init__(
        self, options: AccessoryOptions, context: BackendContext, name: str, module_type: int, *also_at: int
    ) -> None:
        self._name, self._clock = name, context.clock
        laser = context.settings.laser.device
        inherited: dict[str, Any] = (laser.model_extra or {}) if laser.backend == "superk" else {}
        if not (port := options.port or inherited.get("port")):
            raise InputError(f"the laser is no superk, so the {name} needs filter.device.port")
        handshake = inherited.get("handshake", False) if options.handshake is None else options.handshake
        with contextlib.ExitStack() as links:
            link = links.enter_context(
                shared_link(context.shared, port, "Interbus", interbus.BAUD_RATE, handshake)
            )
            self._module = module = self._find(
                [
                    interbus.Module(link, address, options.timeout_s)
                    for address in (options.address, *also_at)
                ],
                module_type,
            )
            self._serial = module.read_serial()
            if options.serial not in (None, self._serial):
                raise DeviceError(f"{module.name} has serial {self._serial}; check `address` and `serial`")
            self._links = links.pop_all()

    def describe(self) -> str:
        return f"NKT {self._name} {self._serial}"

    def close(self) -> None:
        self._links.close()

    def _find(self, modules: list[interbus.Module], module_type: int) -> interbus.Module:
        problems = []
        for module in modules:
            try:
                if (found := module.read_type()) == module_type:
                    return module
                problems.append(f"{module.name} has type {found:#x}, and is no {self._name}; check `address`")
            except DeviceError as error:
                problems.append(str(error))
        raise DeviceError(problems[0])

    def _status(self) -> int:
        status = self._module.read_number(_STATUS)
        if status & _HAS_ERROR:
            code = self._module.read_number(_ERROR_CODE)
            raise DeviceError(f"the {self._name} reports error code {code}; look it up in NKT's software")
        if fault := next((text for bit, text in _FAULTS.items() if status & bit), None):
            raise DeviceError(f"the {self._name} {fault}")
        return status

    def _write(self, register: int, value: int, size: int) -> None:
        """An acknowledgement means only that the telegram was understood."""
        self._module.write(register, value, size)
        if (held := self._module.read_number(register, _NUMBER_SIZES.get(size, (size,)))) != value:
            raise DeviceError(
                f"the {self._name} holds {held} in register {register:#x} when set to {value}; restart it"
            )


def edge_turns(lower: int, upper: int, band: Band, widest_m: float) -> Iterator[tuple[bool, int]]:
    """A VARIA's moves: whether it is the upper edge, and where to. Edges count in steps of EDGE_STEP_M.

    They take turns, so that they neither meet nor part far enough to pass too much light.
    """
    VARIA_RANGE.require(band)
    wanted_lower, wanted_upper = (round(edge_m / EDGE_STEP_M) for edge_m in band.edges_m)
    narrowest = min(round(VARIA_RANGE.min_width_m / EDGE_STEP_M), wanted_upper - wanted_lower)
    widest = max(round(widest_m / EDGE_STEP_M), wanted_upper - wanted_lower, 2 * narrowest)
    while (lower, upper) != (wanted_lower, wanted_upper):
        upper = min(max(wanted_upper, lower + narrowest), max(lower + widest, upper))
        yield True, upper
        lower = max(min(wanted_lower, upper - narrowest), min(upper - widest, lower))
        yield False, lower


class Varia(_Accessory):
    def __init__(self, options: VariaOptions, context: BackendContext) -> None:
        super().__init__(options, context, "VARIA", 0x68)
        self._options = options
        self._widest_m = tuning_range(context.settings).max_width_m

    def set_band(self, centre_m: float, width_m: float) -> None:
        if self._status() & _INTERLOCK_OFF:
            raise DeviceError("the VARIA reports that the interlock is off; close it, and reset the laser")
        # Only setpoints can be read, and they say where the edges are once nothing moves.
        self._await_rest()
        lower, upper = (self._module.read_number(edge, (2,)) for edge in (_LOWER_EDGE, _UPPER_EDGE))
        for is_upper, steps in edge_turns(lower, upper, Band(centre_m, width_m), self._widest_m):
            self._move(_UPPER_EDGE if is_upper else _LOWER_EDGE, steps)
        if self._options.density_setting is not None:
            self._move(_DENSITY, round(1000 * self._options.density_setting))

    def band(self) -> Band | None:
        self._await_rest()
        lower_m, upper_m = (
            self._module.read_number(edge, (2,)) * EDGE_STEP_M for edge in (_LOWER_EDGE, _UPPER_EDGE)
        )
        return Band((lower_m + upper_m) / 2, upper_m - lower_m) if lower_m < upper_m else None

    def make_safe(self) -> None:
        """With the laser off it does no harm, so it stays as it is."""

    def _move(self, register: int, value: int) -> None:
        if steps := abs(self._module.read_number(register, (2,)) - value):
            self._write(register, value, 2)
            deadline_s = time.monotonic() + _START_S + steps * _STEP_S
            while not self._status() & _MOVING and time.monotonic() < deadline_s:
                self._clock.sleep(0.005)
            self._await_rest()

    def _await_rest(self) -> None:
        deadline_s = time.monotonic() + self._options.move_timeout_s
        while self._status() & _MOVING:
            if time.monotonic() > deadline_s:
                raise DeviceError(
                    f"the VARIA still moves after {self._options.move_timeout_s:g} s; it may be jammed"
                )
            self._clock.sleep(0.01)


class Select(_Accessory):
    """A band is up to eight of the crystal's lines, side by side."""

    def __init__(self, options: SelectOptions, context: BackendContext) -> None:
        also_at = [_INTERNAL_RF_ADDRESS] if options.address == _USUAL_ADDRESS else []
        super().__init__(options, context, "SELECT RF driver", 0x66, *also_at)
        self._options = options

    def tuning_range(self) -> TuningRange:
        # RF power into an open cable can harm the driver.
        if self._read_if_present(_CRYSTAL) == 0:
            raise DeviceError("the SELECT's RF driver has no crystal connected; check its RF cable")
        shortest_m, longest_m = (
            self._module.read_number(end, (4,)) * _PICOMETRE for end in (_SHORTEST, _LONGEST)
        )
        return TuningRange(shortest_m, longest_m).within(_select_widths(self._options))

    def set_band(self, centre_m: float, width_m: float) -> None:
        self.tuning_range().require(Band(centre_m, width_m))
        if self._read_if_present(_FSK_MODE):
            # Otherwise its inputs would switch each channel among four wavelengths.
            self._write(_FSK_MODE, 0, 1)
        line_m = self._options.line_width_m
        count = math.ceil(width_m / line_m - 1e-6)
        spacing_m = (width_m - line_m) / max(count - 1, 1)
        for channel in range(_CHANNELS):
            if channel < count:
                wavelength_m = centre_m + (channel - (count - 1) / 2) * spacing_m
                self._write(_FIRST_WAVELENGTH + channel, round(wavelength_m / _PICOMETRE), 4)
            self._write(
                _FIRST_AMPLITUDE + channel,
                max(round(1000 * self._options.amplitude), 1) * (channel < count),
                2,
            )
        self._write(_RF_POWER, 1, 1)
        deadline_s = time.monotonic() + 10 * self._options.timeout_s
        while not self._is_on():
            if time.monotonic() > deadline_s:
                raise DeviceError("the SELECT's RF power does not come on; check its interlock and RF cable")
            self._clock.sleep(0.01)

    def band(self) -> Band | None:
        lines_m = [
            self._module.read_number(_FIRST_WAVELENGTH + channel, _NUMBER_SIZES[4]) * _PICOMETRE
            for channel in range(_CHANNELS)
            if self._module.read_number(_FIRST_AMPLITUDE + channel, (2,))
        ]
        if not (lines_m and self._is_on()):
            return None
        return Band(
            (min(lines_m) + max(lines_m)) / 2, max(lines_m) - min(lines_m) + self._options.line_width_m
        )

    def make_safe(self) -> None:
        self._write(_RF_POWER, 0, 1)

    def _read_if_present(self, register: int) -> int | None:
        """A driver that has gone silent fails at the next register."""
        try:
            return self._module.read_number(register)
        except DeviceError:
            return None

    def _is_on(self) -> bool:
        status = self._status()
        for bit, fault in _RF_FAULTS.items():
            if status & bit:
                raise DeviceError(f"the SELECT's RF driver {fault}; check its cables to the crystal")
        return bool(status & _RF_ON)


def _select_widths(options: SelectOptions) -> TuningRange:
    return TuningRange(min_width_m=options.line_width_m, max_width_m=_CHANNELS * options.line_width_m)


VARIA = Backend(VariaOptions, Varia, tuning=lambda options, settings: VARIA_RANGE)
SELECT = Backend(SelectOptions, Select, tuning=lambda options, settings: _select_widths(options))
