"""`labctl procedures`."""

import json
import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

from labctl.cli.commands import app
from labctl.cli.schema_words import takes, written


@app.command()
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
        value = f" = {written(field['default'])}" if "default" in field else ""
        value += " (required)" * (name in schema.get("required", ()))
        unit = f", in {unit_of(name)}" if unit_of(name) else ""
        text = f"{field.get('description', '')} Takes {takes(field, schema.get('$defs', {}))}{unit}.".strip()
        lines += [
            f"  {name}{value}",
            *textwrap.wrap(text, 100, initial_indent=" " * 6, subsequent_indent=" " * 6),
        ]
    ending = "\nSet one with --set NAME=VALUE, or in the bench file's `procedures`."
    return "\n".join([*lines, ending if schema["properties"] else "It has no parameters."])
