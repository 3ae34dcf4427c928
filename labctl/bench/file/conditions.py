"""The conditions under which a calibration is taken: the bench's settings, as they bear on the light."""

import hashlib
import json
import re
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from labctl.bench.assembly import is_simulated
from labctl.bench.backend import chosen_backend
from labctl.bench.file import plugin_sections
from labctl.bench.settings import BenchSettings

#: By dotted key. A key at its default is left out, so one that a later release adds changes nothing.
Conditions = dict[str, Any]

#: The key of a digest of the seed and the `simulation` section, which are a simulated bench's hardware.
HARDWARE = "simulated hardware"

# How a device is reached, and what it may do: neither changes what it does. An option that is not listed
# counts, since a needless retake costs only time.
_CONNECTION = (
    *("port", "host", "url", "address", "ip_address", "resource", "transport", "key", "lease_s"),
    *("baud_rate", "handshake", "*timeout_s", "watchdog_s", "check_duration", "tolerance_mm", "max_*"),
    *("file", "module", "adapter_folder", "visa_library"),
)
_PORT_NAME = re.compile(r"(\\\\\.\\)?COM\d+|/dev/.+", re.IGNORECASE)
# These stand for a camera's own controls, which a person can turn without a word in the bench file.
_CAMERA_CONTROLS = ("camera.bias_counts", "camera.electrons_per_count")


def conditions_of(settings: BenchSettings, seed: int) -> Conditions:
    content = settings.model_dump(exclude_defaults=True, exclude={"simulation", "procedures", "devices"})
    # Writing down the sign that was assumed changes nothing.
    for name, mirror in settings.mirrors.items():
        content[name]["sign"] = mirror.phase_sign
    for stage in ("polarizer", "analyzer"):
        if getattr(settings, stage).is_fixed:
            content[stage]["fixed"] = True
    for role in settings.roles:
        section = settings.device_sections[role]
        options = chosen_backend(role, section)[1].model_dump(exclude_defaults=True, by_alias=True)
        content.setdefault(role, {})["device"] = {"backend": section.backend, **options}
    conditions = {key: _portable(value) for key, value in leaves(content) if not _is_connection(key, value)}
    if is_simulated(settings) or settings.simulation:
        conditions[HARDWARE] = _hardware_digest(settings, seed)
    return conditions


def changes(old: Conditions, new: Conditions, patterns: Iterable[str]) -> list[str]:
    """In words, for the keys that match. The last pattern that matches decides; one with a ! excludes."""
    return [
        f"{key} was {old.get(key, 'not set')} and is now {new.get(key, 'not set')}"
        for key in old | new
        if old.get(key) != new.get(key) and _is_selected(key, patterns)
    ]


def leaves(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, list | tuple) and any(isinstance(item, dict) for item in value):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for name, item in value.items():
            yield from leaves(item, f"{key}.{name}" if key else str(name))
    else:
        yield key, value


def _is_selected(key: str, patterns: Iterable[str]) -> bool:
    matching = [pattern for pattern in patterns if fnmatchcase(key, pattern.removeprefix("!"))]
    return bool(matching) and not matching[-1].startswith("!")


def _is_connection(key: str, value: Any) -> bool:
    is_named = _is_selected(key.rpartition(".")[2], _CONNECTION)
    return ".device." in key and (is_named or bool(_PORT_NAME.fullmatch(str(value))))


def _portable(value: Any) -> Any:
    """As JSON, and the same wherever the project's folder is."""
    if isinstance(value, Path) and value.is_file():
        with value.open("rb") as stream:
            return f"a file with the digest {hashlib.file_digest(stream, 'sha256').hexdigest()[:12]}"
    if isinstance(value, str | Path) and Path(value).is_absolute():
        return Path(value).name
    return json.loads(json.dumps(value, default=str))


def _hardware_digest(settings: BenchSettings, seed: int) -> str:
    truth = plugin_sections.simulation_options().model_validate(settings.simulation)
    values = leaves(truth.model_dump(exclude_defaults=True))
    kept = {key: _portable(value) for key, value in values if key not in _CAMERA_CONTROLS}
    text = json.dumps([kept, seed if is_simulated(settings) else None], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
