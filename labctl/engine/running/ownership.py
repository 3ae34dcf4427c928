"""One owner for a bench, and one for a run folder. The system frees a lock when its process dies."""

import contextlib
import hashlib
import os
import socket
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock, Timeout

from labctl.errors import DeviceError, RecordError
from labctl.system import common_folder, user_name

if TYPE_CHECKING:
    from labctl.bench.settings import BenchSettings

RUN_LOCK = ".lock"

_ADDRESS_KEYS = ("port", "address", "ip_address", "resource", "serial", "serial_number", "stream", "service")
# Long enough to outlast another process that only looks.
_PATIENCE_S = 0.5


@contextlib.contextmanager
def own_bench(settings: "BenchSettings", purpose: str, *, serving: bool = False) -> Iterator[None]:
    """Hold the bench, or raise DeviceError naming its owner.

    Hardware is held by the bench's name and by each port, so another file for the same devices is refused
    too. A simulated bench is held only by a server, and can otherwise run any number of times at once.
    """
    sections = {role: section.model_dump() for role, section in settings.device_sections.items()}
    backends = {section["backend"] for section in sections.values()} - {"none"}
    name = f"the bench {settings.name}"
    claims = {name} if serving or backends - {"simulated", "remote"} else set()
    for role, section in sections.items():
        # A server owns its hardware, and lends each role to one client.
        prefix = f"the {role} at" if section["backend"] == "remote" else "the device at"
        claims |= {f"{prefix} {address}" for address in _addresses(section)}
    if backends == {"simulated"} and not serving and (owner := holder(_lock_path(name))):
        raise DeviceError(
            f"{name} is owned by {owner}. Submit to that server, or give your bench file another name."
        )
    with contextlib.ExitStack() as held:
        for claim in sorted(claims):
            if owner := _take(_lock_path(claim), purpose, held):
                raise DeviceError(f"{claim} is owned by {owner}. Wait for that process, or stop it.")
        yield


@contextlib.contextmanager
def own_folder(folder: Path, purpose: str) -> Iterator[None]:
    with contextlib.ExitStack() as held:
        if owner := _take(folder / RUN_LOCK, purpose, held):
            raise RecordError(f"{folder} is in use by {owner}. Wait for that process, or stop it.")
        yield


def holder(path: Path) -> str | None:
    """Who holds a lock now."""
    if not _note_path(path).exists():
        return None
    try:
        with FileLock(path, timeout=0.1, mode=0o666):
            return None
    except Timeout:
        return _read_note(path)
    except OSError:
        return None


def _addresses(section: dict[str, Any]) -> Iterator[str]:
    for key, value in section.items():
        if isinstance(value, dict):
            yield from _addresses(value)
        elif key in _ADDRESS_KEYS and isinstance(value, str) and len(value) > 1:
            # One serial port has several names under /dev. A single character is an address on a bus.
            yield os.path.realpath(value) if value.startswith("/") else value


def _lock_path(claim: str) -> Path:
    """In a folder common to all users of the computer, who share its devices."""
    home = os.environ.get("LABCTL_HOME")
    folder = Path(home, "locks") if home else common_folder() / "labctl-locks"
    return folder / f"{hashlib.sha256(claim.encode()).hexdigest()[:16]}.lock"


def _note_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.owner")


def _read_note(path: Path) -> str:
    with contextlib.suppress(OSError):
        return _note_path(path).read_text("utf-8", "replace") or "another process"
    return "another process"


def _take(path: Path, purpose: str, held: contextlib.ExitStack) -> str | None:
    """Take the lock for the life of `held`, or return its owner."""
    if not path.parent.is_dir():
        path.parent.mkdir(parents=True, exist_ok=True)
        with contextlib.suppress(OSError):
            path.parent.chmod(0o777)
    try:
        held.enter_context(FileLock(path, timeout=_PATIENCE_S, mode=0o666, thread_local=False))
    except Timeout:
        return _read_note(path)
    note = _note_path(path)
    since = time.strftime("%Y-%m-%d %H:%M:%S")
    text = f"{user_name()} on {socket.gethostname()} (process {os.getpid()}, {purpose}, since {since})"
    # The note only informs: a full disk must not keep an operator from the bench.
    with contextlib.suppress(OSError):
        note.unlink(missing_ok=True)
        held.callback(_remove, note)
        note.write_text(text, "utf-8")
    return None


def _remove(note: Path) -> None:
    with contextlib.suppress(OSError):  # Windows refuses while another process reads it.
        note.unlink()
