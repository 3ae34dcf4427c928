"""How a device plugs in: a `Backend` under the entry-point group `labctl.backends`, named `KIND.NAME`."""

import functools
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Generic, TypeVar

from pydantic import BaseModel, ValidationError

from labctl.bench.band import TuningRange
from labctl.bench.clock import Clock
from labctl.bench.devices import Device
from labctl.bench.file.device_sections import DeviceSettings, MirrorSettings
from labctl.bench.layout.drive import MirrorDrive
from labctl.bench.settings import BenchSettings
from labctl.bench.settings import Role as Role
from labctl.errors import InputError, LimitError

KIND_OF_ROLE: dict[str, str] = {
    "mirror": "mirror",
    "second_mirror": "mirror",
    "camera": "camera",
    "polarizer": "stage",
    "analyzer": "stage",
    "laser": "laser",
    "monitor": "monitor",
    "filter": "filter",
}
#: The kind of every further device.
FURTHER_KIND = "device"

Options = TypeVar("Options", bound=BaseModel)


@dataclass(frozen=True)
class BackendContext:
    """What a backend may know of the bench that it joins."""

    #: Or the name of a further device.
    role: str
    #: A mirror finds its own section under `mirror`, so that any driver serves either role.
    settings: BenchSettings
    clock: Clock
    seed: int
    #: 0 in a new run, and one more at each resume.
    attempt: int
    #: Shows the operator a request, and returns when it is confirmed.
    ask: Callable[[str], object]
    #: One dictionary for all devices of the bench, for shared ports. A simulator keeps its
    #: `Truth` under "simulation".
    shared: dict[str, Any] = field(default_factory=dict)
    #: For a mirror: the settings as the bench file has them.
    whole_settings: BenchSettings | None = None

    @property
    def kind(self) -> str:
        # Before there was such a role, a further device could be named second_mirror.
        return FURTHER_KIND if self.role in self.settings.devices else KIND_OF_ROLE.get(self.role, self.role)


@dataclass(frozen=True)
class Backend(Generic[Options]):
    """`options` validates the keys of the role's `device` section; `open` connects."""

    options: type[Options]
    open: Callable[[Options, BackendContext], Device]
    #: For a mirror whose actuators have ranges of their own: finds them, without opening the mirror.
    drive: Callable[[Options, MirrorSettings], MirrorDrive | None] | None = None
    #: For a filter: what is known of its range without connecting.
    tuning: Callable[[Options, BenchSettings], TuningRange] | None = None


def chosen_backend(role: str, section: DeviceSettings, kind: str = "") -> tuple[Backend[Any], BaseModel]:
    """The backend that a `device` section names, and its validated options."""
    kind = kind or KIND_OF_ROLE.get(role, FURTHER_KIND)
    backend = find_backend(kind, section.backend)
    try:
        return backend, backend.options.model_validate(section.model_extra or {})
    except ValidationError as error:
        problems = (f"{'.'.join(map(str, item['loc']))}: {item['msg']}" for item in error.errors())
        key = f"devices.{role}" if kind == FURTHER_KIND else f"{role}.device"
        raise InputError(f"correct {key} in the bench file: {'; '.join(problems)}") from None


_drives: dict[str, MirrorDrive | None] = {}


def mirror_drive(mirror: MirrorSettings, *, reread: bool = False) -> MirrorDrive | None:
    """What the mirror's files say, as of when it last connected. None for a backend with no such files."""
    read = find_backend("mirror", mirror.device.backend).drive
    if read is None:
        return None
    key = mirror.model_dump_json()
    if reread or key not in _drives:
        _drives[key] = read(chosen_backend(mirror.role, mirror.device)[1], mirror)
    return _drives[key]


def tuning_range(settings: BenchSettings) -> TuningRange:
    """What the bench file and the filter's backend both allow. The device itself may allow less."""
    assert settings.filter is not None
    backend, options = chosen_backend("filter", settings.filter.device)
    stated = settings.filter.tuning_range
    return stated if backend.tuning is None else stated.within(backend.tuning(options, settings))


def require_tunable(settings: BenchSettings, centres_m: Iterable[float]) -> None:
    """Raise InputError unless the filter can pass the bench's width about each of these."""
    try:
        for centre_m in centres_m:
            tuning_range(settings).require(settings.band._replace(centre_m=centre_m))
    except LimitError as error:
        raise InputError(f"{error}{inheritance_hint(settings, 'filter')}.") from None


def inheritance_hint(settings: BenchSettings, role: str) -> str:
    """For a role's error. The first release's `hardware` had no filter, so a file can have one unawares."""
    if role != "filter" or settings.device_sections[role].backend != "varia":
        return ""
    return (
        ". If the bench has no VARIA, write `filter: null`. A file that extends `hardware` inherits one, and "
        "should also set its own optics.wavelength_m, bandwidth, coating and occulter"
    )


def find_backend(kind: str, name: str) -> Backend[Any]:
    installed = _installed_backends(tuple(sys.path))
    if f"{kind}.{name}" not in installed:
        names = sorted(key.partition(".")[2] for key in installed if key.startswith(f"{kind}."))
        raise InputError(f"there is no {kind} backend named {name!r}; choose from {', '.join(names)}")
    backend: Backend[Any] = installed[f"{kind}.{name}"].load()
    return backend


@functools.lru_cache(maxsize=1)
def _installed_backends(search_path: tuple[str, ...]) -> dict[str, EntryPoint]:
    """Reading every package's metadata is slow, so it is done again only when the search path changes."""
    return {entry.name: entry for entry in entry_points(group="labctl.backends")}
