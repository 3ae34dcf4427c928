"""run.json: what a run was made from, and whether that is still what a resume would use."""

import datetime
import difflib
import hashlib
import json
import os
import platform
import secrets
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from labctl.bench.assembly import ROLES, is_simulated
from labctl.bench.identity import lasting_dump
from labctl.bench.loading import builtin_benches, load_bench
from labctl.bench.settings import BenchSettings
from labctl.engine.scripts import Script, load_script
from labctl.errors import InputError, RecordError
from labctl.instrument import nominal
from labctl.records.folder import FORMAT_VERSION, RunFolder
from labctl.version import __version__

SCRIPT_COPY = "script.py"

_ABSENT = "(not set)"
_MAX_DIFFERENCES = 4
_NEEDED_TO_RESUME = {
    *("run_id", "parameters", "seed", "versions", "script_source", "script_hash", "model_hash"),
    *("file_hashes", "bench", "bench_source", "bench_overrides", "bench_fingerprint"),
}


@dataclass(frozen=True)
class Plan:
    """Everything that a run is made from, validated."""

    script: Script
    settings: BenchSettings
    parameters: BaseModel
    seed: int
    #: The built-in name or the file that the settings came from, if any, and what was laid over it.
    bench_source: str | None = None
    bench_overrides: Mapping[str, Any] = field(default_factory=dict)


def source_name(bench: str | Path) -> str:
    return bench if isinstance(bench, str) and bench in builtin_benches() else str(Path(bench).absolute())


def bench_fingerprint(settings: BenchSettings, seed: int) -> str:
    """Equal for runs on one bench. Another seed is another simulated bench."""
    content = lasting_dump(settings)
    for key in ("procedures", "calibration", "real_time_factor"):
        content.pop(key, None)
    text = json.dumps([content, seed if is_simulated(settings) else None], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def describe_run(plan: Plan, who: str) -> dict[str, Any]:
    script = plan.script
    return {
        "format_version": FORMAT_VERSION,
        "run_id": secrets.token_hex(8),
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "who": who,
        "procedure": script.name,
        "parameters": plan.parameters.model_dump(mode="json"),
        "seed": plan.seed,
        "simulated": is_simulated(plan.settings),
        "script_source": script.name if script.is_builtin else str(script.path),
        "script_hash": hashlib.sha256(script.source).hexdigest(),
        "model_hash": nominal.model_hash(plan.settings),
        "file_hashes": _file_hashes(plan),
        "versions": {
            "labctl": __version__,
            "python": platform.python_version(),
            **{name: metadata.version(name) for name in ("numpy", "scipy")},
        },
        "bench_source": plan.bench_source,
        "bench_overrides": dict(plan.bench_overrides),
        "bench_fingerprint": bench_fingerprint(plan.settings, plan.seed),
        "bench": plan.settings.model_dump(mode="json"),
    }


def plan_resume(
    folder: RunFolder, bench: BenchSettings | str | Path | None, accept: Collection[str]
) -> tuple[Plan, list[str]]:
    """The stored run's plan, and the accepted changes. Raises RecordError naming any other difference."""
    run = folder.description()
    try:
        stored = BenchSettings.model_validate(run["bench"] if run.keys() >= _NEEDED_TO_RESUME else None)
    except ValidationError as error:
        raise RecordError(
            f"cannot resume: {folder.description_path} was not made by `labctl run`, or is damaged."
        ) from error
    try:
        script = load_script(run["script_source"])
    except InputError as error:
        raise RecordError(
            f"cannot resume: {error} The script was as in {folder.path / SCRIPT_COPY}."
        ) from error
    if hashlib.sha256(script.source).hexdigest() != run["script_hash"]:
        copy = folder.path / SCRIPT_COPY
        raise RecordError(
            f"cannot resume: the script {script.path} has changed{_first_change(copy, script.source)}.\n"
            f"Put it back as in {copy}, or start a new run."
        )
    settings = _present_settings(bench or run["bench_source"] or stored, run["bench_overrides"])
    accepted = _compare_benches(stored, settings, script.name, accept)
    plan = Plan(script, settings, script.validate(None, run["parameters"]), run["seed"])
    _compare_files(run["file_hashes"], stored, settings)
    if nominal.model_hash(settings) != run["model_hash"]:
        raise RecordError(
            f"cannot resume: the optical model has changed since the run began (with labctl "
            f"{run['versions']['labctl']}). Put back its files and that release, or start a new run."
        )
    return plan, accepted


def _present_settings(bench: BenchSettings | str | Path, overrides: Mapping[str, Any]) -> BenchSettings:
    if isinstance(bench, BenchSettings):
        return bench
    try:
        return load_bench(bench, overrides)
    except InputError as error:
        raise RecordError(
            f"cannot resume: {error}\nIf the bench file has moved, name it with --bench."
        ) from error


def _compare_benches(
    stored: BenchSettings, present: BenchSettings, procedure: str, accept: Collection[str]
) -> list[str]:
    def leaves(settings: BenchSettings) -> dict[str, Any]:
        content = settings.model_dump(mode="json")
        content["procedures"] = {procedure: content["procedures"].get(procedure, {})}
        return dict(_leaves(content))

    for key in accept:
        if not _is_connection(key):
            raise InputError(
                f"--accept {key}: only a device's option, such as laser.device.port, may change."
            )
    old, new = leaves(stored), leaves(present)
    changes = {
        key: f"{key} was {old.get(key, _ABSENT)} and is now {new.get(key, _ABSENT)}"
        for key in {**old, **new}
        if old.get(key, _ABSENT) != new.get(key, _ABSENT)
    }
    refused = [key for key in changes if key not in accept]
    if refused:
        listed = "; ".join(changes[key] for key in refused[:_MAX_DIFFERENCES])
        more = f"; and {len(refused) - _MAX_DIFFERENCES} more" if len(refused) > _MAX_DIFFERENCES else ""
        cure = "Put it back, or start a new run."
        if all(map(_is_connection, refused)):
            cure = f"If only the connection has moved, add {' '.join(f'--accept {key}' for key in refused)}"
        raise RecordError(f"cannot resume: the bench has changed: {listed}{more}.\n{cure}")
    return list(changes.values())


def _compare_files(hashes: Mapping[str, str], stored: BenchSettings, present: BenchSettings) -> None:
    """A device's file may move, but not change: another flat or gain map makes another mirror."""
    old, new = _device_options(stored), _device_options(present)
    moved = set()
    checks = []
    for key in {**old, **new}:
        was, value = str(old.get(key)), new.get(key)
        if str(value) != was and (was in hashes or _is_file(value)):
            if value is None:
                raise RecordError(f"cannot resume: {was} is no longer used. Put it back, or start a new run.")
            checks.append((Path(str(value)), hashes.get(was)))
            moved.add(was)
    moved -= {str(value) for value in new.values()}
    checks += [(Path(path), digest) for path, digest in hashes.items() if path not in moved]
    for path, digest in checks:
        if not path.is_file() or _file_hash(path) != digest:
            raise RecordError(f"cannot resume: {path} has changed or gone. Put it back, or start a new run.")


def _is_connection(key: str) -> bool:
    parts = key.split(".")
    return len(parts) > 2 and parts[0] in ROLES and parts[1] == "device" and parts[-1] != "backend"


def _leaves(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _leaves(item, f"{key}.{name}" if key else name)
    elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
        yield from _leaves({str(index): item for index, item in enumerate(value)}, key)
    else:
        yield key, value


def _file_hashes(plan: Plan) -> dict[str, str]:
    """Of the script's own modules, and of the files that parameters, devices and a simulator name."""
    named = _device_options(plan.settings)
    named |= _leaves({"parameters": plan.parameters.model_dump(), "simulation": plan.settings.simulation})
    files = [Path(value) for value in (*plan.script.helpers, *named.values()) if _is_file(value)]
    return {str(path): _file_hash(path) for path in files}


def _device_options(settings: BenchSettings) -> dict[str, Any]:
    """Less a remote device's key, which admits the run, changes no measurement, and may be renewed."""
    devices = {role: getattr(settings, role).device.model_dump() for role in ROLES}
    for options in devices.values():
        if options["backend"] == "remote":
            options.pop("key", None)
    return dict(_leaves(devices))


def _is_file(value: Any) -> bool:
    # Unlike Path.is_file, this does not raise for a long text that is no path.
    return isinstance(value, str | Path) and Path(value).is_absolute() and os.path.isfile(value)  # noqa: PTH113


def _file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _first_change(copy: Path, source: bytes) -> str:
    if not copy.is_file():
        return ""
    old, new = (text.decode(errors="replace").splitlines() for text in (copy.read_bytes(), source))
    for action, old_from, old_to, new_from, new_to in difflib.SequenceMatcher(None, old, new).get_opcodes():
        if action != "equal":
            was, now = (
                " ".join(" ".join(part).split())[:70] for part in (old[old_from:old_to], new[new_from:new_to])
            )
            return f": line {new_from + 1} was {was!r} and is now {now!r}"
    return ": its line endings differ"
