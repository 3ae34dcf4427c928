"""The JSON Schema of bench files, with which editors complete and check them."""

from typing import Any

from pydantic import BaseModel

from labctl.bench.backend import FURTHER_KIND, KIND_OF_ROLE
from labctl.bench.file import plugin_sections
from labctl.bench.loading import builtin_benches
from labctl.bench.settings import BenchSettings

Schema = dict[str, Any]

# An editor that follows YAML 1.1 takes 1e-5 for text.
_EXPONENT_AS_TEXT = r"^[-+]?[0-9.]+[eE][-+]?[0-9]+$"
_NOTES = ("description", "default")


def bench_schema() -> Schema:
    """Covers the simulation and every installed backend. No key is required: any may be inherited."""
    schema = _schema_of(BenchSettings)
    keys = schema["properties"]
    keys["simulation"] = _optional(_schema_of(plugin_sections.simulation_options())) | _notes(
        keys["simulation"]
    )
    for role, kind in KIND_OF_ROLE.items():
        section = keys[role]
        # An optional section is one of several alternatives.
        while "properties" not in section:
            section = section["anyOf"][0]
        section["properties"]["device"] = _device(kind)
    keys["devices"]["additionalProperties"] = _optional(_device(FURTHER_KIND))
    keys["extends"] = {
        "description": "A built-in bench, or the path of a bench file, whose keys this file changes.",
        "type": "string",
        "examples": builtin_benches(),
    }
    keys["$schema"] = {"type": "string"}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "labctl bench file", **schema}


def _device(kind: str) -> Schema:
    cases = []
    for name in plugin_sections.backend_names(kind):
        try:
            options = _schema_of(plugin_sections.backend_options(kind, name))
        except ImportError:
            # Its name is still offered; `labctl check` says what is missing.
            continue
        options.setdefault("properties", {})["backend"] = True
        cases.append(
            {"if": {"properties": {"backend": {"const": name}}, "required": ["backend"]}, "then": options}
        )
    return {
        "description": "The backend that drives this device, and its options.",
        "type": "object",
        "properties": {"backend": {"enum": plugin_sections.backend_names(kind)}},
        "allOf": cases,
    }


def _schema_of(model: type[BaseModel]) -> Schema:
    schema = model.model_json_schema()
    return _loosened(schema, schema.pop("$defs", {}), ())


def _loosened(schema: Schema, definitions: Schema, within: tuple[str, ...]) -> Schema:
    """Puts definitions in place, since two backends may use one class name, and lets keys be left out."""
    if reference := schema.get("$ref"):
        name = reference.rpartition("/")[2]
        return (
            {}
            if name in within
            else _loosened(definitions[name] | _notes(schema), definitions, (*within, name))
        )

    def inner(part: Any) -> Any:
        if isinstance(part, list):
            return [inner(each) for each in part]
        return _loosened(part, definitions, within) if isinstance(part, dict) else part

    loose = {key: value for key, value in schema.items() if key not in ("required", "title", "discriminator")}
    if "oneOf" in loose:
        loose["anyOf"] = loose.pop("oneOf")
    for key in loose.keys() & {"allOf", "anyOf", "items", "prefixItems", "additionalProperties"}:
        loose[key] = inner(loose[key])
    if "properties" in loose:
        loose["properties"] = {key: _optional(inner(part)) for key, part in loose["properties"].items()}
    if loose.get("type") == "number":
        loose |= {"type": ["number", "string"], "pattern": _EXPONENT_AS_TEXT}
    return loose


def _optional(schema: Schema) -> Schema:
    """Null resets any key."""
    if "enum" in schema or "const" in schema or "type" not in schema:
        rules = {key: value for key, value in schema.items() if key not in _NOTES}
        return {"anyOf": [rules, {"type": "null"}], **_notes(schema)}
    types = schema["type"] if isinstance(schema["type"], list) else [schema["type"]]
    return schema | {"type": [*types, "null"]}


def _notes(schema: Schema) -> Schema:
    return {key: schema[key] for key in _NOTES if key in schema}
