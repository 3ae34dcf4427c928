"""Thorlabs PM100 and PM16 power meters, over VISA."""

import contextlib
import re
import time
from collections.abc import Iterator
from typing import Any

from pydantic import Field

from labctl.bench.backend import Backend, BackendContext
from labctl.bench.file.section import Section
from labctl.errors import DeviceError, LimitError
from labctl_drivers.links.readings import ATTEMPTS, agreed, median_reading

_NUMBER = re.compile(r"\s*[+-]?((\d+\.?\d*|\.\d+)(E[+-]?\d+)?|INF(INITY)?|NAN)\s*", re.IGNORECASE | re.ASCII)
_IDENTITY = re.compile(r"\s*Thorlabs[^,]*,\s*(PM(?:10\d|16)[^,]*),([^,]*),", re.IGNORECASE)
# SCPI spells infinity 9.9E37.
_OVERRANGE = 1e37
_SAMPLE_S = 0.003
# No sensor, and a pyroelectric one, which measures pulses. The flags after the type differ between meters.
_TYPES_WITHOUT_POWER = ("0", "3")
# A PM101 leaves the factory at the first; the second is VISA's default.
_BAUD_RATES = (115200, 9600)
# A PM16 has been seen to lack the averaging command. What a meter lacks cannot have been left wrong.
_OPTIONAL_SETTINGS = ("SENS:AVER", "SENS:POW:REF:STAT", "SENS:CORR:LOSS:INP:MAGN")
_UNDEFINED_HEADER = "-113"


def parse_number(line: str) -> float | None:
    """None for what is not a number. Every spelling of overrange becomes infinity."""
    if not _NUMBER.fullmatch(line):
        return None
    value = float(line)
    return value if abs(value) < _OVERRANGE else float("inf")


class PowerMeterOptions(Section):
    """Thorlabs' PM100 and PM16 families, set to mean watts, automatic range and the wavelength.

    labctl does not zero it, but `labctl check` warns if it reads light with the laser off. Over USB, Linux
    needs libusb and a udev rule. On Windows, Thorlabs' TLPM driver hides the meter from VISA.
    """

    resource: str = Field(pattern=r"^[^?*]+::[^?*]+$")
    """The meter's full VISA address, such as USB0::0x1313::0x8078::P0012345::INSTR."""
    visa_library: str = "@py"
    """pyvisa-py, or "@ivi" for an installed VISA."""
    baud_rate: int | None = Field(default=None, gt=0)
    """For a serial (ASRL) address. By default, 115200 and then 9600 are tried."""
    attenuation_db: float = Field(default=0.0, ge=-60.0, le=60.0)
    """The meter's correction for an attenuator in front of its sensor."""
    serial: str | None = None
    """When given, any other meter is refused."""
    samples: int = Field(default=10, ge=1, le=10000)
    """How many the meter averages for each of the three values whose median is a reading."""
    timeout_s: float = Field(default=1.0, gt=0.0, le=60.0)
    """The wait for one reply, beyond the averaging."""


class PowerMeter:
    def __init__(self, options: PowerMeterOptions, context: BackendContext) -> None:
        import pyvisa

        self._options = options
        self._name = f"the power meter at {options.resource}"
        self._timeout_s = options.timeout_s + options.samples * _SAMPLE_S
        try:
            self._resource: Any = pyvisa.ResourceManager(options.visa_library).open_resource(
                options.resource,
                open_timeout=round(1e3 * options.timeout_s),
                timeout=1e3 * self._timeout_s,
                read_termination="\n",
                write_termination="\n",
                encoding="latin-1",
            )
        except Exception as error:  # pyvisa-py raises bare Exceptions too.
            raise DeviceError(
                f"cannot open {self._name} ({' '.join(str(error).split())}); check `resource` and the cable. "
                "Over USB, Linux needs libusb and a udev rule, and Windows a VISA driver in place of TLPM"
            ) from error
        try:
            if options.resource.upper().startswith("ASRL"):
                self._find_baud_rate()
            self._model, self._serial = agreed(self._synchronise, self._name)
            if options.serial not in (None, self._serial):
                raise DeviceError(f"{self._name} has serial {self._serial}; check `resource` and `serial`")
            self._configure(round(context.settings.optics.wavelength_m * 1e9))
        except BaseException:
            self.close()
            raise

    def describe(self) -> str:
        return f"Thorlabs {self._model} {self._serial}, sensor {self._sensor}"

    def read_power_w(self) -> float:
        self._synchronise()
        return median_reading(self._measure, self._name)

    def set_wavelength(self, wavelength_m: float) -> None:
        wavelength_nm = round(wavelength_m * 1e9)
        if problem := self._uncovered(wavelength_nm):
            raise LimitError(f"{problem}; fit another, or choose another band")
        self._synchronise()
        for _ in range(ATTEMPTS):
            self._write(f"SENS:CORR:WAV {wavelength_nm}")
            if abs(self._ask_number("SENS:CORR:WAV?") - wavelength_nm) < 0.01:
                return
        raise DeviceError(f"{self._name} does not keep its wavelength; restart it")

    def make_safe(self) -> None:
        """It only reads."""

    def close(self) -> None:
        # The resource manager stays open: pyvisa shares it with the operator's own instruments.
        with contextlib.suppress(Exception):
            self._resource.close()

    def _find_baud_rate(self) -> None:
        rates = _BAUD_RATES if self._options.baud_rate is None else (self._options.baud_rate,)
        for rate in rates:
            with self._unplugged():
                self._resource.baud_rate = rate
            with contextlib.suppress(DeviceError):
                self._synchronise()
                return
        raise DeviceError(
            f"no Thorlabs PM100 or PM16 answers as {self._name}, at {' or '.join(map(str, rates))} baud; "
            "check `baud_rate`, the cable and its power"
        )

    def _configure(self, wavelength_nm: int) -> None:
        sensor = self._ask_text("SYST:SENS:IDN?").split(",")
        self._sensor = sensor[0].strip('" ')
        # The name, serial number and calibration date come first, and the type, subtype and flags last.
        kind = sensor[-3].strip('" ') if len(sensor) >= 6 else "0"
        if self._sensor.lower() == "no sensor" or kind in _TYPES_WITHOUT_POWER:
            raise DeviceError(f"{self._name} has no power sensor ({self._sensor}); plug one in")
        self._range_nm = [self._ask_agreed(f"SENS:CORR:WAV? {end}") for end in ("MIN", "MAX")]
        if problem := self._uncovered(wavelength_nm):
            raise DeviceError(f"{problem}; fit another, or correct optics.wavelength_m")
        numbers: dict[str, float] = {
            "SENS:CORR:WAV": wavelength_nm,
            "SENS:AVER": self._options.samples,
            "SENS:POW:RANG:AUTO": 1,
            # In its relative mode, the meter takes a stored reference off every reading.
            "SENS:POW:REF:STAT": 0,
            "SENS:CORR:LOSS:INP:MAGN": self._options.attenuation_db,
        }
        for command in _OPTIONAL_SETTINGS:
            if not self._knows(f"{command} {numbers[command]}"):
                del numbers[command]
        for _ in range(ATTEMPTS):
            if not (
                self._knows("SENS:FREQ:MODE CW") and "PEAK" in (self._ask("SENS:FREQ:MODE?") or "").upper()
            ):
                break
        else:
            raise DeviceError(f"{self._name} stays in its PEAK mode, which gives no mean power; set it to CW")
        self._synchronise()
        for _ in range(ATTEMPTS):
            self._write("*CLS")
            # Its last user may have left it in dBm.
            for command, value in {**numbers, "SENS:POW:UNIT": "W"}.items():
                self._write(f"{command} {value}")
            wrong = [
                command
                for command, value in numbers.items()
                if abs(self._ask_number(f"{command}?") - value) > 0.01
            ]
            if self._ask_text("SENS:POW:UNIT?").upper() != "W":
                wrong.append("SENS:POW:UNIT")
            if not wrong:
                return
        raise DeviceError(
            f"{self._name} does not keep {', '.join(wrong)} ({self._ask_text('SYST:ERR?')}); restart it"
        )

    def _knows(self, command: str) -> bool:
        """Sends it, to find out."""
        self._write("*CLS")
        self._write(command)
        return not (self._ask("SYST:ERR?") or "").startswith(_UNDEFINED_HEADER)

    def _uncovered(self, wavelength_nm: int) -> str | None:
        shortest_nm, longest_nm = self._range_nm
        if shortest_nm <= wavelength_nm <= longest_nm:
            return None
        return f"the sensor of {self._name} covers {shortest_nm:g} to {longest_nm:g} nm, not {wavelength_nm}"

    def _measure(self) -> float:
        # It reads overrange for a moment whenever it changes range.
        for _ in range(ATTEMPTS):
            if (power_w := self._ask_number("MEAS:POW?")) < _OVERRANGE:
                return power_w
            time.sleep(0.02)
        raise DeviceError(f"{self._name} is overrange; lower the laser's power, or attenuate the sensor")

    def _ask_agreed(self, query: str) -> float:
        return agreed(lambda: self._ask_number(query), self._name)

    def _ask_text(self, query: str) -> str:
        def ask() -> str:
            for _ in range(ATTEMPTS):
                if (line := self._ask(query)) is not None:
                    return line
                self._synchronise()
            raise DeviceError(f"no answer to {query} from {self._name}; restart it")

        return agreed(ask, self._name)

    def _ask_number(self, query: str) -> float:
        for _ in range(ATTEMPTS):
            if (value := parse_number(self._ask(query) or "")) is not None:
                return value
            self._synchronise()
        raise DeviceError(f"no valid answer to {query} from {self._name}; check the cable, and restart it")

    def _ask(self, query: str) -> str | None:
        self._write(query)
        return next((line for line in self._lines() if not _IDENTITY.match(line)), None)

    def _synchronise(self) -> tuple[str, str]:
        """The model and serial. Replies are bare numbers, so this also marks the end of any late ones."""
        heard = ""
        for _ in range(ATTEMPTS):
            self._write("*IDN?")
            for line in self._lines():
                if match := _IDENTITY.match(line):
                    return match[1].strip(), match[2].strip()
                heard = line[:60]
        if heard:
            raise DeviceError(
                f"{self._name} is no Thorlabs PM100 or PM16: it says {heard!r}; check `resource`"
            )
        raise DeviceError(f"{self._name} is silent; check its cable and power")

    def _lines(self) -> Iterator[str]:
        import pyvisa

        deadline_s = time.monotonic() + self._timeout_s
        while time.monotonic() < deadline_s:
            with self._unplugged():
                try:
                    line = self._resource.read()
                except pyvisa.VisaIOError as error:
                    if error.error_code == pyvisa.constants.StatusCode.error_timeout:
                        return
                    raise
            yield line.strip()

    def _write(self, command: str) -> None:
        with self._unplugged():
            self._resource.write(command)

    @contextlib.contextmanager
    def _unplugged(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise DeviceError(f"cannot reach {self._name} ({error}); check its cable and power") from error


POWER_METER = Backend(PowerMeterOptions, PowerMeter)
