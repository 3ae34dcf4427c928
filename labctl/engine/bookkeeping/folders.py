"""Choosing and creating a run's folder, so that no run is ever overwritten."""

import contextlib
import itertools
import os
import time
from pathlib import Path
from typing import Any

from labctl.engine.bookkeeping.provenance import SCRIPT_COPY
from labctl.engine.running.ownership import RUN_LOCK, own_folder
from labctl.errors import RecordError
from labctl.files.access import names_in
from labctl.records.atomic import PARTIAL_SUFFIX, write_bytes, write_failure, write_json
from labctl.records.folder import RunFolder
from labctl.system import sync_folder

DEFAULT_PARENT = Path("runs")


def foreign_names(path: Path) -> list[str]:
    """What is there, less what a crash leaves before the first file is whole."""
    return [
        name for name in names_in(path) if not (name.startswith(RUN_LOCK) or name.endswith(PARTIAL_SUFFIX))
    ]


def require_unused(path: Path) -> None:
    if (path / "run.json").exists():
        raise RecordError(
            f"{path} already holds a run, which is never overwritten. "
            f"Choose another --out, or continue it with: labctl resume {path}"
        )
    if path.is_dir() and (names := foreign_names(path)):
        raise RecordError(
            f"{path} is not empty: it holds {names[0]}. Choose a new or empty folder for --out."
        )
    existing = next(each for each in (path.absolute(), *path.absolute().parents) if each.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise RecordError(f"cannot write a run in {path}: {existing} is not a writable folder. Use --out.")


def create_folder(
    out: Path | None, description: dict[str, Any], script_source: bytes, held: contextlib.ExitStack
) -> RunFolder:
    """The folder is a run, and can be resumed, from the moment that run.json appears."""
    try:
        path = out or _new_default(description["procedure"])
        path.mkdir(parents=True, exist_ok=True)
        held.enter_context(own_folder(path, f"running {description['procedure']}"))
    except OSError as error:
        raise write_failure(out or DEFAULT_PARENT, error) from error
    require_unused(path)
    folder = RunFolder(path.absolute())
    write_json(folder.description_path, description)
    sync_folder(folder.path.parent)
    complete_folder(folder, script_source)
    return folder


def complete_folder(folder: RunFolder, script_source: bytes) -> None:
    """Add what every run has, and clear away half-written files."""
    for partial in folder.path.rglob(f".*{PARTIAL_SUFFIX}"):
        partial.unlink()
    for name in ("frames", "mirror", "steps", "products"):
        (folder.path / name).mkdir(exist_ok=True)
    folder.journal_path.touch()
    if not (folder.path / SCRIPT_COPY).exists():
        write_bytes(folder.path / SCRIPT_COPY, script_source)
    sync_folder(folder.path)


def _new_default(procedure: str) -> Path:
    stem = f"{time.strftime('%Y%m%d-%H%M%S')}-{procedure}"
    DEFAULT_PARENT.mkdir(exist_ok=True)
    for count in itertools.count(1):
        path = DEFAULT_PARENT / (stem if count == 1 else f"{stem}-{count}")
        with contextlib.suppress(FileExistsError):
            path.mkdir()
            break
    return path
