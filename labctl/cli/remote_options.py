"""Options and arguments that several commands share: those for servers, pages and single devices."""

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
PagePort = Annotated[int, typer.Option(min=0, max=65535, help="The page's port; 0 takes any free one.")]

Role = Annotated[str | None, typer.Argument(help="Such as analyzer. Without one, the state of each device.")]
Action = Annotated[str, typer.Argument(help="Such as rotate, angle_deg or expose.")]
Values = Annotated[list[str] | None, typer.Argument(help="For `mirror apply`, a .npy file or a run's map.")]
Out = Annotated[Path | None, typer.Option(help="A .fits or .npy file for a frame or a mirror map.")]
