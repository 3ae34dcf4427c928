"""The `labctl` command, and `python -m labctl`."""

import gc
import sys


def main() -> None:
    # At Python's own pace, searching the libraries' objects for cycles takes half a second of each run.
    gc.set_threshold(10_000)
    # Imported here, so that a Ctrl-C during start-up leaves no traceback either.
    try:
        from labctl.cli.main import main as run_command

        run_command()
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
