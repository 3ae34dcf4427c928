"""Remembers commands by their request keys, so that a retry gets the first answer and does nothing."""

from collections import OrderedDict
from dataclasses import dataclass, field

from labctl.errors import InputError
from labctl.remote.errors import RemoteError
from labctl.remote.server.listener import Caller
from labctl.remote.wire import Answer

MAX_KEYS = 10_000
MAX_ARRAY_BYTES = 32 << 20

_DISCARDED = Answer.of_error(RemoteError("this command was carried out, but its arrays are no longer kept"))


@dataclass(slots=True)
class Entry:
    """`answer` is None while the command is under way, and `callers` are those who wait for it."""

    fingerprint: bytes
    answer: Answer | None = None
    callers: list[Caller] = field(default_factory=list)

    def add_caller(self, caller: Caller) -> None:
        if caller not in self.callers:
            self.callers = [*self.callers[-7:], caller]


class ReplyMemory:
    def __init__(self) -> None:
        self._entries: OrderedDict[str, Entry] = OrderedDict()
        self._with_arrays: OrderedDict[int, tuple[Entry, int]] = OrderedDict()
        self._array_bytes = 0

    def find(self, key: str, fingerprint: bytes) -> Entry | None:
        entry = self._entries.get(key)
        if entry is not None:
            if entry.fingerprint != fingerprint:
                raise reused_key_error()
            self._entries.move_to_end(key)
        return entry

    def begin(self, key: str, fingerprint: bytes) -> Entry:
        entry = self._entries[key] = Entry(fingerprint)
        if len(self._entries) > MAX_KEYS:
            ended = (old for old, each in self._entries.items() if each.answer is not None)
            self.forget(next(ended, ""))
        return entry

    def forget(self, key: str) -> None:
        self._entries.pop(key, None)

    def finish(self, entry: Entry, answer: Answer) -> None:
        entry.answer = answer
        if size := sum(len(frame) for frame in answer.frames):
            while self._with_arrays and self._array_bytes + size > MAX_ARRAY_BYTES:
                _, (oldest, oldest_size) = self._with_arrays.popitem(last=False)
                oldest.answer = _DISCARDED
                self._array_bytes -= oldest_size
            self._with_arrays[id(entry)] = (entry, size)
            self._array_bytes += size


def reused_key_error() -> InputError:
    return InputError("this request_key was used for a different request; give each command its own")
