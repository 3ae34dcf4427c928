"""Reads a bench file, and the files that it extends, into validated settings."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from labctl.bench.backend import FURTHER_KIND, KIND_OF_ROLE
from labctl.bench.file import plugin_sections
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError
from labctl.files.access import suggestion
from labctl.files.checked import Origin, Origins, absolute_path, validate
from labctl.files.validation import dotted
from labctl.files.yaml_file import Location, read_yaml
from labctl.locations import shipped_folder

MAX_EXTENDS = 16


def builtin_benches() -> list[str]:
    return sorted(path.stem for path in shipped_folder("config").glob("*.yaml"))


def load_bench(name_or_path: str | Path, overrides: Mapping[str, Any] | None = None) -> BenchSettings:
    """A built-in bench by its name, or a YAML file. `overrides` has dotted keys, as in "camera.shape"."""
    path = _find(name_or_path, None)
    origins = Origins(Origin(str(path), path.absolute().parent))
    data = _read_with_parents([path], origins)
    for key, value in (overrides or {}).items():
        location = tuple(key.split("."))
        origins.of_key = {
            at: origin for at, origin in origins.of_key.items() if at[: len(location)] != location
        }
        origins.of_key[location] = Origin("override", Path.cwd())
        for part in reversed(location):
            value = {part: value}
        data = _merge(data, value)
    if isinstance(data.get("procedures"), dict):
        data["procedures"] = _without_nulls(data["procedures"])
    if isinstance(data.get("devices"), dict):
        data["devices"] = {name: section for name, section in data["devices"].items() if section is not None}

    settings, data = validate(BenchSettings, data, origins)
    for role, kind in KIND_OF_ROLE.items():
        if "device" in (data.get(role) or {}):
            data[role]["device"] = _checked_device(kind, (role, "device"), data[role]["device"], origins)
    for name, section in data.get("devices", {}).items():
        data["devices"][name] = _checked_device(FURTHER_KIND, ("devices", name), section, origins)
    if settings.simulation:
        _, data["simulation"] = validate(
            plugin_sections.simulation_options(), data["simulation"], origins, ("simulation",)
        )
    return BenchSettings.model_validate(data)


def _find(name_or_path: str | Path, extended_by: Origin | None) -> Path:
    """A built-in name always means the built-in bench, whatever files lie nearby."""
    builtin = builtin_benches()
    if isinstance(name_or_path, str) and name_or_path in builtin:
        return shipped_folder("config") / f"{name_or_path}.yaml"
    path = absolute_path(name_or_path, extended_by.folder) if extended_by else Path(name_or_path)
    if not path.exists():
        where = f"{extended_by.label}: extends: " if extended_by else ""
        files = [entry.name for entry in path.parent.glob("*") if entry.suffix.lower() in (".yaml", ".yml")]
        raise InputError(
            f"{where}{name_or_path} is neither a file nor a built-in bench ({', '.join(builtin)})."
            + suggestion(path.name, builtin + files)
        )
    return path


def _read_with_parents(chain: list[Path], origins: Origins) -> dict[str, Any]:
    """The last file of the chain, laid over what it extends."""
    path = chain[-1]
    document = read_yaml(path)
    if not isinstance(document.data, dict):
        raise InputError(
            f"{path} is not a bench file, which has `key: value` lines such as `extends: paper`."
        )
    # Taken for null, a forgotten value would put a limit back to its default.
    if document.blanks:
        blank = document.blanks[0]
        raise InputError(
            f"{path}, line {document.lines[blank]}: {dotted(blank)}: no value. "
            "Give one, remove the line, or write null to reset it to its default."
        )
    own = dict(document.data)
    version = own.get("format_version", 1)
    if isinstance(version, int) and version > 1:
        raise InputError(f"{path}: format_version {version} comes from a later labctl. Upgrade labctl.")
    own.pop("$schema", None)
    inherited: dict[str, Any] = {}
    if (parent_name := own.pop("extends", None)) is not None:
        here = Origin(f"{path}, line {document.lines.get(('extends',), 1)}", path.absolute().parent)
        if not isinstance(parent_name, str):
            raise InputError(f"{here.label}: extends: give one built-in name or one path.")
        parent = _find(parent_name, here)
        if any(parent.samefile(earlier) for earlier in chain):
            loop = " -> ".join(link.name for link in [*chain, parent])
            raise InputError(f"{here.label}: extends: these files form a loop: {loop}. Remove one `extends`.")
        if len(chain) >= MAX_EXTENDS:
            raise InputError(f"{here.label}: extends: a chain may have at most {MAX_EXTENDS} files.")
        inherited = _read_with_parents([*chain, parent], origins)
    origins.add_file(path, document.lines)
    return _merge(inherited, own)


_CHOSEN_BY = {
    "device": "backend",
    "exposure": "backend",
    "rotator": "model",
    "inserter": "model",
    "focal_mask": "kind",
}
#: The second key holds where both are given, so writing the first must undo an inherited second.
_IN_PLACE_OF = {"occulter": "focal_mask", "parabolas": "train"}


def _merge(base: dict[str, Any], change: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for simple, general in _IN_PLACE_OF.items():
        if change.get(simple) is not None and general not in change:
            merged.pop(general, None)
    for key, value in change.items():
        old = base.get(key)
        if isinstance(value, Mapping) and isinstance(old, dict):
            # One backend's or model's options mean nothing to another.
            chooser = _CHOSEN_BY.get(key, "")
            is_another = chooser in value and value[chooser] != old.get(chooser)
            merged[key] = dict(value) if is_another else _merge(old, value)
        else:
            merged[key] = value
    return merged


def _without_nulls(section: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _without_nulls(value) if isinstance(value, dict) else value
        for key, value in section.items()
        if value is not None
    }


def _checked_device(kind: str, at: Location, section: dict[str, Any], origins: Origins) -> dict[str, Any]:
    options = dict(section)
    name = options.pop("backend")
    location = (*at, "backend")
    installed = plugin_sections.backend_names(kind)
    if name not in installed:
        raise origins.error(
            location, f"{name!r} is not one of: {', '.join(installed)}.{suggestion(name, installed)}"
        )
    try:
        model = plugin_sections.backend_options(kind, name)
    except ImportError as error:
        raise origins.error(location, f"{name} cannot be loaded ({error}). Install what it needs.") from error
    return {"backend": name} | dict(validate(model, options, origins, at)[1])
