"""Files that go to the disk while the run goes on, so that the camera need not wait for it."""

import os
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from labctl.records.atomic import write_bytes, write_failure
from labctl.system import sync_folder

#: A disk serves several flushes together in about the time of one.
_THREADS = 4
#: With more files than this on their way, the writer waits. It is the most that a power cut can spoil.
MOST_WAITING = 16


class Flusher:
    """A file can be read as soon as it is written, but is safe from a power cut only after `wait`."""

    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(_THREADS, "flushing")
        self._waiting: list[Future[None]] = []
        self._folders: set[Path] = set()

    def write(self, path: Path, content: bytes) -> None:
        self._wait_for(MOST_WAITING - 1)
        write_bytes(path, content, flush=False)
        self._folders.add(path.parent)
        self._waiting.append(self._threads.submit(_flush, path))

    def wait(self) -> None:
        """Raises RecordError if the disk has refused any file, now or before."""
        folders, self._folders = self._folders, set()
        self._waiting.extend(self._threads.submit(sync_folder, folder) for folder in folders)
        self._wait_for(0)

    def close(self) -> None:
        self._threads.shutdown()

    def _wait_for(self, most_left: int) -> None:
        count = max(len(self._waiting) - most_left, 0)
        for future in self._waiting[:count]:
            future.result()
        del self._waiting[:count]


def _flush(path: Path) -> None:
    try:
        # Windows flushes only a file that is open for writing.
        with path.open("r+b", buffering=0) as file:
            os.fsync(file.fileno())
    except OSError as error:
        raise write_failure(path, error) from error
