"""Units as people write them in headings, cells and FITS comments."""

import math
import re
from dataclasses import dataclass

from labctl.errors import InputError

_PREFIXES = {"m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
_SPELT_PREFIXES = {"milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12}
_NUMBER = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][-+]?\d+)?"
#: As in 1,500 or 1.500, which is one and a half in some countries and fifteen hundred in others.
MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def _spellings(symbols: list[str], word: str, size: float = 1.0) -> dict[str, float]:
    short = {prefix + each: size * factor for prefix, factor in _PREFIXES.items() for each in symbols}
    long = {prefix + word: size * factor for prefix, factor in ({"": 1.0} | _SPELT_PREFIXES).items()}
    return dict.fromkeys(symbols, size) | short | long | {f"{name}s": value for name, value in long.items()}


@dataclass(frozen=True)
class Dimension:
    name: str
    #: Each unit in lower case, and its size in labctl's own unit. So "MW" is a milliwatt, as on any bench.
    units: dict[str, float]

    def size(self, unit: str) -> float | None:
        return self.units.get(unit.strip(" []().").lower())

    def read(self, text: str, default_size: float = 1.0) -> float | None:
        """A number, perhaps with a decimal comma or a unit, in labctl's unit. None if it is no number."""
        match = re.fullmatch(rf"({_NUMBER})\s*([^\d\s.,]*)", text.strip())
        if match is None:
            return None
        number, unit = match.groups()
        if "," in number and MAYBE_THOUSANDS.fullmatch(number):
            raise InputError(f"{number} may have a decimal mark or a thousands separator. Write a point.")
        size = self.size(unit) if unit else default_size
        if size is None:
            raise InputError(f"{unit} is not a unit of {self.name} that labctl knows.")
        return size * float(number.replace(",", ".").lower().replace("d", "e"))


TIME = Dimension(
    "time", _spellings(["s", "sec", "secs"], "second") | dict.fromkeys(["min", "minute", "minutes"], 60.0)
)
POWER = Dimension("power", _spellings(["w"], "watt"))
ANGLE = Dimension(
    "angle",
    dict.fromkeys(["deg", "degs", "degree", "degrees", "°"], 1.0)
    | _spellings(["rad"], "radian", math.degrees(1)),
)
LENGTH = Dimension(
    "length", _spellings(["m"], "meter") | _spellings([], "metre") | {"micron": 1e-6, "microns": 1e-6}
)
#: What a mirror is driven in, by each of its spellings. The last two are of full scale.
DRIVE_UNITS = {
    spelling: unit
    for unit, spellings in {
        "volts": "v volt volts voltage voltages",
        "fraction": "fraction fractions normalized normalised",
        "percent": "% percent percentage pct",
    }.items()
    for spelling in spellings.split()
}
#: The units that a command may state, besides lengths.
COMMAND_UNITS = {*DRIVE_UNITS, "mv", "millivolts", "kv", "dac", "counts", "rad", "radians", "waves"}


def unit_in_heading(heading: str) -> str:
    """The units that a heading names for a mirror's numbers, as in "Flat (V)" but not "flat at 140 V"."""
    text = re.sub(r"(?m)^\s*[#%]+", " ", heading.lower()).replace(" per ", "/")
    words = re.findall(r"(\d\.? ?)?((?:[^\W\d]|%)[\w/%-]*)(?=( *[=:]? *\d)?)", text.replace("_", " "))
    named = [word for before, word, after in words if not (before or after)]
    known = (word for word in named if (top := word.partition("/")[0]) in COMMAND_UNITS or LENGTH.size(top))
    return " and ".join(dict.fromkeys(DRIVE_UNITS.get(word, word) for word in known))


def size_in_comment(comment: str, dimension: Dimension) -> float | None:
    """Of the unit that a FITS comment names, as in "[ms] exposure" or "exposure in milliseconds"."""
    for bracketed in re.findall(r"\[[^]]*]|\([^)]*\)", comment):
        # In round brackets, "min" is as likely a minimum.
        if bracketed.lower() != "(min)" and (size := dimension.size(bracketed)):
            return size
    sizes = set()
    is_counted = False
    for number, word in re.findall(r"(\d\s*)?(?<![^\W\d])(?<!['/])([^\W\d]+)", comment):
        if word.lower() != "min" and (size := dimension.size(word)):
            sizes.add(size)
            is_counted |= bool(number)
    if len(sizes) > 1 or is_counted:
        raise InputError(f"its comment, {comment!r}, leaves the unit in doubt.")
    return sizes.pop() if sizes else None
