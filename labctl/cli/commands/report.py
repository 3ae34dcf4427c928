"""`labctl report`."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.cli.commands import app
from labctl.cli.remote_text import printable


@app.command()
def report(
    run: Annotated[Path, typer.Argument(help="A run's folder or pack, or a folder from `regress`.")],
    figures: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write each figure here, as PDF and PNG.")
    ] = None,
) -> None:
    """Write a run's report.html again, and its figures at a journal's size."""
    from labctl.records.atomic import write_bytes
    from labctl.records.pack import report_path
    from labctl.report.contents import Contents
    from labctl.report.drawing.sheet import collected_sheets
    from labctl.report.page import page_of
    from labctl.report.pictures.journal import write_figures

    contents = Contents(run)
    with collected_sheets() as sheets:
        page = page_of(contents)
    # The figures come first, since an archived run's folder may be read-only.
    if figures:
        print(f"Wrote {write_figures(page.decode(), sheets, figures)} figures in {figures}")
    write_bytes(report_path(run), page)
    warnings = [f"missing from the page: {problem}" for problem in contents.problems]
    if contents.result and not contents.result.estimate.is_trusted:
        warnings.append("the result is not trusted, which its figures do not show. The report says why.")
    for warning in warnings:
        typer.echo(printable(f"warning: {warning}"), err=True)
    print(f"Report: {report_path(run)}")
