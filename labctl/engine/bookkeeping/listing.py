"""Past and present runs, a row each."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from labctl.engine.running.ownership import RUN_LOCK, holder
from labctl.errors import RecordError
from labctl.records.folder import RunFolder

MAX_DEPTH = 3


def list_runs(parents: Iterable[Path]) -> list[dict[str, Any]]:
    """The runs in or under `parents`, oldest first. A damaged one is listed as such."""
    folders = {folder.resolve(): folder for parent in parents for folder in _run_folders(parent, MAX_DEPTH)}
    return sorted(map(describe, folders.values()), key=lambda row: (row["created"] or "", row["folder"]))


def describe(folder: Path) -> dict[str, Any]:
    run = RunFolder(folder)
    try:
        description, summary = run.description(), run.summary()
    except RecordError as error:
        description, summary = {}, {"status": "unreadable", "error": str(error)}
    bench = description.get("bench")
    return {
        "folder": str(folder),
        "created": description.get("created"),
        "procedure": description.get("procedure"),
        "bench": bench.get("name") if isinstance(bench, dict) else None,
        "seed": description.get("seed"),
        "status": summary.get("status") or ("running" if holder(folder / RUN_LOCK) else "interrupted"),
        "frames": len(run.frame_names()),
        "contrast": summary.get("contrast"),
        "relative_error": summary.get("relative_error"),
        "warnings": summary.get("warnings", []),
        "error": summary.get("error"),
    }


def _run_folders(folder: Path, depth: int) -> Iterator[Path]:
    if not os.access(folder, os.R_OK | os.X_OK):
        return
    if (folder / "run.json").is_file():
        yield folder
    elif depth:
        for child in folder.iterdir():
            if child.is_dir() and not child.name.startswith("."):
                yield from _run_folders(child, depth - 1)
