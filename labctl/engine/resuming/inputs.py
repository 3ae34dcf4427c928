"""Whether what a run was made from is still what a resume would use."""

import difflib
import hashlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from labctl.bench.backend import KIND_OF_ROLE
from labctl.bench.file.conditions import leaves
from labctl.bench.loading import load_bench
from labctl.bench.settings import BenchSettings
from labctl.engine.bookkeeping.provenance import SCRIPT_COPY, Plan, device_options, file_hash, is_file
from labctl.engine.resuming.moved import with_present_paths
from labctl.engine.scripting.scripts import Procedure, Script, load_script, script_paths
from labctl.errors import InputError, RecordError
from labctl.instrument import nominal
from labctl.records.folder import RunFolder
from labctl.records.journal import Entry

#: What `accept` holds for a script that was corrected.
SCRIPT = "script"

_ABSENT = "(not set)"
_MAX_DIFFERENCES = 4
_NEEDED_TO_RESUME = {
    *("run_id", "parameters", "seed", "versions", "script_source", "script_hash", "model_hash"),
    *("file_hashes", "bench", "bench_source", "bench_overrides", "bench_fingerprint"),
}


@dataclass(frozen=True)
class Resume:
    plan: Plan
    #: The changes that were accepted, in words.
    accepted: list[str]
    #: If the script was corrected: what the journal records of it, and what later resumes compare with.
    correction: dict[str, Any] | None


def plan_resume(
    folder: RunFolder,
    bench: BenchSettings | str | Path | None,
    accept: Collection[str],
    procedure: Procedure | None = None,
    journal: Sequence[Entry] = (),
) -> Resume:
    """Raises RecordError naming any difference that was not accepted."""
    written = folder.description()
    try:
        begun_on = BenchSettings.model_validate(
            written["bench"] if written.keys() >= _NEEDED_TO_RESUME else None
        )
    except ValidationError as error:
        raise RecordError(
            f"cannot resume: {folder.description_path} was not made by `labctl run`, or is damaged."
        ) from error
    corrections = [entry["correction"] for entry in journal if entry.get("correction")]
    run = with_present_paths(written | (corrections[-1] if corrections else {}), folder.path)
    stored = BenchSettings.model_validate(run["bench"])
    copy = folder.path / run.get("copy", SCRIPT_COPY)
    script = _present_script(run, procedure, copy)
    script_hash = hashlib.sha256(script.source).hexdigest()
    may_change = SCRIPT in accept and not script.is_builtin
    if script_hash != run["script_hash"] and not may_change:
        cure = (
            f"If you have corrected it, add --accept {SCRIPT}. Otherwise put"
            if not script.is_builtin
            else "Put"
        )
        raise RecordError(
            f"cannot resume: the script {script.path} has changed{_first_change(copy, script.source)}.\n"
            f"{cure} it back as in {copy}, or start a new run."
        )
    settings = _present_settings(bench or run["bench_source"] or stored, run["bench_overrides"])
    accepted = _compare_benches(stored, settings, script.name, [key for key in accept if key != SCRIPT])
    plan = Plan(script, settings, script.validate(None, run["parameters"]), run["seed"])
    hashes = dict(run["file_hashes"])
    if SCRIPT in accept:
        # The modules beside the script, and the files of a laboratory's own devices.
        code = [*script.helpers, *(Path(path) for path in hashes if path.endswith(".py") and is_file(path))]
        hashes |= {str(path): file_hash(path) for path in code}
    _compare_files(hashes, stored, settings)
    if nominal.model_hash(settings, named_as=begun_on) != run["model_hash"]:
        raise RecordError(
            f"cannot resume: the optical model has changed since the run began (with labctl "
            f"{run['versions']['labctl']}). Put back its files and that release, or start a new run."
        )
    if (script_hash, hashes) == (run["script_hash"], run["file_hashes"]):
        return Resume(plan, accepted, None)
    correction = {
        "copy": f"script-{len(corrections) + 2}.py",
        "script_source": run["script_source"] if script.path == copy else script.address,
        "script_hash": script_hash,
        "file_hashes": hashes,
        "parameters": plan.parameters.model_dump(mode="json"),
    }
    change = (
        _first_change(copy, script.source)
        if script_hash != run["script_hash"]
        else " in a module that it uses"
    )
    return Resume(plan, [*accepted, f"the script was corrected{change}"], correction)


def _present_script(run: Mapping[str, Any], procedure: Procedure | None, copy: Path) -> Script:
    """The one that is given, or else the run's own, or else, if that is gone, the run's copy of it."""
    source = run["script_source"]
    if procedure is None and source is None:
        raise RecordError(
            f"cannot resume: the run was made from the function {run['procedure']}, not from a script. "
            "Where that is defined, call resume_run(folder, procedure=the_function)."
        )
    if procedure is None:
        # A later release may have changed a built-in script, and still runs the earlier one.
        builtin = script_paths().get(source)
        is_there = file_hash(builtin) == run["script_hash"] if builtin else is_file(source)
        procedure = source if is_there or not copy.is_file() else copy
    try:
        return load_script(procedure, name=run["procedure"])
    except InputError as error:
        raise RecordError(
            f"cannot resume: {error} The script was as in {copy}. If it has moved, name it with --script."
        ) from error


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
    def values(settings: BenchSettings) -> dict[str, Any]:
        content = settings.model_dump(mode="json")
        content["procedures"] = {procedure: content["procedures"].get(procedure, {})}
        return dict(leaves(content))

    for key in accept:
        if not _is_connection(key):
            raise InputError(
                f"--accept {key}: only a device's option, such as laser.device.port, or `script` may change."
            )
    old, new = values(stored), values(present)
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
    old, new = device_options(stored), device_options(present)
    moved = set()
    checks = []
    for key in {**old, **new}:
        was, value = str(old.get(key)), new.get(key)
        if str(value) != was and (was in hashes or is_file(value)):
            if value is None:
                raise RecordError(f"cannot resume: {was} is no longer used. Put it back, or start a new run.")
            checks.append((Path(str(value)), hashes.get(was)))
            moved.add(was)
    moved -= {str(value) for value in new.values()}
    checks += [(Path(path), digest) for path, digest in hashes.items() if path not in moved]
    for path, digest in checks:
        if not path.is_file() or file_hash(path) != digest:
            cure = f" If you have corrected a module, add --accept {SCRIPT}." if path.suffix == ".py" else ""
            raise RecordError(
                f"cannot resume: {path} has changed or gone. Put it back, or start a new run.{cure}"
            )


def _is_connection(key: str) -> bool:
    parts = key.split(".")
    is_option = parts[0] == "devices" or (parts[0] in KIND_OF_ROLE and parts[1:2] == ["device"])
    return len(parts) > 2 and is_option and parts[-1] != "backend"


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
