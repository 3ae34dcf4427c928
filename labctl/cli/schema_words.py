"""A JSON Schema's values and rules in words, for `labctl procedures` and the manual's reference."""

import json
import re
from typing import Any

_BOUNDS = {
    "minimum": "at least",
    "exclusiveMinimum": "above",
    "maximum": "at most",
    "exclusiveMaximum": "below",
}
_KINDS = {"number": "a number", "integer": "a whole number", "boolean": "true or false", "string": "text"}


def written(value: Any) -> str:
    """As --set takes it."""
    if isinstance(value, list):
        return f"[{', '.join(map(written, value))}]"
    if isinstance(value, float):
        text = f"{value:g}" if float(f"{value:g}") == value else repr(value)
        return re.sub(r"e\+?(-?)0?", r"e\1", text)
    return value if isinstance(value, str) and value else json.dumps(value)


def takes(field: dict[str, Any], definitions: dict[str, Any]) -> str:
    field = definitions.get(field.get("$ref", "").rpartition("/")[2], {}) | field
    if options := field.get("anyOf") or field.get("oneOf"):
        return " or ".join(takes(each, definitions) for each in options)
    if "const" in field:
        return written(field["const"])
    if "enum" in field:
        return "one of: " + ", ".join(map(written, field["enum"]))
    kind = field.get("type", "anything")
    if items := field.get("prefixItems"):
        return f"a list of {len(items)}, each {takes(items[0], definitions)}"
    if kind == "array":
        return f"a list, each {takes(field['items'], definitions)}" if field.get("items") else "a list"
    if kind == "object":
        return f"a mapping of {', '.join(field['properties'])}" if "properties" in field else "a mapping"
    text = "a path" if "path" in field.get("format", "") else _KINDS.get(kind, kind)
    if "minimum" in field and "maximum" in field:
        return f"{text} from {written(field['minimum'])} to {written(field['maximum'])}"
    bounds = [f"{words} {written(field[key])}" for key, words in _BOUNDS.items() if key in field]
    return f"{text} that is {' and '.join(bounds)}" if bounds else text
