"""One module for each group of commands. Each imports what is heavy on use, so that a start stays quick."""

import typer

# The plain help: the framed one shows every switch as if it took a value.
app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)
