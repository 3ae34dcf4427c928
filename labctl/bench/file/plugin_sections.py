"""The pydantic classes with which installed packages validate their parts of a bench file."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points

from pydantic import BaseModel


@cache
def _installed(group: str) -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=group)}


def backend_names(kind: str) -> list[str]:
    names = (name.partition(".") for name in _installed("labctl.backends"))
    return sorted(name for its_kind, _, name in names if its_kind == kind)


def backend_options(kind: str, name: str) -> type[BaseModel]:
    options: type[BaseModel] = _installed("labctl.backends")[f"{kind}.{name}"].load().options
    return options


def simulation_options() -> type[BaseModel]:
    options: type[BaseModel] = _installed("labctl.simulation")["settings"].load()
    return options
