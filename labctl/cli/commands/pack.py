"""`labctl pack`."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.cli.commands import app
from labctl.errors import InputError


@app.command()
def pack(
    run: Annotated[Path, typer.Argument(help="The run's folder, which is left as it is.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE.zip", help="By default, RUN.zip.")] = None,
) -> None:
    """Put a whole run in one zip file, which regress, compare and report open as it is.

    Name one of its bands as night.zip/result-980nm.fits.
    """
    from labctl.engine.running.ownership import RUN_LOCK, holder
    from labctl.records.description import read_description
    from labctl.records.pack import write_pack

    read_description(run)
    out = out or Path(f"{run.resolve()}.zip")
    if out.suffix != ".zip" or out.resolve().is_relative_to(run.resolve()):
        raise InputError(f"--out {out}: give a name that ends in .zip, outside the run.")
    if out.exists():
        raise InputError(f"{out} exists, and is never overwritten. Remove it, or choose another --out.")
    if owner := holder(run / RUN_LOCK):
        raise InputError(f"{run} is in use by {owner}. Pack it when that has ended.")
    count = write_pack(run, out)
    print(f"Wrote {out}: {count:,} files in {out.stat().st_size / 1e6:.3g} MB")
