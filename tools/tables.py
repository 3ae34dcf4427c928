"""Markdown from descriptions in the code."""

import inspect
import re
from collections.abc import Iterable
from typing import Any

Row = tuple[str, ...]


def line(text: str | None) -> str:
    return " ".join((text or "").split())


def code(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def table(columns: Row, rows: Iterable[Row]) -> str:
    lines = [" | ".join(cell.replace("|", "\\|") for cell in row) for row in (columns, *rows)]
    return "\n".join(f"| {each} |" for each in (lines[0], " | ".join(["---"] * len(columns)), *lines[1:]))


def comments(owner: Any) -> dict[str, str]:
    """What `#:` comments say of a class's attributes, a module's constants or the keys of its mappings."""
    found = re.findall(r'((?:^ *#: .*\n)+) *(?:self\.|")?([\w-]+)', inspect.getsource(owner), re.MULTILINE)
    return {name: line(text.replace("#:", "")) for text, name in found}
