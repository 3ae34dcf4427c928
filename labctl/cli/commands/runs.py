"""`labctl runs` and `labctl note`."""

import json
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import typer

from labctl.cli.commands import app
from labctl.cli.logbook import Note, Tags, Untags, logbook_text, runs_table
from labctl.cli.remote_text import printable
from labctl.errors import InputError


def _day(description: str) -> Any:
    return typer.Option(formats=["%Y-%m-%d"], metavar="YYYY-MM-DD", help=description)


@app.command()
def runs(
    folders: Annotated[
        list[Path] | None, typer.Argument(metavar="[DIR]...", help="Where to look. By default, here.")
    ] = None,
    tag: Annotated[list[str] | None, typer.Option(help="Only runs with this tag. Repeatable.")] = None,
    procedure: Annotated[str | None, typer.Option(help="Only runs of this procedure.")] = None,
    bench: Annotated[str | None, typer.Option(help="Only runs on the bench of this name.")] = None,
    since: Annotated[datetime | None, _day("Only runs that began on this day or later.")] = None,
    until: Annotated[datetime | None, _day("Only runs that began on this day or earlier.")] = None,
    trusted: Annotated[
        bool | None, typer.Option("--trusted/--untrusted", help="Only results with this verdict.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")] = False,
    html: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a page, with graphs and links.")
    ] = None,
) -> None:
    """List past runs, oldest first.

    A run is completed, aborted, failed, running, interrupted (its process died) or unreadable. The column
    cross is the mean cross intensity, and set is what --set gave. A run must pass every filter, and days are
    local.
    """
    from labctl.engine.bookkeeping.listing import is_chosen, list_runs
    from labctl.records.atomic import write_bytes
    from labctl.records.logbook import checked_tags

    folders = folders or [Path()]
    for folder in folders:
        if not folder.exists():
            raise InputError(f"{folder} is not a folder. Name one that holds runs.")
    if html and html.suffix not in (".html", ".htm"):
        raise InputError(f"--html {html}: name the page to write, such as {Path('runs', 'index.html')}.")
    found, tags = list_runs(folders), checked_tags(tag or ())
    days = (since and since.date(), until and until.date())
    rows = [row for row in found if is_chosen(row, tags, procedure, bench, days, trusted)]
    places = ", ".join(str(folder.resolve()) for folder in folders)
    if html:
        from labctl.report.logbook import logbook_page

        title = f"Runs in {', '.join(folder.resolve().name for folder in folders)}"
        write_bytes(html, logbook_page(rows, title, html.parent))
    if as_json:
        print(json.dumps(rows, indent=2))
    elif html:
        print(f"Wrote {html}")
    elif rows:
        print(runs_table(rows))
    else:
        print(f"No runs under {places}" + (f" match, of the {len(found):,} there." if found else "."))
    for row in found:
        if row["status"] == "unreadable" and len(rows) < len(found):
            typer.echo(printable(f"warning: cannot tell whether this run matches: {row['error']}"), err=True)


@app.command()
def note(
    run: Annotated[Path, typer.Argument(help="The run's folder.")],
    text: Note = "",
    tag: Tags = None,
    untag: Untags = None,
) -> None:
    """Add a note or tags to a run, and show all that it has."""
    from labctl.records.description import read_description
    from labctl.records.logbook import annotate
    from labctl.system import user_name

    read_description(run)
    print(logbook_text(annotate(run, user_name(), text, tag or (), untag or ())))
