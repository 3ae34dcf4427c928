"""Plain tables for the terminal, which stay whole in a pipe or a narrow window."""

from collections.abc import Collection, Mapping, Sequence


def format_cell(value: object) -> str:
    return "-" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)


def format_table(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [list(headings), *([format_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def print_rows(rows: Sequence[tuple[str, str]], warnings: Sequence[str] = ()) -> None:
    width = max((len(name) for name, _ in rows), default=0)
    for name, text in rows:
        print(f"  {name:<{width}}  {text}")
    for warning in warnings:
        print(f"warning: {warning}")


def summary_rows(summary: Mapping[str, object], hidden: Collection[str]) -> list[tuple[str, str]]:
    """Its plain values."""
    return [
        (key.replace("_", " "), ("yes" if value else "no") if isinstance(value, bool) else format_cell(value))
        for key, value in summary.items()
        if key not in hidden and isinstance(value, str | int | float)
    ]
