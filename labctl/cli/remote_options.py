"""What every command that is a client of `labctl serve` takes."""

from pathlib import Path
from typing import Annotated

import typer

Server = Annotated[
    str | None,
    typer.Option(envvar="LABCTL_SERVER", metavar="ADDRESS", help="By default, tcp://127.0.0.1:5750."),
]
Key = Annotated[Path | None, typer.Option(envvar="LABCTL_KEY", help="Your file from `labctl key add`.")]
Timeout = Annotated[float, typer.Option(help="Seconds of silence after which the server counts as dead.")]
KeyFolderPath = Annotated[
    Path | None, typer.Option("--keys", help="The server's key folder. By default, in your data folder.")
]
