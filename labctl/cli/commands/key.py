"""`labctl key`: who may connect to a server that runs with --curve."""

import enum
from pathlib import Path
from typing import Annotated

import typer

from labctl.cli.commands import app
from labctl.cli.remote_options import KeyFolderPath

commands = typer.Typer(no_args_is_help=True, help="Make and withdraw the keys of a server's clients.")
app.add_typer(commands, name="key")


class Role(enum.Enum):
    observer = "observer"
    operator = "operator"


@commands.command()
def add(
    name: Annotated[str, typer.Argument(help="The person or computer, as the journals will name them.")],
    role: Annotated[Role, typer.Option(help="An observer can only look.")],
    out: Annotated[Path | None, typer.Option(help="The client's file. By default, NAME.key.")] = None,
    keys: KeyFolderPath = None,
) -> None:
    """Make a client's key, and the server's own the first time. Run it on the server's computer."""
    from labctl.remote.keys import KeyFolder

    out = out or Path(f"{name}.key")
    KeyFolder(keys).add(name, role.value, out)
    typer.echo(f"Wrote {out}, an {role.value}'s key. It is a secret: move it to {name}, and keep no copy.")


@commands.command("list")
def list_keys(keys: KeyFolderPath = None) -> None:
    """Show who has a key."""
    from labctl.remote.keys import KeyFolder

    folder = KeyFolder(keys)
    lines = [f"{member.role}  {member.name}" for member in sorted(folder.members().values())]
    typer.echo("\n".join(lines) or f"There are no keys in {folder.folder}.")


@commands.command()
def revoke(name: str, keys: KeyFolderPath = None) -> None:
    """Withdraw a key. A running server refuses its next request."""
    from labctl.remote.keys import KeyFolder

    KeyFolder(keys).revoke(name)
    typer.echo(f"Revoked the key of {name}.")
