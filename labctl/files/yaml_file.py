"""YAML as plain data, with the line of every key and with limits on its size.

The data are built from the parser's events, so that a limit stops the reading before the work is done.
Scalars follow YAML 1.2: `1e-5` is a number, and `no`, `1:30` and `010` are not turned into False, 90 and 8.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import yaml

from labctl.errors import InputError
from labctl.files.text import read_text

MAX_DEPTH = 20
#: Keys and values, with each alias counted at its full size.
MAX_VALUES = 200_000

#: The keys and list positions that lead to a value.
Location: TypeAlias = tuple[str | int, ...]

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9]{0,30}|0x[0-9a-fA-F]{1,30})")
_FLOAT = re.compile(r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+)")
_TAG_PREFIX = "tag:yaml.org,2002:"
_PLAIN_TAGS = {_TAG_PREFIX + name for name in ("str", "int", "float", "bool", "null", "seq", "map")}


class WrittenNumber(float):
    """A number that remembers its spelling, so that `1.50` is still 1.50 where text is wanted."""

    def __init__(self, text: str) -> None:
        self.text = text


@dataclass(frozen=True)
class Document:
    data: Any
    lines: dict[Location, int]
    #: Keys with nothing after the colon, which read as None just as `null` does.
    blanks: list[Location]


def read_yaml(path: Path) -> Document:
    # No-break spaces come with text pasted from a web page, and look like any other space.
    text = read_text(path).replace("\u00a0", " ")
    builder = _Builder(path, yaml.parse(text, Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader)))
    try:
        return builder.document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        has_tab = "\t" in "".join(text.split("\n")[line : line + 1])
        cure = "Indent with spaces, not tabs." if has_tab else "Check the indentation, brackets and quotes."
        if "escape" in str(error.problem) or "hex" in str(error.problem):
            cure = "Write a Windows path in single quotes, or with forward slashes."
        if "depth" in str(error.problem):
            cure = f"The limit is {MAX_DEPTH} levels."
        raise InputError(f"{path}, line {line + 1}: not valid YAML ({error.problem}). {cure}") from error
    except yaml.YAMLError as error:
        raise InputError(f"{path} holds control characters. Save it as plain text in UTF-8.") from error


def _plain_scalar(text: str) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    number = text.replace("\u2212", "-")
    if _INTEGER.fullmatch(number):
        return int(number, 0)
    return WrittenNumber(number) if _FLOAT.fullmatch(number) else text


class _Builder:
    def __init__(self, path: Path, events: Iterator[yaml.Event]) -> None:
        self._path = path
        self._events = events
        self._lines: dict[Location, int] = {}
        self._blanks: list[Location] = []
        #: For each anchor: its value, and how many values and levels that holds.
        self._anchors: dict[str | None, tuple[Any, int, int]] = {}
        self._count = 0
        self._deepest = 0

    def document(self) -> Document:
        data = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                value = self._value(event, ())
                if data is not None and value is not None:
                    raise self._error(event, "a second document begins here. Remove the --- above it.")
                data = data if value is None else value
        return Document(data, self._lines, self._blanks)

    def _value(self, event: Any, location: Location) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(event, f"*{event.anchor} needs a complete &{event.anchor} before it.")
            value, count, levels = self._anchors[event.anchor]
            self._spend(event, count, len(location) + levels)
            return value
        if event.tag is not None and event.tag not in _PLAIN_TAGS:
            raise self._error(event, f"the tag {event.tag} is not allowed. Write plain values.")
        count_before, deepest_before = self._count, self._deepest
        self._deepest = 0
        self._spend(event, 1, len(location))
        if isinstance(event, yaml.ScalarEvent):
            # Long text counts for more, or its aliases could fill the memory.
            self._spend(event, len(event.value) // 100, len(location))
            is_text = event.style or event.tag == _TAG_PREFIX + "str"
            value = event.value if is_text else _plain_scalar(event.value)
            if location and value is None and not event.value:
                self._blanks.append(location)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._sequence(location)
        else:
            value = self._mapping(location)
        if event.anchor:
            self._anchors[event.anchor] = (value, self._count - count_before, self._deepest - len(location))
        self._deepest = max(self._deepest, deepest_before)
        return value

    def _sequence(self, location: Location) -> list[Any]:
        items: list[Any] = []
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            self._lines[(*location, len(items))] = _line(event)
            items.append(self._value(event, (*location, len(items))))
        return items

    def _mapping(self, location: Location) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self._error(event, "a key must be a plain word.")
            key = event.value
            if key in entries:
                first = self._lines[(*location, key)]
                raise self._error(event, f"duplicate key {key}, first given on line {first}. Keep one.")
            self._spend(event, 1 + len(key) // 100, len(location))
            self._lines[(*location, key)] = _line(event)
            entries[key] = self._value(next(self._events), (*location, key))
            # Inside braces, `a: 0,5` reads as a: 0 and a key 5.
            if entries[key] is None and key[:1].isdigit() and not event.style:
                raise self._error(event, f"{key} follows a comma. Write decimals with a point, as in 0.5.")
        merged = entries.pop("<<", [])
        for source in merged if isinstance(merged, list) else [merged]:
            if not isinstance(source, dict):
                raise self._error(event, "<< takes the alias of a mapping.")
            entries = source | entries
        return entries

    def _spend(self, event: yaml.Event, count: int, depth: int) -> None:
        self._count += count
        self._deepest = max(self._deepest, depth)
        if depth > MAX_DEPTH:
            raise self._error(event, f"nested more than {MAX_DEPTH} levels deep, which is the limit.")
        if self._count > MAX_VALUES:
            raise self._error(
                event, f"more than {MAX_VALUES:,} values, aliases expanded, which is the limit."
            )

    def _error(self, event: yaml.Event, message: str) -> InputError:
        return InputError(f"{self._path}, line {_line(event)}: {message}")


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1
