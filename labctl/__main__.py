"""The `labctl` command, and `python -m labctl`."""

import sys


def main() -> None:
    # Imported here, so that a Ctrl-C during start-up leaves no traceback either.
    try:
        from labctl.cli.main import main as run_command

        run_command()
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
