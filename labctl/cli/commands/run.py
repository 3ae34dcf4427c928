"""`labctl run` and `labctl resume`."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.cli.commands import app
from labctl.cli.logbook import FirstNote, Tags

Report = Annotated[bool, typer.Option(help="Write report.html.")]
Verbose = Annotated[
    bool,
    typer.Option("--verbose", "-v", help="Also show each retaken frame, each stored file and every figure."),
]


@app.command()
def run(
    procedure: Annotated[
        str, typer.Argument(help="A built-in name, such as cross-polarization, or a script.")
    ],
    bench: Annotated[str, typer.Option(help="A built-in name, such as paper, or a YAML file.")],
    seed: Annotated[int, typer.Option(help="Draws a simulated bench's aberrations and noise.")] = 0,
    out: Annotated[Path | None, typer.Option(help="A new folder. By default, one under runs/.")] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="NAME=VALUE", help="A parameter, or a bench key with dots. Repeatable."
        ),
    ] = None,
    tag: Tags = None,
    note: FirstNote = "",
    report: Report = True,
    verbose: Verbose = False,
) -> None:
    """Run a procedure. Ctrl-C stops after the step, twice at once; Ctrl-Z pauses and goes on."""
    from labctl.cli.assignments import parse_assignments
    from labctl.cli.terminal import drive
    from labctl.engine.runner import run_procedure

    values = parse_assignments(assignments or [])
    drive(
        lambda control, display: run_procedure(
            procedure,
            bench,
            parameters={name: value for name, value in values.items() if "." not in name},
            overrides={name: value for name, value in values.items() if "." in name},
            seed=seed,
            out=out,
            tags=tag or (),
            note=note,
            control=control,
            on_event=display,
            report=report,
        ),
        verbose,
    )


@app.command()
def resume(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The run's folder.")],
    bench: Annotated[str | None, typer.Option(help="The bench file, if it has moved.")] = None,
    accept: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY", help="What may differ: `script`, or a device option such as laser.device.port."
        ),
    ] = None,
    script: Annotated[Path | None, typer.Option(help="The script, if it has moved.")] = None,
    report: Report = True,
    verbose: Verbose = False,
) -> None:
    """Finish a run that crashed, failed or was stopped.

    After a failure on its data, such as no light, it also repeats the last step that took a frame. If the
    script is gone, the run's copy is used. Frames of the step that was cut off stay on disk, unused.
    """
    from labctl.cli.terminal import drive
    from labctl.engine.runner import resume_run

    drive(
        lambda control, display: resume_run(
            folder,
            settings=bench,
            accept=accept or (),
            procedure=script,
            control=control,
            on_event=display,
            report=report,
        ),
        verbose,
    )
