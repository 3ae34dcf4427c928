"""`labctl model export` and `labctl model maps`."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.cli.commands import app
from labctl.errors import InputError

commands = typer.Typer(no_args_is_help=True, help="The model of a bench, for other programs.")
app.add_typer(commands, name="model")


@commands.command()
def export(
    bench: Annotated[str, typer.Option(help="A built-in bench or a YAML file.")],
    out: Annotated[Path, typer.Option(help="The .npz file to write.")],
    measured: Annotated[
        Path | None, typer.Option(help="A run that measured or used a Jones pupil, whose model to write.")
    ] = None,
) -> None:
    """Write the matrices Dx and Dy for the hole's pixels.

    labctl's own copies are in the user's cache folder, or in $LABCTL_HOME/cache.
    """
    from labctl.analysis.models import measured_matrices
    from labctl.bench.layout.geometry import check_hole
    from labctl.bench.loading import load_bench
    from labctl.instrument.nominal import matrix_model, save_model

    if out.exists():
        raise InputError(f"{out} exists already. Remove it, or choose another --out.")
    settings = load_bench(bench)
    check_hole(settings)
    model = matrix_model(settings) if measured is None else measured_matrices(measured, settings)
    out.parent.mkdir(parents=True, exist_ok=True)
    save_model(out, model)
    typer.echo("Wrote {}: {} pixels × {} actuators".format(out, *model.dominant.shape))


@commands.command()
def maps(
    run: Annotated[Path, typer.Argument(help="A run that calibrated the optics, or its pack.")],
    out: Annotated[Path, typer.Option(help="A new folder.")],
    polarizers: Annotated[
        bool, typer.Option("--polarizers", help="Take the fit with both in the beam, as the result has them.")
    ] = False,
) -> None:
    """Write a run's fitted maps as FITS, and twin.yaml: a simulated bench that has them."""
    from labctl.analysis.regressing.output import require_new_folder
    from labctl.analysis.twin import write_twin

    require_new_folder(out)
    typer.echo(f"In {out}: {', '.join(write_twin(run, out, polarizers))}")
