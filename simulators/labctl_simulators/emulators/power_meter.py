"""A Thorlabs PM100D power meter, speaking SCPI."""

import math

from labctl_simulators.emulators.light_path import LightPath
from labctl_simulators.emulators.wire import Instrument, take_lines

_KEYWORDS = (
    "SENSe SENSor CORRection WAVelength AVERage COUNt POWer DC UNIT RANGe AUTO UPPer MEASure SCALar "
    "COLLect ZERO STATe INITiate SYSTem ERRor NEXT IDN REFerence LOSS INPut MAGNitude FREQuency MODE"
)
_SHORT_FORMS = {word.upper(): word.rstrip("abcdefghijklmnopqrstuvwxyz") for word in _KEYWORDS.split()}
_OPTIONAL_NODES = ("DC", "SCAL", "COUN", "UPP", "NEXT", "INIT", "LOSS", "INP", "MAGN")
# A silicon, a germanium and a thermal head: name, and range in nanometres.
_SENSORS = (("S120C", 400, 1100), ("S122C", 700, 1800), ("S401C", 100, 20000))


class PowerMeter(Instrument):
    """It wakes as its last user left it: in dBm, on a fixed low range, at another wavelength.

    It also takes a reference off each reading, and allows for an attenuator that is not there.
    """

    # It never speaks unasked, so this stands for noise on the line.
    unsolicited = b"\xfe\x00?\n"

    def __init__(self, path: LightPath) -> None:
        self._path = path
        wavelength_nm = round(path.settings.optics.wavelength_m * 1e9)
        self.sensor = next(sensor for sensor in _SENSORS if sensor[1] <= wavelength_nm <= sensor[2])
        self.identity = "Thorlabs,PM100D,P0000001,2.8.1"
        self.wavelength_nm: float = self.sensor[1]
        self.unit, self.samples = "DBM", 1
        self.fixed_range_w: float | None = 1e-7
        self.is_relative, self.reference_w, self.attenuation_db = True, 8e-5, 3.0
        #: Variants: the sensor's type, subtype and flags; commands that it lacks; a zero taken in the light.
        self.sensor_codes = "1,18,33"
        self.lacks: tuple[str, ...] = ()
        self.zero_w = 0.0
        #: CW or PEAK, in a meter that has the choice, which a PM100D has not.
        self.mode: str | None = None
        self.keeps_mode = False
        #: Faults: how many readings are overrange, and how that is spelt.
        self.overrange_readings: float = 0
        self.overrange_text = "9.9E37"
        self._errors: list[str] = []

    def receive(self, pending: bytearray) -> None:
        for line in take_lines(pending, b"\n"):
            header, _, argument = line.decode("latin-1").strip().upper().partition(" ")
            try:
                answer = self._obey(_canonical(header), argument.strip())
            except (ValueError, OverflowError):
                self._errors.append('-104,"Data type error"')
            else:
                if answer is not None:
                    self.wire.send(f"{answer}\n".encode())

    def _obey(self, header: str, argument: str) -> object:
        name, shortest_nm, longest_nm = self.sensor
        match header:
            case _ if header.rstrip("?") in self.lacks:
                self._errors.append('-113,"Undefined header"')
            case "*IDN?":
                return self.identity
            case "*CLS":
                self._errors.clear()
            case "SYST:ERR?":
                return self._errors.pop(0) if self._errors else '+0,"No error"'
            case "SYST:SENS:IDN?":
                return f"{name},10000001,01-Jan-2025,{'0,0,0' if name == 'no sensor' else self.sensor_codes}"
            case "MEAS:POW?" | "MEAS?":
                return self._measure()
            case "CORR:WAV?":
                return f"{ {'MIN': shortest_nm, 'MAX': longest_nm}.get(argument[:3], self.wavelength_nm):.6E}"
            case "CORR:WAV" if shortest_nm <= float(argument) <= longest_nm:
                self.wavelength_nm = round(float(argument))
            case "AVER?":
                return self.samples
            case "AVER" if int(argument) > 0:
                self.samples = int(argument)
            case "POW:UNIT?":
                return self.unit
            case "POW:UNIT" if argument in ("W", "DBM"):
                self.unit = argument
            case "POW:RANG:AUTO?":
                return int(self.fixed_range_w is None)
            case "POW:RANG:AUTO":
                self.fixed_range_w = None if argument in ("1", "ON") else self.fixed_range_w or 1e-3
            case "POW:REF:STAT?":
                return int(self.is_relative)
            case "POW:REF:STAT":
                self.is_relative = argument in ("1", "ON")
            case "FREQ:MODE?" if self.mode:
                return self.mode
            case "FREQ:MODE" if self.mode:
                self.mode = self.mode if self.keeps_mode else argument
            case "CORR?":
                return f"{self.attenuation_db:.6E}"
            case "CORR":
                self.attenuation_db = float(argument)
            case "POW:RANG":
                self.fixed_range_w = float(argument)
            case "CORR:WAV" | "AVER" | "POW:UNIT":
                self._errors.append('-222,"Data out of range"')
            case _:
                self._errors.append('-113,"Undefined header"')
        return None

    def _measure(self) -> str:
        with self._path.lock:
            self._path.bench.monitor.set_wavelength(self.wavelength_nm / 1e9)
            power_w = self._path.bench.monitor.read_power_w() * (3.0 if self.mode == "PEAK" else 1.0)
        self.overrange_readings -= 1
        if self.overrange_readings >= 0 or power_w > (self.fixed_range_w or math.inf):
            return self.overrange_text
        power_w = (power_w - self.zero_w) * 10 ** (
            self.attenuation_db / 10
        ) - self.reference_w * self.is_relative
        return f"{power_w if self.unit == 'W' else 10 * math.log10(max(power_w, 1e-15) / 1e-3):.8E}"


def _canonical(header: str) -> str:
    """Short keywords, without the optional ones."""
    nodes = [_SHORT_FORMS.get(node, node) for node in header.strip(":?").split(":")]
    kept = [node for node in nodes[nodes[0] == "SENS" :] if node not in _OPTIONAL_NODES]
    return ":".join(kept) + "?" * header.endswith("?")
