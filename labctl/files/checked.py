"""Validates what a person wrote against a pydantic model, knowing the file and line of each key."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from labctl.errors import InputError
from labctl.files.model_types import expected_under, fields_of
from labctl.files.validation import describe_errors, dotted
from labctl.files.yaml_file import Location, WrittenNumber

Model = TypeVar("Model", bound=BaseModel)


@dataclass(frozen=True)
class Origin:
    #: How a message names the place, such as "lab.yaml, line 4".
    label: str
    #: Where a relative path starts from.
    folder: Path


@dataclass
class Origins:
    """Where each key was written. A key that is not listed takes the origin of its section."""

    default: Origin
    of_key: dict[Location, Origin] = field(default_factory=dict)

    def add_file(self, path: Path, lines: dict[Location, int]) -> None:
        folder = path.absolute().parent
        self.of_key |= {location: Origin(f"{path}, line {line}", folder) for location, line in lines.items()}

    def find(self, location: Location) -> Origin:
        while location and location not in self.of_key:
            location = location[:-1]
        return self.of_key.get(location, self.default)

    def label(self, location: Location) -> str:
        return self.find(location).label

    def error(self, location: Location, message: str) -> InputError:
        return InputError(f"{self.label(location)}: {dotted(location)}: {message}")


def validate(model: type[Model], data: Any, origins: Origins, prefix: Location = ()) -> tuple[Model, Any]:
    """The model, and the plain data that it was built from: paths absolute, and null keys left to default."""
    prepared = _prepare(data, [model], prefix, origins)
    try:
        return model.model_validate(prepared), prepared
    except ValidationError as error:
        raise InputError(describe_errors(error, model, origins.label, prefix)) from error


def validated(model: type[Model], data: Any, label: str) -> Model:
    """Of values that come from no file, but from a place such as `--set`."""
    return validate(model, data, Origins(Origin(label, Path.cwd())))[0]


def absolute_path(written: str | Path, folder: Path) -> Path:
    """Reads `~`, and the backslashes of a file written on Windows."""
    return Path(os.path.abspath(folder / os.path.expanduser(str(written).replace("\\", "/"))))  # noqa: PTH100, PTH111


def _prepare(value: Any, expected: list[Any], location: Location, origins: Origins) -> Any:
    if isinstance(value, dict):
        # A null under an unknown key stays, so that the misspelling is reported.
        defaulted = {key for key in fields_of(expected) if type(None) not in expected_under(expected, key)}
        return {
            key: _prepare(item, expected_under(expected, key), (*location, key), origins)
            for key, item in value.items()
            if item is not None or key not in defaulted
        }
    if isinstance(value, list | tuple):
        return [
            _prepare(item, expected_under(expected, index), (*location, index), origins)
            for index, item in enumerate(value)
        ]
    is_number = int in expected or float in expected
    if isinstance(value, bool):
        # pydantic would take it for 1 or 0.
        return str(value).lower() if (is_number or str in expected) and bool not in expected else value
    if isinstance(value, WrittenNumber) and expected and Any not in expected:
        value = value.text if not is_number and (str in expected or Path in expected) else float(value)
    if Path in expected and isinstance(value, str | Path):
        return str(absolute_path(value, origins.find(location).folder))
    if isinstance(value, int) and str in expected and not is_number:
        return str(value)
    return value
