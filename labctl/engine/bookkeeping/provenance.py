"""run.json: what a run was made from."""

import datetime
import hashlib
import json
import os
import platform
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from labctl.bench.assembly import is_simulated
from labctl.bench.file.conditions import leaves
from labctl.bench.file.identity import lasting_dump
from labctl.bench.loading import builtin_benches
from labctl.bench.settings import BenchSettings
from labctl.engine.scripting.scripts import Script
from labctl.instrument import nominal
from labctl.records.folder import FORMAT_VERSION
from labctl.version import __version__

SCRIPT_COPY = "script.py"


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
    #: The parameters that were given for this run, and not taken from a default.
    parameters_set: tuple[str, ...] = ()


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
        "parameters_set": plan.parameters_set,
        "seed": plan.seed,
        "simulated": is_simulated(plan.settings),
        "script_source": script.address,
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


def _file_hashes(plan: Plan) -> dict[str, str]:
    """Of the script's own modules, and of the files that parameters, devices and a simulator name."""
    named = device_options(plan.settings)
    named |= leaves({"parameters": plan.parameters.model_dump(), "simulation": plan.settings.simulation})
    files = [Path(value) for value in (*plan.script.helpers, *named.values()) if is_file(value)]
    return {str(path): file_hash(path) for path in files}


def device_options(settings: BenchSettings) -> dict[str, Any]:
    """Less a remote device's key, which admits the run, changes no measurement, and may be renewed."""
    devices = {role: section.model_dump() for role, section in settings.device_sections.items()}
    for options in devices.values():
        if options["backend"] == "remote":
            options.pop("key", None)
    return dict(leaves(devices))


def is_file(value: Any) -> bool:
    # Unlike Path.is_file, this does not raise for a long text that is no path.
    return isinstance(value, str | Path) and Path(value).is_absolute() and os.path.isfile(value)  # noqa: PTH113


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
