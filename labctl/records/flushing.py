"""Files that go to the disk in batches, since it flushes several together in about the time of one."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from labctl.errors import RecordError
from labctl.records.atomic import write_bytes, write_failure
from labctl.system import sync_folder

#: A batch holds at most this many files, which is the most that a power cut can spoil.
MOST_WAITING = 16


class Flusher:
    """A file can be read as soon as it is written, but is safe from a power cut only after `flush`."""

    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(MOST_WAITING // 2, "flushing")
        self._waiting: list[Path] = []
        self._failure: RecordError | None = None

    def write(self, path: Path, content: bytes) -> None:
        write_bytes(path, content, flush=False)
        self._waiting.append(path)
        if len(self._waiting) >= MOST_WAITING:
            self.flush()

    def flush(self) -> None:
        """After one failure it always fails, since a disk reports a lost write only once."""
        if self._failure is not None:
            raise self._failure
        paths = list(self._waiting)
        jobs = [self._threads.submit(_flush, path) for path in paths]
        jobs += [self._threads.submit(sync_folder, folder) for folder in {path.parent for path in paths}]
        try:
            for job in jobs:
                job.result()
        except RecordError as error:
            self._failure = error
            raise
        del self._waiting[: len(paths)]

    def close(self) -> None:
        self._threads.shutdown()


def _flush(path: Path) -> None:
    try:
        # Windows flushes only a file that is open for writing.
        with path.open("r+b", buffering=0) as file:
            os.fsync(file.fileno())
    except OSError as error:
        raise write_failure(path, error) from error
