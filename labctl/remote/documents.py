"""Small JSON files that are replaced whole, so that a power cut leaves the old one or the new."""

import contextlib
import json
import os
from pathlib import Path
from typing import Any

from labctl.errors import InputError

FORMAT_VERSION = 1


def write_document(path: Path, content: dict[str, Any], *, secret: bool = False) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    partial.unlink(missing_ok=True)
    descriptor = os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if secret else 0o666)
    with os.fdopen(descriptor, "w", encoding="utf-8") as file:
        file.write(json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1) + "\n")
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
    with contextlib.suppress(OSError):  # Windows and some network shares cannot.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read_document(path: Path, what: str, cure: str) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except FileNotFoundError:
        raise InputError(f"there is no {what} at {path}; {cure}") from None
    except ValueError:
        content = None
    if not isinstance(content, dict) or type(content.get("format_version")) is not int:
        raise InputError(f"{path} is not a labctl {what}; {cure}")
    if content.pop("format_version") > FORMAT_VERSION:
        raise InputError(f"{path} was written by a later labctl; upgrade to read it")
    return content
