"""Turns pydantic's errors into a line each: the file, the key, what is wrong and what to write."""

import re
import reprlib
from collections.abc import Callable
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from labctl.files.access import nearest, suggestion
from labctl.files.model_types import expected_under, fields_of
from labctl.files.yaml_file import Location

_MAX_LINES = 5
_UNITS = {
    "m": "metres",
    "s": "seconds",
    "h": "hours",
    "minutes": "minutes",
    "w": "watts",
    "v": "volts",
    "e": "electrons",
    "deg": "degrees",
    "rad": "radians",
    "lambda_over_d": "λ/D",
}
_BOUNDS = {
    "greater_than": "above",
    "greater_than_equal": "at least",
    "less_than": "below",
    "less_than_equal": "at most",
}


def describe_errors(
    error: ValidationError, model_class: type[BaseModel], where: Callable[[Location], str], prefix: Location
) -> str:
    """`where` names the place at which a key was written. `prefix` leads to the model."""
    problems: dict[Location, str] = {}
    suggested: set[Location] = set()
    # Unknown keys first: a misspelt key is also a missing one, and is reported once.
    for details in sorted(error.errors(), key=lambda details: details["type"] != "extra_forbidden"):
        if len(problems) > _MAX_LINES:
            break
        location, parent, expected = _follow(model_class, details)
        if details["type"] == "extra_forbidden":
            keys = list(fields_of(parent))
            near = _near_key(str(location[-1]), keys)
            suggested.add((*location[:-1], near or ""))
            problems[location] = "unknown key. " + (
                f"Did you mean {near}{_in_unit(near)}?"
                if near
                else f"The keys here are: {', '.join(keys) or 'none'}."
            )
        elif location not in suggested and not _echoes(details, location, problems):
            problems.setdefault(location, _problem(details, location, expected))
    lines = []
    for location, problem in list(problems.items())[:_MAX_LINES]:
        whole = (*prefix, *location)
        lines.append(": ".join(part for part in (where(whole), dotted(whole), problem) if part))
    if len(problems) > _MAX_LINES:
        lines.append("... and more.")
    return "\n".join(lines)


def dotted(location: Location) -> str:
    """As in optics.parabolas[1].focal_length_m."""
    return "".join(f"[{key}]" if isinstance(key, int) else f".{key:.80}" for key in location).lstrip(".")


def _follow(model_class: type[BaseModel], details: ErrorDetails) -> tuple[Location, list[Any], list[Any]]:
    """The error's keys, less pydantic's labels for union members, and the types above and at it."""
    location: Location = ()
    parent: list[Any] = []
    expected: list[Any] = [model_class]
    for position, key in enumerate(details["loc"], 1):
        under = expected_under(expected, key)
        is_unknown_key = position == len(details["loc"]) and details["type"] == "extra_forbidden"
        if under or is_unknown_key or isinstance(key, int) or not location:
            location, parent, expected = (*location, key), expected, under
    return location, parent, expected


def _echoes(details: ErrorDetails, location: Location, problems: dict[Location, str]) -> bool:
    """A list is also reported as too short when one of its items was refused."""
    return details["type"] == "too_short" and any(other[: len(location)] == location for other in problems)


def _near_key(key: str, keys: list[str]) -> str | None:
    """A key with another unit, or none, is nearer than any other spelling."""
    for stem in (key.lower(), key.lower().rpartition("_")[0]):
        for candidate in keys:
            if stem and _in_unit(candidate) and candidate.rpartition("_")[0] == stem:
                return candidate
    return nearest(key, keys)


def unit_of(key: str) -> str:
    """The unit that ends a key's name, in words, or nothing."""
    if "_per_" in key:
        return ""
    return next((unit for suffix, unit in _UNITS.items() if key.endswith(f"_{suffix}")), "")


def _in_unit(key: str) -> str:
    return f" (in {unit_of(key)})" if unit_of(key) else ""


def _problem(details: ErrorDetails, location: Location, expected: list[Any]) -> str:
    kind, value, context = details["type"], details["input"], details.get("ctx", {})
    shown = reprlib.repr(value)
    unit = _in_unit(next((key for key in reversed(location) if isinstance(key, str)), ""))
    if kind == "missing":
        return f"missing. Give it a value{unit}."
    if isinstance(value, str) and "\ufffd" in value:
        return "its letters are in an unknown encoding. Save the file as UTF-8."
    if kind == "string_type":
        return f"{shown} is not text. Put it in double quotes; in a shell, as in --set 'note=\"1.50\"'."
    if kind in _BOUNDS:
        bound = next(iter(context.values()))
        return f"{shown} is out of range. It must be {_BOUNDS[kind]} {bound:g}{unit}."
    if kind in ("float_parsing", "float_type", "finite_number"):
        if isinstance(value, str) and re.search(r"\d,\d", value):
            return f"{shown} has a comma. Write a decimal point, and no thousands separator."
        return f"{shown} is not a finite number. Write a plain number{unit}, such as 2.5 or 1e-5."
    if kind in ("int_parsing", "int_type", "int_from_float"):
        return f"{shown} is not a whole number."
    if kind == "literal_error":
        choices = [
            str(one) for option in expected if get_origin(option) is Literal for one in get_args(option)
        ]
        return f"{shown} is not one of: {', '.join(choices)}.{suggestion(str(value), choices)}"
    if kind in ("model_type", "dict_type", "model_attributes_type"):
        keys = ", ".join(fields_of(expected))
        return f"{shown} is not a section of `key: value` lines." + (
            f" Its keys are: {keys}." if keys else ""
        )
    if kind in ("tuple_type", "list_type"):
        return f"{shown} is not a list. Write it in brackets, with commas between the items."
    if kind == "too_short":
        return f"{shown} has too few items. Give at least {context['min_length']}."
    if kind == "too_long":
        return (
            f"{shown} has {context['actual_length']} items, and at most {context['max_length']} are allowed."
        )
    if kind in ("value_error", "assertion_error"):
        return str(context["error"]).rstrip(".") + "."
    return f"{shown} is refused. {details['msg']}."
