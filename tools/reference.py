"""Writes docs/reference from the code's own descriptions: `make reference`. A test keeps it current."""

import inspect
import pkgutil
import re
import tomllib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer.main
from pydantic import BaseModel

from labctl.analysis.frame_lists.schema import ListedFrame, ListSettings
from labctl.analysis.regressing.fitting import FitSettings
from labctl.analysis.regressing.run_measurement import RunSettings
from labctl.bench.settings import BenchSettings
from labctl.cli.main import build_app
from labctl.cli.schema_words import takes, written
from labctl.engine.scripting.scripts import load_script, script_paths
from labctl.remote.errors import CODES, INTERNAL_CODE
from labctl.remote.server.requests import METHODS, DeviceCommand
from labctl.sensing.regression import judgements
from labctl.steps.calibration import kinds
from labctl.study.design import Design
from tools.public_names import python
from tools.tables import Row, code, comments, line, table

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "docs" / "reference"
#: Stands where the code describes nothing. The test refuses it.
UNDESCRIBED = "NOT DESCRIBED"

Schema = dict[str, Any]
#: The modules whose docstrings state a format, after their first paragraph.
_FORMATS = {
    "A run's folder": "labctl.records.folder",
    "The summary": "labctl.records.description",
    "The result": "labctl.records.result",
    "Frames": "labctl.records.frames",
    "The journal": "labctl.records.journal",
    "Jones pupils": "labctl.records.jones",
    "Events": "labctl.remote.worker.events",
    "Fitted maps": "labctl.analysis.twin",
    "A study's tables": "labctl.study.tables",
    "A study's fields": "labctl.study.draws",
    "Files that labctl reads": "labctl.files",
    "Outside models": "labctl.instrument.outside_model",
    "Mirror files": "labctl_drivers.mirrors.map_files",
}
_KEY_COLUMNS = ("Key", "Default", "Takes", "Meaning")


def _sections_in(field: Schema, definitions: Schema, at: str) -> Iterator[tuple[str, Schema]]:
    """The mappings with keys of their own that a field can hold."""
    if "$ref" in field and "properties" in (section := definitions[field["$ref"].rpartition("/")[2]]):
        yield at, section
    for option in (*field.get("anyOf", ()), *field.get("oneOf", ())):
        yield from _sections_in(option, definitions, at)
    for item in filter(None, (field.get("items"), *field.get("prefixItems", ())[:1])):
        yield from _sections_in(item, definitions, f"{at}[]")


def _key_row(name: str, section: Schema, definitions: Schema) -> Row:
    field = section["properties"][name]
    inner = [at for at, _ in _sections_in(field, definitions, name)]
    kind = "a list of sections" if f"{name}[]" in inner else "a section"
    default = field.get("default")
    shown = "" if default is None or inner else f"`{written(default)}`"
    # A section has a table of its own, and a model's name says all.
    is_plain = bool(inner) or name == "model"
    return (
        f"`{name}`",
        "required" if name in section.get("required", ()) else shown,
        kind if inner else re.sub(r"a number (from|that is) | or null$", "", takes(field, definitions)),
        line(field.get("description")) or ("" if is_plain else UNDESCRIBED),
    )


def _key_tables(models: dict[str, type[BaseModel]]) -> Iterator[str]:
    """A table for each mapping, headed by all the places that take it."""
    places: dict[tuple[str, str], list[str]] = defaultdict(list)

    def add(at: str, section: Schema, definitions: Schema) -> None:
        keys = section.get("properties", {})
        model = keys.get("model") or keys.get("backend", {})
        if choices := model.get("enum") or ([model["const"]] if "const" in model else []):
            at = f"{at} {' / '.join(choices)}"
        rows = [_key_row(name, section, definitions) for name in keys]
        places[section.get("description", ""), table(_KEY_COLUMNS, rows) if rows else ""].append(at)
        for name, field in keys.items():
            for inner_at, inner in _sections_in(field, definitions, f"{at}.{name}".lstrip(".")):
                add(inner_at, inner, definitions)

    for label, model in models.items():
        schema = model.model_json_schema()
        add(label, schema, schema.get("$defs", {}))
    for (description, keys), names in places.items():
        yield from filter(None, (f"## {', '.join(names) or 'The top level'}", description, keys))


def _entry_points(group: str) -> dict[str, Any]:
    """labctl's own, whatever else is installed."""
    groups = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["entry-points"]
    return {name: pkgutil.resolve_name(target) for name, target in groups[group].items()}


def _bench_keys() -> Iterator[str]:
    yield "# Keys of a bench file"
    yield (
        "[Bench files](../bench-files.md) explains `extends`, `null` and paths. Images and mirror maps are "
        "indexed [row, column] from 0, with rows along y. Mirror heights are metres of surface; the optical "
        "path is twice that. [Backends](backends.md) and [the simulation](simulation.md) have more."
    )
    yield from _key_tables({"": BenchSettings})


def _simulation() -> Iterator[str]:
    yield "# Keys of a simulated bench"
    yield "This section of a [bench file](bench-keys.md) is the truth, which procedures are not shown."
    yield from _key_tables({"simulation": _entry_points("labctl.simulation")["settings"]})
    yield "## Quirks of the emulators"
    quirks = pkgutil.resolve_name("labctl_simulators.emulators.quirks")
    said = comments(quirks)
    yield table(
        ("`--quirk`", "Meaning"), ((f"`{each}`", said.get(each, UNDESCRIBED)) for each in quirks.QUIRKS)
    )


def _backends() -> Iterator[str]:
    yield "# Keys of each backend"
    yield (
        "They go in a role's `device` section, beside `backend`. `camera.basler` means a camera with "
        "`backend: basler`. [Real hardware](../hardware.md) says what each driver does."
    )
    yield from _key_tables({name: each.options for name, each in _entry_points("labctl.backends").items()})


def _parameters() -> Iterator[str]:
    yield "# The built-in procedures and their parameters"
    yield "Set one with `--set NAME=VALUE`, or under `procedures` in a [bench file](../bench-files.md)."
    scripts = [load_script(name).describe() for name in sorted(script_paths())]
    users: dict[Row, list[str]] = defaultdict(list)
    for script in scripts:
        schema = script["parameters"]
        for name in schema["properties"]:
            users[_key_row(name, schema, schema.get("$defs", {}))].append(script["name"])
    yield table(
        ("Procedure", "Does", "Parameters"),
        (
            (f"`{each['name']}`", each["description"], code(each["parameters"]["properties"]))
            for each in scripts
        ),
    )
    names = [row[0] for row in users]
    yield table(
        ("Parameter", *_KEY_COLUMNS[1:]),
        (
            (f"{name} of {code(own)}" if names.count(name) > 1 else name, *rest)
            for (name, *rest), own in users.items()
        ),
    )


def _option_row(option: Any) -> Row:
    if option.param_type_name == "argument":
        name = option.metavar or option.name.upper()
    else:
        value = "" if option.is_flag else f" {option.metavar or option.name.upper().strip('_')}"
        name = " / ".join((*option.opts, *option.secondary_opts)) + value
    has_default = isinstance(option.default, str | int | float | Path) and not getattr(
        option, "is_flag", False
    )
    default = f"`{option.default}`" if has_default and option.default != "" else ""
    variable = f" Or set `{option.envvar}`." if option.envvar else ""
    return f"`{name}`", "required" if option.required else default, line(option.help) + variable


def _command(name: str, command: Any) -> Iterator[str]:
    yield f"## {name}"
    yield line(inspect.cleandoc(command.help or UNDESCRIBED))
    if rows := [_option_row(each) for each in command.params if not getattr(each, "hidden", False)]:
        yield table(("Argument", "Default", "Meaning"), rows)
    for word, inner in sorted(getattr(command, "commands", {}).items()):
        yield from _command(f"{name} {word}", inner)


def _commands() -> Iterator[str]:
    yield "# Commands"
    yield from _command("labctl", typer.main.get_command(build_app()))


def _remote_methods() -> Iterator[str]:
    yield "# Remote methods"
    yield (
        "[The protocol](../protocol.md) says how to call them. A `?` marks an optional parameter, and a "
        "result is `null` unless one is given. Devices' methods also take `lease?`, and are refused while a "
        "run holds the bench."
    )
    names: dict[Row, list[str]] = defaultdict(list)
    for name, method in METHODS.items():
        own = (
            key + "?" * (not field.is_required())
            for key, field in method.params.model_fields.items()
            if key not in DeviceCommand.model_fields or field.is_required()
        )
        names[code(own), "operator" if method.needs_operator else "anyone", method.does].append(name)
    yield table(("Method", "Parameters", "For", "Does"), ((code(own), *row) for row, own in names.items()))
    yield "## Error codes"
    meanings = {number: line(error.__doc__) for error, number in CODES.items()}
    meanings[INTERNAL_CODE] = "A fault in the server."
    yield table(("Code", "Meaning"), ((str(number), meanings[number]) for number in sorted(meanings)))


def _formats() -> Iterator[str]:
    yield "# Formats"
    for title, module in _FORMATS.items():
        _, _, body = (inspect.getdoc(pkgutil.resolve_name(module)) or "").partition("\n\n")
        yield from (f"## {title}", body or UNDESCRIBED)


def _calibrations() -> Iterator[str]:
    yield "# Stored calibrations"
    yield (
        "One [is reused](../calibration.md#when-a-calibration-is-reused) if it is young enough, in units of "
        "`calibration.max_age_h`, if no key that it depends on has changed, and if it passes its check on "
        "fresh frames. A `!` leaves keys out, and a device's ports and timeouts never count."
    )
    said = comments(kinds)
    yield table(
        ("Kind", "Lasts", "Depends on", "Its check"),
        (
            (f"`{kind.name}`", f"{kind.lifetime:g}", code(kind.depends_on), said.get(name, UNDESCRIBED))
            for name, kind in vars(kinds).items()
            if isinstance(kind, kinds.Kind)
        ),
    )


def _judgements() -> Iterator[str]:
    yield from ("# Judgements", inspect.getdoc(judgements) or "")
    said = comments(judgements)
    yield table(
        ("Name", "Value", "What it is", "Evidence"),
        (
            (f"`{name}`", f"{value:g}", what, evidence[:1].upper() + evidence[1:] or UNDESCRIBED)
            for name, value in vars(judgements).items()
            if name.isupper()
            for what, _, evidence in [said.get(name, "").partition(" Evidence: ")]
        ),
    )


def _other_files() -> Iterator[str]:
    yield "# Settings of regress, and keys of other files"
    yield "A [list of frames](../own-data.md) also takes `bench` and `frames`."
    yield from _key_tables(
        {
            "regress --set": FitSettings,
            "regress --set, for a run": RunSettings,
            "A list of frames": ListSettings,
            "One of its frames": ListedFrame,
            "A study file": Design,
        }
    )


def pages() -> dict[str, str]:
    """By file name."""
    keys = (_bench_keys, _backends, _simulation, _parameters, _other_files)
    makers = (*keys, _commands, _remote_methods, python, _formats, _calibrations, _judgements)
    notice = "<!-- Written by `make reference`. To change it, edit the descriptions in the code. -->"
    return {
        f"{make.__name__.strip('_').replace('_', '-')}.md": "\n\n".join((notice, *make())) + "\n"
        for make in makers
    }


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for file_name, text in pages().items():
        (FOLDER / file_name).write_text(text, "utf-8", newline="\n")
