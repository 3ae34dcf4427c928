"""Past and present runs, a row each. Only their JSON files are read, so that thousands list quickly."""

import contextlib
import datetime
import os
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any, cast

from labctl.engine.running.ownership import RUN_LOCK, holder
from labctl.errors import RecordError
from labctl.records.description import read_description, read_summary
from labctl.records.logbook import read_logbook
from labctl.records.pack import is_pack, is_run, opened, report_path

MAX_DEPTH = 3

Row = dict[str, Any]


def list_runs(parents: Iterable[Path]) -> list[Row]:
    """The runs in or under `parents`, oldest first. A damaged one is listed as such."""
    folders = {folder.resolve(): folder for parent in parents for folder in _run_folders(parent, MAX_DEPTH)}
    rows = [row for row in map(describe, folders.values()) if row]
    rows.sort(key=lambda row: (row["created"] or "", row["folder"]))
    _infer_what_was_set(rows)
    return rows


def describe(folder: Path) -> Row:
    """Empty for a zip file that holds no run."""
    try:
        with opened(folder) if is_pack(folder) else contextlib.nullcontext(folder) as found:
            if found is None:
                return {}
            run = cast(Path, found)
            return _row(folder, run, read_description(run), read_summary(run), read_logbook(run))
    except RecordError as error:
        return _row(folder, folder, {}, {"status": "unreadable", "error": str(error)}, {})


def _row(folder: Path, run: Path, description: Row, summary: Row, logbook: Row) -> Row:
    bench, parameters = description.get("bench"), description.get("parameters", {})
    given = description.get("parameters_set")
    # A resume leaves no summary while it goes on, so a summary's count of the frames is current.
    frames, report = summary.get("run", {}).get("frames"), report_path(folder)
    if frames is None:
        files = (run / "frames").iterdir() if (run / "frames").exists() else ()
        frames = sum(path.name[0].isdigit() for path in files)
    return {
        "folder": str(folder),
        "created": description.get("created"),
        "procedure": description.get("procedure"),
        "bench": bench.get("name") if isinstance(bench, dict) else None,
        "seed": description.get("seed"),
        "status": summary.get("status") or ("running" if holder(folder / RUN_LOCK) else "interrupted"),
        "frames": frames,
        **{
            key: summary.get(key)
            for key in ("contrast", "cross_contrast", "relative_sigma", "result_trusted", "relative_error")
        },
        "warnings": summary.get("warnings", []),
        "error": summary.get("error"),
        "parameters": parameters,
        "set": {name: parameters.get(name) for name in given or ()} | description.get("bench_overrides", {}),
        "set_is_inferred": given is None,
        "report": str(report) if report.is_file() else None,
        **{key: logbook.get(key, []) for key in ("tags", "notes")},
    }


def _infer_what_was_set(rows: list[Row]) -> None:
    """Earlier releases did not record it. For their runs, give what differs between runs of one procedure."""
    seen: dict[tuple[str, str], set[str]] = {}
    for row in rows:
        for name, value in row["parameters"].items():
            seen.setdefault((row["procedure"], name), set()).add(repr(value))
    for row in rows:
        if row["set_is_inferred"]:
            values = row["parameters"]
            varied = {name: values[name] for name in values if len(seen[row["procedure"], name]) > 1}
            row["set"] = varied | row["set"]


def started(row: Row) -> datetime.datetime | None:
    """In this computer's time zone."""
    try:
        return datetime.datetime.fromisoformat(str(row["created"])).astimezone()
    except ValueError:
        return None


def is_chosen(
    row: Row,
    tags: Collection[str],
    procedure: str | None,
    bench: str | None,
    days: tuple[datetime.date | None, datetime.date | None],
    trusted: bool | None,
) -> bool:
    start, (since, until) = started(row), days
    return (
        set(tags) <= set(row["tags"])
        and (procedure is None or procedure.replace("_", "-") == row["procedure"])
        and bench in (None, row["bench"])
        and (since is None or (start is not None and start.date() >= since))
        and (until is None or (start is not None and start.date() <= until))
        and (trusted is None or row["result_trusted"] is trusted)
    )


def _run_folders(folder: Path, depth: int) -> Iterator[Path]:
    if not os.access(folder, os.R_OK if folder.suffix == ".zip" else os.R_OK | os.X_OK):
        return
    if is_run(folder):
        yield folder
    elif depth and folder.is_dir():
        for child in folder.iterdir():
            if not child.name.startswith("."):
                yield from _run_folders(child, depth - 1)
