"""How a device plugs in: a `Backend` under the entry-point group `labctl.backends`, named `KIND.NAME`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, Literal, TypeVar

from pydantic import BaseModel

from labctl.bench.clock import Clock
from labctl.bench.devices import Device
from labctl.bench.settings import BenchSettings

Role = Literal["mirror", "camera", "polarizer", "analyzer", "laser", "monitor"]
KIND_OF_ROLE: dict[Role, str] = {
    "mirror": "mirror",
    "camera": "camera",
    "polarizer": "stage",
    "analyzer": "stage",
    "laser": "laser",
    "monitor": "monitor",
}

Options = TypeVar("Options", bound=BaseModel)


@dataclass(frozen=True)
class BackendContext:
    """What a backend may know of the bench that it joins."""

    role: Role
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


@dataclass(frozen=True)
class Backend(Generic[Options]):
    """`options` validates the keys of the role's `device` section; `open` connects."""

    options: type[Options]
    open: Callable[[Options, BackendContext], Device]
