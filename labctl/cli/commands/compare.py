"""`labctl compare`."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.cli.commands import app
from labctl.errors import InputError


@app.command()
def compare(
    measured: Annotated[
        Path, typer.Argument(help="A run folder, a folder from `regress`, a result.fits or a jones.fits.")
    ],
    reference: Annotated[
        Path | None,
        typer.Argument(help="Another result, or a file of a predicted cross field or Jones pupil."),
    ] = None,
    bench: Annotated[str | None, typer.Option(help="Predict the field with this bench's model.")] = None,
    model: Annotated[
        Path | None,
        typer.Option(help="Predict it with the Dx and Dy in this file, or with this run of jones-pupil."),
    ] = None,
    speckles: Annotated[Path | None, typer.Option(help="A cross field to add to the prediction.")] = None,
    tolerance: Annotated[
        float, typer.Option(help="The reference's allowed error, as a share of the field.")
    ] = 0.0,
    out: Annotated[
        Path | None, typer.Option(help="A new folder for the figures, residual map and page.")
    ] = None,
) -> None:
    """Say whether a measured cross field or Jones pupil agrees with a model's, or with another run's.

    --out writes comparison.json, comparison.html and residual.fits, with RESIDUAL and OVER_SIGMA as _RE and
    _IM.
    """
    from labctl.analysis.comparing.command import compare_files, figure_rows, write_outcome
    from labctl.analysis.comparing.jones_pupils import compare_jones, is_jones_pupil
    from labctl.analysis.regressing.output import require_new_folder
    from labctl.cli.tables import print_rows

    if out is not None:
        require_new_folder(out)
    if is_jones_pupil(measured):
        if model or speckles:
            raise InputError(
                "--model and --speckles are for a cross field. Give a ray tracer's file, or --bench."
            )
        modes = compare_jones(measured, reference, bench, tolerance)
        print_rows(modes.rows())
        print(modes.explanation + (f"\nFigures: {modes.write(out)}" if out else ""))
        return
    outcome = compare_files(
        measured, reference, bench=bench, model=model, speckles=speckles, tolerance=tolerance
    )
    page = write_outcome(out, outcome) if out else None
    print_rows(figure_rows(outcome.comparison), outcome.warnings)
    print(outcome.comparison.explanation)
    if page:
        print(f"Report: {page}")
