"""Follows a project folder that was renamed or moved after a run began."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def with_present_paths(run: dict[str, Any], folder: Path) -> dict[str, Any]:
    """run.json's content, with each path that is gone from the project's old place put in its new one.

    The files' hashes are compared afterwards, as on any resume.
    """
    for text in (run["script_source"], run["bench_source"], *run["file_hashes"]):
        if _is_gone(text) and (move := next(_moves(Path(text), folder), None)):
            run = _moved(run, *move)
    return run


def _is_gone(value: Any) -> bool:
    # Unlike Path.exists, this does not raise for a long text that is no path.
    return isinstance(value, str) and Path(value).is_absolute() and not os.path.exists(value)  # noqa: PTH110


def _moves(file: Path, folder: Path) -> Iterator[tuple[Path, Path]]:
    """A folder that has vanished, and one around the run, or the working one, that now holds its file."""
    for old in [each for each in reversed(file.parents) if not each.exists()]:
        for new in (*folder.parents, Path.cwd()):
            if (new / file.relative_to(old)).is_file():
                yield old, new


def _moved(value: Any, old: Path, new: Path) -> Any:
    if isinstance(value, dict):
        return {_moved(key, old, new): _moved(item, old, new) for key, item in value.items()}
    if isinstance(value, list):
        return [_moved(item, old, new) for item in value]
    if _is_gone(value) and Path(value).is_relative_to(old):
        return str(new / Path(value).relative_to(old))
    return value
