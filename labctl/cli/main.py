"""The entry point: gathers the commands and turns errors into a line or two on stderr."""

import importlib
import pkgutil
import sys
from typing import Annotated

import typer

from labctl.cli import commands
from labctl.cli.encoding import spell_what_streams_cannot_encode
from labctl.errors import LabctlError
from labctl.version import __version__


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"labctl {__version__}")
        raise typer.Exit


@commands.app.callback()
def labctl(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Control a high-contrast testbed and measure the cross-polarized field in its dark hole."""


def build_app() -> typer.Typer:
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}")
    return commands.app


def main() -> None:
    spell_what_streams_cannot_encode()
    try:
        sys.exit(build_app()(prog_name="labctl", standalone_mode=False))
    except typer.Abort:
        sys.exit(130)
    except typer.TyperException as error:
        message = error.format_message()
        # With no arguments, the "error" is the help.
        if message.startswith("Usage:"):
            print(message)
        else:
            print(f"error: {message.rstrip('.')}. See --help.", file=sys.stderr)
        sys.exit(error.exit_code)
    except MemoryError as error:
        print(f"error: out of memory ({error}). Use smaller frames or a smaller hole.", file=sys.stderr)
        sys.exit(1)
    except (LabctlError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)
