"""A short table of figures on the terminal."""

from collections.abc import Sequence


def print_rows(rows: Sequence[tuple[str, str]], warnings: Sequence[str]) -> None:
    width = max(len(name) for name, _ in rows)
    for name, text in rows:
        print(f"  {name:<{width}}  {text}")
    for warning in warnings:
        print(f"warning: {warning}")
