"""Values as a JSON tree and arrays, with no pickle.

No class name is stored: the reader names the type, so classes can be renamed, or gain fields with defaults.
"""

import dataclasses
import enum
import functools
import hashlib
import io
import json
import math
import typing
import zipfile
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from labctl.errors import RecordError
from labctl.files.model_types import alternatives
from labctl.records.atomic import Writer, check_version, write_bytes

FORMAT_VERSION = 1

Arrays = dict[str, np.ndarray[Any, Any]]


def encode(value: Any, arrays: Arrays) -> Any:
    """The JSON tree of `value`. Its arrays are added to `arrays`, equal ones only once."""
    refuse_unit(value)
    if isinstance(value, enum.Enum):
        return encode(value.value, arrays)
    if isinstance(value, np.ndarray | np.generic):
        return _encode_numpy(value, arrays)
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, complex):
        return {"complex": [repr(value.real), repr(value.imag)]}
    if isinstance(value, PurePath):
        return {"path": str(value)}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value) if field.init]
        return {"fields": {name: encode(getattr(value, name), arrays) for name in names}}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return {"fields": {name: encode(getattr(value, name), arrays) for name in value._fields}}
    if isinstance(value, tuple):
        return {"tuple": [encode(item, arrays) for item in value]}
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, dict):
        return {"pairs": [[encode(key, arrays), encode(item, arrays)] for key, item in value.items()]}
    raise RecordError(
        f"a {type(value).__name__} cannot be stored. Use numbers, text, arrays, lists, tuples, dicts, "
        "and dataclasses of these."
    )


def refuse_unit(value: Any) -> None:
    """NumPy would keep the number of an astropy or Pint quantity, and drop its unit."""
    if hasattr(value, "__array__") and not dataclasses.is_dataclass(value):
        unit = getattr(value, "unit", getattr(value, "units", None))
        if unit is not None and str(unit) not in ("", "dimensionless"):
            raise RecordError(
                f"a quantity in {unit} would lose its unit. Give a plain number in the unit that its name "
                'states, as from `.to_value("m")`.'
            )


def _encode_numpy(value: Any, arrays: Arrays) -> Any:
    if value.dtype.hasobject or isinstance(value, np.ma.MaskedArray):
        raise RecordError("masked arrays and arrays of objects cannot be stored. Use plain arrays.")
    if isinstance(value, np.generic) and value.dtype.kind in "biufc" and value.itemsize <= 8:
        return {"scalar": [value.dtype.name, encode(value.item(), arrays)]}
    array = np.asarray(value)
    layout = repr((array.dtype, array.shape, np.isfortran(array))).encode()
    name = hashlib.sha256(layout + array.tobytes("A")).hexdigest()[:16]
    arrays[name] = array
    return {"array" if isinstance(value, np.ndarray) else "item": name}


def decode(tree: Any, arrays: Arrays, hint: Any = Any) -> Any:
    """The value that `encode` was given, with its dataclasses and enumerations built as `hint` says."""
    options = alternatives(hint)
    if isinstance(tree, list):
        return _decode_items(tree, arrays, options)
    if not isinstance(tree, dict):
        enumerations = [each for each in options if isinstance(each, enum.EnumMeta)]
        return enumerations[0](tree) if enumerations and tree is not None else tree
    ((tag, content),) = tree.items()
    match tag:
        case "array":
            # In the order that a .npy file gives back, so that sums round alike before and after a resume.
            return arrays[content].copy("A")
        case "item":
            return arrays[content][()]
        case "scalar":
            return np.dtype(content[0]).type(decode(content[1], arrays))
        case "float":
            return float(content)
        case "complex":
            return complex(float(content[0]), float(content[1]))
        case "path":
            return Path(content)
        case "tuple":
            return tuple(_decode_items(content, arrays, options))
        case "dict":
            return {key: decode(item, arrays, _value_hint(key, options)) for key, item in content.items()}
        case "pairs":
            mappings = [each for each in options if typing.get_origin(each) in (dict, Mapping)]
            key_hint = typing.get_args(mappings[0])[0] if mappings else Any
            item_hint = _value_hint("", options)
            return {decode(key, arrays, key_hint): decode(item, arrays, item_hint) for key, item in content}
        case "fields":
            return _decode_record(content, arrays, options)
    raise RecordError(f"a stored value has the unknown form {tag!r}. Upgrade labctl.")


def _decode_items(items: list[Any], arrays: Arrays, options: list[Any]) -> list[Any]:
    hints: list[Any] = [dict if dict in options else Any] * len(items)
    for option in options:
        arguments = typing.get_args(option)
        is_fixed = typing.get_origin(option) is tuple and Ellipsis not in arguments
        if is_fixed and len(arguments) == len(items):
            hints = list(arguments)
        elif arguments and not is_fixed and (len(arguments) == 1 or Ellipsis in arguments):
            hints = [arguments[0]] * len(items)
    return [decode(item, arrays, hint) for item, hint in zip(items, hints, strict=True)]


def _value_hint(key: str, options: list[Any]) -> Any:
    for option in options:
        if typing.is_typeddict(option):
            return _field_hints(option).get(key, Any)
        if typing.get_origin(option) in (dict, Mapping):
            return typing.get_args(option)[1]
    return dict if dict in options else Any


@functools.cache
def _field_hints(kind: Any) -> dict[str, Any]:
    try:
        hints = typing.get_type_hints(kind)
    except NameError as error:
        raise RecordError(f"the annotations of {kind.__name__} cannot be resolved: {error}") from error
    if dataclasses.is_dataclass(kind):
        return {field.name: hints[field.name] for field in dataclasses.fields(kind) if field.init}
    return {name: hints.get(name, Any) for name in getattr(kind, "_fields", hints)}


def _decode_record(fields: dict[str, Any], arrays: Arrays, options: list[Any]) -> Any:
    classes = [typing.get_origin(option) or option for option in options]
    kinds = [each for each in classes if dataclasses.is_dataclass(each) or hasattr(each, "_fields")]
    if not kinds and dict in classes:
        return {name: decode(item, arrays, dict) for name, item in fields.items()}
    if len(kinds) > 1:
        kinds = [kind for kind in kinds if _field_hints(kind).keys() == fields.keys()]
    if len(kinds) != 1:
        raise RecordError(f"its annotation must name the one class with the fields {', '.join(fields)}.")
    kind: Any = kinds[0]
    hints = _field_hints(kind)
    if unknown := fields.keys() - hints.keys():
        raise RecordError(f"{kind.__name__} lacks the stored fields {', '.join(sorted(unknown))}.")
    try:
        return kind(**{name: decode(item, arrays, hints[name]) for name, item in fields.items()})
    except TypeError as error:
        raise RecordError(f"the stored value is not a {kind.__name__}: {error}") from error


def write_tree(path: Path, tree: Any, arrays: Arrays, write: Writer = write_bytes) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, "value": tree}, allow_nan=False)
    members: dict[str, Any] = {"tree": np.frombuffer(text.encode(), np.uint8), **arrays}
    buffer = io.BytesIO()
    np.savez(buffer, **members)
    write(path, buffer.getvalue())


def read_tree(path: Path) -> tuple[Any, Arrays]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
        document = json.loads(arrays.pop("tree").tobytes())
    except FileNotFoundError as error:
        raise RecordError(f"{path} is missing. Restore it from a copy.") from error
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise RecordError(f"{path} is damaged ({error}). Restore it from a copy.") from error
    check_version(document.get("format_version"), FORMAT_VERSION, path)
    return document["value"], arrays


def save(path: Path, value: Any) -> None:
    arrays: Arrays = {}
    write_tree(path, encode(value, arrays), arrays)


def load(path: Path, kind: Any = dict) -> Any:
    """Read what `save` wrote, as `kind`. Without one, dataclasses come back as dicts."""
    tree, arrays = read_tree(path)
    try:
        return decode(tree, arrays, kind)
    except RecordError as error:
        raise RecordError(f"{path}: {error}") from error
