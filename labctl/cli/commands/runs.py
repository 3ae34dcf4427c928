"""`labctl runs`."""

import datetime
import json
from pathlib import Path
from typing import Annotated

import typer

from labctl.errors import InputError

_COLUMNS = ("folder", "started", "procedure", "bench", "seed", "status", "frames", "contrast", "warnings")


def register(app: typer.Typer) -> None:
    app.command()(runs)


def runs(
    folders: Annotated[
        list[Path] | None, typer.Argument(metavar="[DIR]...", help="Where to look. By default, here.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")] = False,
) -> None:
    """List past runs, oldest first."""
    from labctl.cli.tables import format_table
    from labctl.engine.bookkeeping.listing import list_runs

    for folder in folders or ():
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Name one that holds runs.")
    rows = list_runs(folders or [Path()])
    if as_json:
        print(json.dumps(rows, indent=2))
    elif not rows:
        print(f"No runs under {', '.join(map(str, folders or [Path.cwd()]))}.")
    else:
        shown = [{**row, "started": _local(row["created"]), "warnings": len(row["warnings"])} for row in rows]
        print(format_table(_COLUMNS, [[row[column] for column in _COLUMNS] for row in shown]))
        for row in rows:
            if row["status"] in ("failed", "unreadable"):
                print(f"{row['folder']}: {row['error']}")
        if any(row["status"] in ("failed", "aborted", "interrupted") for row in rows):
            print("Finish a stopped run with: labctl resume FOLDER")


def _local(created: object) -> str | None:
    try:
        return datetime.datetime.fromisoformat(str(created)).astimezone().strftime("%Y-%m-%d %H:%M")
    except ValueError:
        return None
