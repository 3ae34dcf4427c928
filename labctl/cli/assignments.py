"""NAME=VALUE on a command line."""

import json
import re
from typing import Any

import yaml

from labctl.errors import InputError
from labctl.files.yaml_file import WrittenNumber


def parse_assignments(texts: list[str]) -> dict[str, Any]:
    return {name: parse_value(value) for name, value in split_assignments(texts).items()}


def split_assignments(texts: list[str]) -> dict[str, str]:
    values = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals):
            raise InputError(f"{text!r} is not NAME=VALUE. Write, for example, method=offset.")
        name = name if "." in name else name.replace("-", "_")
        if name in values:
            raise InputError(f"{name} is set twice. Keep one.")
        values[name] = value
    return values


def parse_value(text: str) -> Any:
    """A number, true, false, null, a [list], a {mapping}, or else text."""
    if text.startswith(("[", "{")):
        try:
            return _resolved(yaml.load(text, Loader=yaml.BaseLoader))
        except (yaml.YAMLError, RecursionError):
            raise InputError(f"{text!r} is not a list or mapping. Check its brackets and commas.") from None
    if re.fullmatch(r'true|false|null|".*"|-?\d[\d.eE+-]{0,40}', text):
        try:
            return json.loads(text, parse_float=WrittenNumber)
        except ValueError:
            return text
    return text


def _resolved(value: Any) -> Any:
    if isinstance(value, list):
        return [_resolved(item) for item in value]
    if isinstance(value, dict):
        return {key: _resolved(item) for key, item in value.items()}
    return parse_value(value)
