"""Output for terminals and pipes that cannot take every character, such as those of Windows."""

import codecs
import io
import sys

_SPELLINGS = {
    "λ": "lambda",
    "σ": "sigma",
    "χ": "chi",
    "θ": "theta",
    "π": "pi",
    "µ": "u",
    "²": "^2",
    "°": " deg",
    "×": "x",
    "±": "+-",
    "−": "-",
    "√": "sqrt ",
}


def spell_what_streams_cannot_encode() -> None:
    codecs.register_error("labctl.spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="labctl.spell")


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(_SPELLINGS.get(each, "?") for each in error.object[error.start : error.end]), error.end
