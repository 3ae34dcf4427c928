"""The entry point: gathers the commands and turns errors into a line or two on stderr."""

import importlib
import pkgutil
import sys

import typer

from labctl.cli import commands
from labctl.cli.encoding import spell_what_streams_cannot_encode
from labctl.errors import LabctlError


def build_app() -> typer.Typer:
    """Command modules import their heavy dependencies on use, so that this stays quick."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

    @app.callback()
    def labctl() -> None:
        """Control a high-contrast testbed and measure the cross-polarized field in its dark hole."""

    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(app)
    return app


def main() -> None:
    spell_what_streams_cannot_encode()
    try:
        sys.exit(build_app()(prog_name="labctl", standalone_mode=False))
    except typer.Abort:
        sys.exit(130)
    except typer.TyperException as error:
        # With no arguments, the "error" is the help, which has been shown.
        if message := error.format_message():
            print(f"error: {message.rstrip('.')}. See --help.", file=sys.stderr)
        sys.exit(error.exit_code)
    except (LabctlError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)
