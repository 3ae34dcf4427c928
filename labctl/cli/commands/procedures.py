"""`labctl procedures`."""

import json
import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

_BOUNDS = {
    "minimum": "at least",
    "exclusiveMinimum": "above",
    "maximum": "at most",
    "exclusiveMaximum": "below",
}
_KINDS = {"number": "a number", "integer": "a whole number", "boolean": "true or false", "string": "text"}


def register(app: typer.Typer) -> None:
    app.command()(procedures)


def procedures(
    name: Annotated[
        str | None,
        typer.Argument(metavar="[NAME]", help="A built-in name, a script, or a folder of scripts."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON Schemas, for programs.")] = False,
) -> None:
    """List the procedures, or the parameters of one, with their units, defaults and meanings."""
    from labctl.cli.tables import format_table
    from labctl.engine.scripting.scripts import list_scripts, load_script, script_paths

    if name is not None and (name in script_paths() or not Path(name).is_dir()):
        described = load_script(name).describe()
        print(json.dumps(described, indent=1) if as_json else _parameters_text(described))
        return
    listed = list_scripts([] if name is None else [Path(name).resolve()])
    if as_json:
        print(json.dumps(listed, indent=1))
        return
    rows = [[each["name"], each.get("description", f"error: {each.get('error')}")] for each in listed]
    print(format_table(["procedure", "what it does"], rows))
    print("\nFor its parameters: labctl procedures NAME")


def _parameters_text(described: dict[str, Any]) -> str:
    from labctl.files.validation import unit_of

    schema = described["parameters"]
    lines = [": ".join(filter(None, [described["name"], described["description"]])), ""]
    for name, field in schema["properties"].items():
        value = f" = {_written(field['default'])}" if "default" in field else ""
        value += " (required)" * (name in schema.get("required", ()))
        unit = f", in {unit_of(name)}" if unit_of(name) else ""
        takes = _takes(field, schema.get("$defs", {}))
        text = f"{field.get('description', '')} Takes {takes}{unit}.".strip()
        lines += [
            f"  {name}{value}",
            *textwrap.wrap(text, 100, initial_indent=" " * 6, subsequent_indent=" " * 6),
        ]
    ending = "\nSet one with --set NAME=VALUE, or in the bench file's `procedures`."
    return "\n".join([*lines, ending if schema["properties"] else "It has no parameters."])


def _written(value: Any) -> str:
    """As --set takes it."""
    if isinstance(value, list):
        return f"[{', '.join(map(_written, value))}]"
    if isinstance(value, float):
        return (
            (f"{value:g}" if float(f"{value:g}") == value else repr(value))
            .replace("e+0", "e+")
            .replace("e+", "e")
            .replace("e-0", "e-")
        )
    return value if isinstance(value, str) and value else json.dumps(value)


def _takes(field: dict[str, Any], definitions: dict[str, Any]) -> str:
    field = definitions.get(field.get("$ref", "").rpartition("/")[2], {}) | field
    if "anyOf" in field:
        return " or ".join(_takes(each, definitions) for each in field["anyOf"])
    if "enum" in field or "const" in field:
        return "one of: " + ", ".join(map(_written, field.get("enum", [field.get("const")])))
    kind = field.get("type", "anything")
    if kind == "array":
        return f"a list, each {_takes(field['items'], definitions)}" if field.get("items") else "a list"
    if kind == "object":
        return f"a mapping of {', '.join(field['properties'])}" if "properties" in field else "a mapping"
    text = "a path" if "path" in field.get("format", "") else _KINDS.get(kind, kind)
    if "minimum" in field and "maximum" in field:
        return f"{text} from {_written(field['minimum'])} to {_written(field['maximum'])}"
    bounds = [f"{words} {_written(field[key])}" for key, words in _BOUNDS.items() if key in field]
    return f"{text} that is {' and '.join(bounds)}" if bounds else text
