"""The small JSON files that hold the keys and the queue, each with its format's version."""

import json
from pathlib import Path
from typing import Any

from labctl.errors import InputError
from labctl.records.atomic import write_bytes

FORMAT_VERSION = 1


def write_document(path: Path, content: dict[str, Any], *, secret: bool = False) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1) + "\n"
    write_bytes(path, text.encode(), secret=secret)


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
