"""`labctl regress`."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.cli.commands import app

_NOT_LISTED = ("status", "procedure", "bench")


@app.command()
def regress(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="FILE_OR_RUN",
            help="A measurement file, a run folder, or a list of frames or its folder.",
        ),
    ],
    out: Annotated[Path, typer.Option(help="A new folder for the result, summary and report.")],
    bench: Annotated[
        str | None, typer.Option(help="For frames or a run: take the model from this bench.")
    ] = None,
    model: Annotated[
        Path | None, typer.Option(help="For frames or a run: take Dx and Dy from this file.")
    ] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="A setting, such as fit_angle=true. Repeatable."),
    ] = None,
    report: Annotated[bool, typer.Option(help="Write report.html.")] = True,
) -> None:
    """Fit the cross field to data that are already taken. No device is opened."""
    from labctl.analysis.regressing.command import regress_files
    from labctl.cli.assignments import parse_assignments
    from labctl.cli.tables import print_rows, summary_rows

    settings = parse_assignments(assignments or [])
    summary = regress_files(source, out, bench=bench, model=model, settings=settings, report=report)
    print_rows(summary_rows(summary, _NOT_LISTED), summary["warnings"])
    page = out / "report.html"
    print(f"Report: {page}" if page.exists() else f"Result: {out / 'result.fits'}")
