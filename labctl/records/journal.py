"""journal.jsonl: one JSON object a line, only ever added to.

Each has `n` (from 0), `time_s` (the bench's clock), `kind`, and last `crc`: the CRC-32 of the line's bytes
before `, "crc"`. An incomplete last line is set aside, and damage anywhere else is refused. The kinds are:

- `started`, `resumed`, `finished`: one attempt, with who began it, its devices, status, error and traceback.
- `step_started`, `step_finished`: a step's name, its result and the bench's state.
- `device`: a command or reading, with `role`, `action` and `details`.
- `frame`, `broken_frame`, `bias_frame`: a saved frame, one that cannot be light, and that of the black level.
- `control`, `prompt`, `answer`: a pause, resume or abort, with `who`; a question and its answer.
- `restored`, `checked`, `caution`: a resume's progress and warnings.
- `log`, `warning`, `contrast`, `summary`, `product`, `result`: what the procedure reported and kept.
"""

import contextlib
import json
import os
import threading
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from labctl.errors import RecordError
from labctl.records.atomic import write_failure

Entry = dict[str, Any]

#: The writer waits for the disk after these, so that no power cut can damage what precedes them.
DURABLE_KINDS = frozenset({"started", "resumed", "step_finished", "finished"})
_CHECK = b', "crc": '
_ENCODER = json.JSONEncoder(allow_nan=False)


class JournalContent(NamedTuple):
    entries: list[Entry]
    #: Where the whole lines end, and what a crash left after them.
    whole_bytes: int
    torn: bytes


def _parse(line: bytes) -> Entry | None:
    body, _, check = line.rpartition(_CHECK)
    if check.rstrip() != b"%d}" % zlib.crc32(body) or not line.endswith(b"\n"):
        return None
    entry: Entry = json.loads(body + b"}")
    return entry


def read_journal(path: Path) -> JournalContent:
    """Damage that a crash can explain ends the journal. Any other is refused."""
    lines = path.read_bytes().splitlines(keepends=True) if path.exists() else []
    entries: list[Entry] = []
    for line in lines:
        entry = _parse(line)
        if entry is None or entry["n"] != len(entries):
            break
        entries.append(entry)
    tail = lines[len(entries) :]
    if any(entry and entry["kind"] in DURABLE_KINDS for entry in map(_parse, tail[:-1])):
        raise RecordError(
            f"{path} is damaged at line {len(entries) + 1}, which no crash explains. "
            "Restore it from a copy, or delete the lines from there on to repeat the steps after it."
        )
    return JournalContent(entries, sum(map(len, lines[: len(entries)])), b"".join(tail))


class Journal:
    """The writer, for any thread. After one failure it refuses every entry, so the journal has no gaps."""

    def __init__(self, path: Path, content: JournalContent) -> None:
        self._path = path
        self.count = len(content.entries)
        self._size = content.whole_bytes
        self._lock = threading.RLock()
        self._failure: OSError | None = None
        try:
            self._file = path.open("ab", buffering=0)
            if content.torn:
                self._file.truncate(self._size)
        except OSError as error:
            raise write_failure(path, error) from error

    def check(self) -> None:
        if self._failure is not None:
            raise write_failure(self._path, self._failure)

    def append(self, kind: str, time_s: float, fields: Entry) -> int:
        """Add an entry, and return its number."""
        with self._lock:
            self.check()
            entry = {"n": self.count, "time_s": time_s, "kind": kind, **fields}
            body = _ENCODER.encode(entry).encode()[:-1]
            line = b"%s%s%d}\n" % (body, _CHECK, zlib.crc32(body))
            try:
                written = 0
                while written < len(line):
                    written += self._file.write(line[written:])
                if kind in DURABLE_KINDS:
                    os.fsync(self._file.fileno())
            except OSError as error:
                self._failure = error
                with contextlib.suppress(OSError):
                    self._file.truncate(self._size)
                self.check()
            self._size += len(line)
            self.count += 1
            return self.count - 1

    def close(self) -> None:
        with self._lock, contextlib.suppress(OSError):
            self._file.close()
