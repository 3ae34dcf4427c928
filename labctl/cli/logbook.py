"""Tags, notes and lists of runs on a command line."""

import json
from typing import Annotated, Any

import typer

from labctl.cli.remote_text import printable
from labctl.cli.tables import format_table

Tags = Annotated[list[str] | None, typer.Option("--tag", help="A tag to find the run by. Repeatable.")]
Untags = Annotated[list[str] | None, typer.Option("--untag", help="A tag to take away. Repeatable.")]
Note = Annotated[str, typer.Argument(metavar="[TEXT]", help="A note to add.")]
FirstNote = Annotated[str, typer.Option("--note", help="A note to keep with the run.")]

_COLUMNS = (
    *("folder", "started", "procedure", "bench", "seed", "status", "frames", "contrast", "warnings"),
    *("cross", "σ/field", "trusted", "tags", "set", "note"),
)


def logbook_text(logbook: dict[str, Any]) -> str:
    notes = ("{time} {who}: {text}".format_map(note) for note in logbook["notes"])
    return printable("\n".join([f"tags: {', '.join(logbook['tags']) or 'none'}", *notes]))


def runs_table(rows: list[dict[str, Any]]) -> str:
    lines = [format_table(_COLUMNS, [_cells(row) for row in rows])]
    lines += [f"{row['folder']}: {row['error']}" for row in rows if row["status"] in ("failed", "unreadable")]
    if any(row["status"] in ("failed", "aborted", "interrupted") for row in rows):
        lines.append("Finish a stopped run with: labctl resume FOLDER")
    return printable("\n".join(lines))


def _cells(row: dict[str, Any]) -> list[object]:
    from labctl.engine.bookkeeping.listing import started

    start, share, verdict = started(row), row["relative_sigma"], row["result_trusted"]
    settings = (
        f"{name}={value if isinstance(value, str) else json.dumps(value, separators=(',', ':'))}"
        for name, value in row["set"].items()
    )
    note = " ".join(row["notes"][-1]["text"].split()) if row["notes"] else ""
    shown = row | {
        "started": start and f"{start:%Y-%m-%d %H:%M}",
        "warnings": len(row["warnings"]),
        "cross": row["cross_contrast"],
        "σ/field": f"{100 * share:.3g}%" if isinstance(share, float) else share,
        "trusted": "yes" if verdict is True else "NO" if verdict is False else None,
        "tags": ",".join(row["tags"]) or None,
        "set": " ".join(settings) or None,
        "note": (note if len(note) <= 60 else f"{note[:57]}...") or None,
    }
    return [shown[column] for column in _COLUMNS]
