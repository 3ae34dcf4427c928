"""What a pydantic model expects at a given place in its data."""

import types
from collections.abc import Iterable
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo


def alternatives(annotation: Any) -> list[Any]:
    """The members of a union, without their constraints."""
    annotation = getattr(annotation, "__value__", annotation)  # What a `type` statement names.
    origin = get_origin(annotation)
    if origin is Annotated:
        return alternatives(get_args(annotation)[0])
    if origin in (Union, types.UnionType):
        return [member for argument in get_args(annotation) for member in alternatives(argument)]
    return [annotation]


def fields_of(expected: Iterable[Any]) -> dict[str, FieldInfo]:
    """The fields, by their keys, of whichever of these types are models."""
    return {
        field.alias or name: field
        for kind in expected
        if get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel)
        for name, field in kind.model_fields.items()
    }


def expected_under(expected: Iterable[Any], key: str | int) -> list[Any]:
    """The types allowed under one key or list position; none if nothing is known of it."""
    found: list[Any] = []
    for kind in expected:
        origin, arguments = get_origin(kind), get_args(kind)
        if field := fields_of([kind]).get(str(key)):
            found += alternatives(field.annotation)
        elif origin is dict:
            found += alternatives(arguments[1])
        elif isinstance(key, int) and origin in (list, tuple, set, frozenset) and arguments:
            is_uniform = origin is not tuple or arguments[-1] is Ellipsis
            for argument in arguments[:1] if is_uniform else arguments[key : key + 1]:
                found += alternatives(argument)
    return found
