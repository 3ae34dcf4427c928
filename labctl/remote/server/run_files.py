"""Reading the server's run folders, and nothing outside them."""

import os
from pathlib import Path
from typing import Any

from labctl.engine.bookkeeping.listing import describe
from labctl.errors import InputError, RecordError

_LISTED = (
    *("procedure", "created", "contrast", "cross_contrast", "relative_sigma", "result_trusted"),
    *("tags", "notes"),
)


class RunFiles:
    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()

    def is_run(self, name: str) -> bool:
        """Only a plain folder directly inside counts: a link could lead anywhere."""
        try:
            path = self.folder / name
            is_plain = path.name == name and not name.startswith(".") and path.resolve() == path
            return is_plain and (path / "run.json").is_file()
        except (OSError, ValueError):
            return False

    def describe(self, name: str) -> dict[str, Any]:
        """`status` is null for a run that goes on or was cut off."""
        row = describe(self.path_of(name))
        status = None if row["status"] in ("running", "interrupted", "unreadable") else row["status"]
        return {"name": name, "status": status, **{key: row[key] for key in _LISTED}}

    def runs(self) -> list[dict[str, Any]]:
        paths = [path for path in self.folder.iterdir() if self.is_run(path.name)]
        paths.sort(key=lambda path: (path / "run.json").stat().st_mtime)
        return [self.describe(path.name) for path in paths]

    def files(self, run: str) -> list[dict[str, Any]]:
        root = self.path_of(run)
        return [
            {"path": path.relative_to(root).as_posix(), "size": path.stat().st_size}
            for path in sorted(root.rglob("*"))
            if _is_served(root, path)
        ]

    def fetch(self, run: str, path: str, offset: int, length: int) -> dict[str, Any]:
        root = self.path_of(run)
        if not _is_served(root, root / path):
            raise InputError(f"the run {run} has no file {path!r}; `files` lists those it has")
        try:
            with (root / path).open("rb") as file:
                status = os.fstat(file.fileno())
                file.seek(min(offset, status.st_size))
                data = memoryview(file.read(length))
                # Files are added to or replaced, never edited, so pieces of one identity fit together.
                return {"data": data, "size": status.st_size, "identity": str(status.st_ino)}
        except OSError as error:
            raise RecordError(f"{path} of the run {run} cannot be read: {error.strerror}") from error

    def path_of(self, name: str) -> Path:
        if not self.is_run(name):
            raise InputError(f"the server has no run {name!r}; `labctl remote runs` lists them")
        return self.folder / name


def _is_served(root: Path, path: Path) -> bool:
    try:
        return path.resolve().is_relative_to(root) and path.is_file() and not path.name.startswith(".")
    except (OSError, ValueError, RuntimeError):
        return False
