"""Brings a frame list's times, powers and angles to seconds, watts and degrees."""

from collections.abc import Collection, Mapping
from typing import Any

from labctl.errors import InputError
from labctl.files.units import ANGLE, POWER, TIME, Dimension

#: Each key that has a unit, its dimension, and what a log may call it before the unit.
QUANTITIES: dict[str, tuple[Dimension, tuple[str, ...]]] = {
    "exposure_s": (TIME, ("exposure", "exposure_time", "exptime", "exp_time", "integration_time")),
    "power_w": (POWER, ("power", "monitor", "monitor_power", "power_monitor")),
    "analyzer_deg": (ANGLE, ("analyzer", "analyser", "analyzer_angle", "analyser_angle")),
    "polarizer_deg": (ANGLE, ("polarizer", "polariser", "polarizer_angle", "polariser_angle")),
}


def key_of(name: str, names: Collection[str]) -> str:
    """The key that `name` stands for among `names`: exposure_s for exposure_ms. Or else `name` itself."""
    stem, _, unit = name.rpartition("_")
    for key, (dimension, stems) in QUANTITIES.items():
        if stem.removesuffix("_in") in stems and dimension.size(unit) and key not in names:
            return key
    return name


def in_own_units(entry: Mapping[str, Any]) -> dict[str, Any]:
    """A frame's entry under labctl's keys. A unit beside a number counts before that of its key."""
    converted: dict[str, Any] = {}
    for name, value in entry.items():
        key = key_of(name, entry) if isinstance(name, str) else name
        if key in converted:
            raise InputError(f"{key}: given twice, the second time as {name}. Keep one.")
        if key in QUANTITIES and isinstance(value, str | int | float):
            dimension = QUANTITIES[key][0]
            try:
                number = dimension.read(str(value), dimension.size(name.rpartition("_")[2]) or 1.0)
            except InputError as error:
                raise InputError(f"{name}: {error}") from error
            value = value if number is None else number
        converted[key] = value
    return converted
