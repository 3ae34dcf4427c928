"""A run in one file: an ordinary zip of its folder."""

import contextlib
import functools
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from labctl.errors import RecordError
from labctl.records.atomic import check_version, replacing

FORMAT_VERSION = 1
#: Locks, and what a crash left half written.
_PASSING = re.compile(r"\.(.*\.)?(lock|lock\.owner|partial)")


def is_pack(path: Path) -> bool:
    return path.suffix == ".zip" and path.is_file()


def is_run(path: Path) -> bool:
    return is_pack(path) or (path / "run.json").is_file()


def report_path(run: Path) -> Path:
    """A pack's report is written beside it."""
    return run.with_suffix(".html") if is_pack(run) else run / "report.html"


def require_folder(run: Path) -> None:
    if is_pack(run):
        raise RecordError(f"{run} is a pack, which is never changed. Unzip it, and give its folder.")


def write_pack(run: Path, path: Path) -> int:
    """Returns the number of files. The pack appears only once all of it has been read back."""

    with replacing(path) as file:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
            archive.comment = b"labctl pack %d" % FORMAT_VERSION
            for source in _files(run):
                archive.write(source, run.resolve().name / source.relative_to(run))
        with zipfile.ZipFile(file) as archive:
            if damaged := archive.testzip():
                raise RecordError(f"{damaged} reads back wrongly from {path}. Check the disk.")
            return len(archive.namelist())


def _files(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if _PASSING.fullmatch(path.name):
            continue
        if not os.access(path, os.R_OK):
            raise RecordError(f"cannot read {path}, so a pack would lack it. Check its rights, or its link.")
        yield from _files(path) if path.is_dir() else [path]


@contextlib.contextmanager
def opened(path: Path) -> Iterator[zipfile.Path | None]:
    """The run's folder in a pack, or None for a zip of something else."""
    try:
        with zipfile.ZipFile(path) as archive:
            if stated := re.fullmatch(rb"labctl pack (\d+)", archive.comment):
                check_version(int(stated[1]), FORMAT_VERSION, path)
            found = [name for name in archive.namelist() if re.fullmatch(r"[^/]+/run\.json", name)]
            yield zipfile.Path(archive, found[0].removesuffix("run.json")) if len(found) == 1 else None
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise RecordError(f"{path} is damaged or cut short ({error}). Copy it again.") from error
    except OSError as error:
        raise RecordError(f"cannot open {path}: {error}. It needs room in the temporary folder.") from error


def unpacked(path: Path) -> Path:
    """For a pack, or a file in one such as RUN.zip/result.fits, a copy that lasts as long as this process."""
    if is_pack(path):
        status = path.stat()
        return _unpack(path.resolve(), status.st_mtime_ns, status.st_size)[0]
    return unpacked(path.parent) / path.name if is_pack(path.parent) else path


@functools.cache
def _unpack(path: Path, *identity: int) -> tuple[Path, tempfile.TemporaryDirectory[str]]:
    with opened(path) as run:
        if run is None:
            raise RecordError(f"{path} does not hold one run's folder. Make it with `labctl pack`.")
        holder = tempfile.TemporaryDirectory(prefix="labctl-")
        # Under the pack's own name, for the sake of messages. Only a resume reads steps/.
        copy, archive = Path(holder.name, path.name), run.root
        for member in archive.infolist():
            if member.filename.startswith(run.at) and not member.filename.startswith(f"{run.at}steps/"):
                member.filename = member.filename.removeprefix(run.at) or "./"
                archive.extract(member, copy)
    return copy, holder
