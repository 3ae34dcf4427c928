"""FITS images. astropy reads them; they are written here, because astropy would take longer over each
header than a short exposure lasts."""

import datetime
import functools
import json
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from labctl.errors import RecordError
from labctl.records.atomic import Writer, write_bytes

#: keyword → (value, comment). A value of None, NaN or infinity leaves the card out.
Cards = Mapping[str, tuple[Any, str]]

_BLOCK_BYTES = 2880
_NEEDS_ESCAPE = re.compile(r"[^ -~]|\\(?=u[0-9a-f]{4})|&$")
_ESCAPES = re.compile(r"(\\u[0-9a-f]{4})+")
_BITPIX = {"uint8": 8, "int16": 16, "int32": 32, "int64": 64, "float32": -32, "float64": -64}


class Image(NamedTuple):
    name: str
    data: NDArray[Any] | None
    cards: Cards


def utc_text(time_s: float) -> str:
    moment = datetime.datetime.fromtimestamp(time_s, datetime.UTC)
    return moment.replace(tzinfo=None).isoformat(timespec="microseconds")


def _escaped(text: str) -> str:
    """FITS has only ASCII, so λ is written as \\u03bb, as in JSON."""
    return _NEEDS_ESCAPE.sub(
        lambda match: "\\u" + match[0].encode("utf-16-be", "surrogatepass").hex(" ", 2).replace(" ", "\\u"),
        text,
    )


def _unescaped(value: Any) -> Any:
    return _ESCAPES.sub(lambda match: json.loads(f'"{match[0]}"'), value) if isinstance(value, str) else value


def _parts(text: str) -> list[str]:
    """Pieces that each fit a card, even if every letter is a quote, which is written twice."""
    if len(text) + text.count("'") <= 68:
        return [text]
    return [text[start : start + 33] for start in range(0, len(text), 33)]


# From one frame to the next, most cards are the same.
@functools.lru_cache(256, typed=True)
def _card(keyword: str, value: Any, comment: str = "") -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return ""
    if isinstance(value, str):
        *parts, last = (part.replace("'", "''") for part in _parts(_escaped(value)))
        if parts:
            # The standard's convention for long text.
            starts = [f"{keyword:<8}= ", *["CONTINUE  "] * len(parts)]
            texts = [*(f"'{part}&'" for part in parts), f"'{last}'"]
            return "".join((start + text).ljust(80) for start, text in zip(starts, texts, strict=True))
        text = f"'{last:<8}'".ljust(20)
    else:
        text = (("T" if value else "F") if isinstance(value, bool) else repr(value).upper()).rjust(20)
    return f"{keyword:<8}= {text}{' / ' + comment if comment else ''}"[:80].ljust(80)


def _storable(data: NDArray[Any]) -> tuple[NDArray[Any], int | None]:
    """The data in a type that FITS has, and the BZERO that gives unsigned values back."""
    if data.dtype.name in _BITPIX:
        return data, None
    if data.dtype.name in ("uint16", "uint32"):
        zero = 1 << (8 * data.itemsize - 1)
        # The subtraction wraps round, to the bits of the signed difference.
        return (data - zero).view(f"i{data.itemsize}"), zero
    return data.astype(np.float64, casting="same_kind"), None


def _unit(image: Image, is_primary: bool) -> bytes:
    data, zero = _storable(np.zeros(0, np.uint8) if image.data is None else image.data)
    shape = () if image.data is None else data.shape
    cards = [
        _card("SIMPLE", True) if is_primary else _card("XTENSION", "IMAGE"),
        _card("BITPIX", _BITPIX[data.dtype.name]),
        _card("NAXIS", len(shape)),
        *(_card(f"NAXIS{axis}", length) for axis, length in enumerate(reversed(shape), start=1)),
        _card("EXTEND", True) if is_primary else _card("PCOUNT", 0) + _card("GCOUNT", 1),
        _card("EXTNAME", image.name or None),
        "" if zero is None else _card("BSCALE", 1) + _card("BZERO", zero),
        *(_card(keyword, value, comment) for keyword, (value, comment) in image.cards.items()),
        "END".ljust(80),
    ]
    header = "".join(cards).encode("ascii")
    body = data.astype(data.dtype.newbyteorder(">")).tobytes()
    return header + b" " * (-len(header) % _BLOCK_BYTES) + body + bytes(-len(body) % _BLOCK_BYTES)


def write_images(path: Path, images: Sequence[Image], write: Writer = write_bytes) -> None:
    write(path, b"".join(_unit(image, index == 0) for index, image in enumerate(images)))


def read_images(path: Path) -> dict[str, tuple[Any, dict[str, Any]]]:
    """The data, in native byte order, and header of each unit, by name. The first is PRIMARY."""
    from astropy.io import fits

    try:
        # astropy only warns of a cut or garbled file, and then gives what it has.
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("error", fits.verify.AstropyUserWarning)
            with fits.open(file, memmap=False) as units:
                return {unit.name: (_native(unit.data), _values(unit.header)) for unit in units}
    except FileNotFoundError as error:
        raise RecordError(f"{path} is missing.") from error
    except (OSError, ValueError, TypeError, Warning) as error:
        cause = str(error).splitlines()[0]
        raise RecordError(f"{path} is damaged ({cause}). Restore it from a copy.") from error


def _values(header: Any) -> dict[str, Any]:
    return {keyword: _unescaped(value) for keyword, value in dict(header).items()}


def _native(data: Any) -> Any:
    return None if data is None else data.astype(data.dtype.newbyteorder("="))
