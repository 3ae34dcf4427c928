from typer.testing import CliRunner

from labctl.cli.main import build_app


def labctl(*arguments):
    """Runs a command in this process, and returns what it printed. Its errors are raised."""
    result = CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output
