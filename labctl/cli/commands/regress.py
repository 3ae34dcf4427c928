"""`labctl regress`."""

from pathlib import Path
from typing import Annotated

import typer

_NOT_LISTED = ("status", "procedure", "bench")


def register(app: typer.Typer) -> None:
    app.command()(regress)


def _text(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.3g}" if isinstance(value, float) else str(value)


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
    from labctl.cli.listing import print_rows

    settings = parse_assignments(assignments or [])
    summary = regress_files(source, out, bench=bench, model=model, settings=settings, report=report)
    rows = [
        (key.replace("_", " "), _text(value))
        for key, value in summary.items()
        if key not in _NOT_LISTED and isinstance(value, str | int | float)
    ]
    print_rows(rows, summary["warnings"])
    page = out / "report.html"
    print(f"Report: {page}" if page.exists() else f"Result: {out / 'result.fits'}")
