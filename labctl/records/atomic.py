"""Files that appear whole or not at all, even across a power cut."""

import contextlib
import json
import math
import os
import secrets
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path, PurePath
from typing import Any, BinaryIO

from labctl.errors import RecordError
from labctl.system import open_private, replace, sync_folder

PARTIAL_SUFFIX = ".partial"
Writer = Callable[[Path, bytes], None]


def write_failure(path: Path, error: OSError) -> RecordError:
    return RecordError(f"cannot write {path}: {error.strerror or error}. Check the disk's space and rights.")


def write_bytes(path: Path, content: bytes, *, secret: bool = False, flush: bool = True) -> None:
    with replacing(path, secret=secret, flush=flush) as file:
        file.write(content)


@contextlib.contextmanager
def replacing(path: Path, *, secret: bool = False, flush: bool = True) -> Iterator[BinaryIO]:
    """A `secret` can be read by its owner alone. Without `flush`, a power cut can leave the file short."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(partial, "x+b", opener=open_private if secret else None) as file:
            yield file
            if flush:
                file.flush()
                os.fsync(file.fileno())
        replace(partial, path)
    except BaseException as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        if isinstance(error, OSError):
            raise write_failure(path, error) from error
        raise
    if flush:
        sync_folder(path.parent)


def plain(value: Any) -> Any:
    """A value as strict JSON has it: NumPy's types unwrapped, and null for NaN and infinity."""
    # Not by type, so that a client that only reads its key is spared the import of NumPy.
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, complex):
        return [plain(value.real), plain(value.imag)]
    if isinstance(value, PurePath):
        return str(value)
    raise RecordError(f"a {type(value).__name__} has no JSON form. Use numbers, text, lists and dicts.")


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_bytes(path, (json.dumps(plain(content), indent=2) + "\n").encode())


def read_json(path: Path, newest_version: int | None = None) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise RecordError(f"cannot read {path}: {error.strerror or error}") from error
    except ValueError as error:
        raise RecordError(f"{path} is damaged ({error}). Restore it from a copy.") from error
    if not isinstance(content, dict):
        raise RecordError(f"{path} is damaged (not a JSON object). Restore it from a copy.")
    if newest_version:
        check_version(content.get("format_version"), newest_version, path)
    return content


def check_version(found: object, newest: int, source: object) -> None:
    if not isinstance(found, int) or found < 1:
        raise RecordError(f"{source} has no valid format version: it is damaged, or not labctl's.")
    if found > newest:
        raise RecordError(
            f"{source} has format version {found}, and this release reads up to {newest}. Upgrade labctl."
        )
