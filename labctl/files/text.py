"""Text in whichever encoding an editor or a spreadsheet saved it."""

import codecs
import locale
import re
from pathlib import Path

from labctl.errors import InputError
from labctl.files.access import require_file

MAX_TEXT_BYTES = 2_000_000

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_text(path: Path) -> str:
    """The file's text, with no byte-order mark and with every line ending as a line feed."""
    size = require_file(path)
    if size > MAX_TEXT_BYTES:
        raise InputError(
            f"{path} has {size:,} bytes, and the limit for a text file is {MAX_TEXT_BYTES:,}. "
            "Check that it is the right file."
        )
    try:
        text = _decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text:
        raise InputError(f"{path} is not text, or is cut short. Save it as plain text in UTF-8.")
    # Old Windows tools end a file with Ctrl-Z, and translating line endings twice doubles the return.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    # Without a mark, UTF-16 shows as a zero byte beside each ASCII character.
    if content[1::2].count(0) > len(content) / 4:
        return content.decode("utf-16-le")
    if content[0::2].count(0) > len(content) / 4:
        return content.decode("utf-16-be")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return _decode_legacy(content)


def _decode_legacy(content: bytes) -> str:
    """No mark tells the code page. Western text has single accents, and other alphabets have whole words."""
    if not re.search(rb"[\x81-\xff]{3}", content.replace(b"\xa0", b" ")):
        return content.decode("cp1252")
    own = codecs.lookup(locale.getencoding()).name
    if own.startswith("cp") and own != "cp1252":
        return content.decode(own, "replace")
    text = content.decode("cp1251", "replace")
    words = re.findall(r"[\u0400-\u04ff]{3,}", text)
    plausible = [word for word in words if word[1:].islower() or word.isupper()]
    if words and len(plausible) >= 0.9 * len(words) and "\ufffd" not in text:
        return text
    # Harmless in a comment, and refused with the cure in a name or a path.
    return content.decode("cp1252" if not words else "ascii", "replace")
