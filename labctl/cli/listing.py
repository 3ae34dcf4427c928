"""A short table of figures on the terminal."""

import sys
from collections.abc import Sequence


def print_rows(rows: Sequence[tuple[str, str]], warnings: Sequence[str]) -> None:
    # A Windows console or log file may have no χ or √.
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    width = max(len(name) for name, _ in rows)
    for name, text in rows:
        print(f"  {name:<{width}}  {text}")
    for warning in warnings:
        print(f"warning: {warning}")
