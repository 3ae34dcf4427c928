"""Messages between the server and its worker, on pipes that no other process can reach."""

import queue
import struct
import threading
from collections.abc import Iterator, Sequence
from typing import IO, Any

from labctl.remote import wire


def read_messages(pipe: IO[bytes]) -> Iterator[tuple[dict[str, Any], list[bytes]]]:
    """Each message's JSON and further frames. Ends when the other process does, however it dies."""
    try:
        while True:
            (count,) = struct.unpack("<I", pipe.read(4))
            sizes = struct.unpack(f"<{count}Q", pipe.read(8 * count))
            frames = [pipe.read(size) for size in sizes]
            if tuple(map(len, frames)) != sizes:
                return
            yield wire.parse_json(frames[0]), frames[1:]
    except (struct.error, OSError):
        return


class Sender:
    """Writes from a thread of its own, so that neither process ever waits for the other."""

    def __init__(self, pipe: IO[bytes]) -> None:
        self._pipe = pipe
        self._messages: queue.SimpleQueue[list[wire.Buffer] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._write, name="pipe writer", daemon=True)
        self._thread.start()

    def send(self, message: dict[str, Any], frames: Sequence[wire.Buffer] = ()) -> None:
        self._messages.put([wire.dumps(message), *frames])

    def close(self) -> None:
        self._messages.put(None)
        self._thread.join(timeout=5.0)

    def _write(self) -> None:
        try:
            with self._pipe:
                while (frames := self._messages.get()) is not None:
                    self._pipe.write(struct.pack(f"<I{len(frames)}Q", len(frames), *map(len, frames)))
                    self._pipe.writelines(frames)
                    self._pipe.flush()
        except OSError:
            return  # The reader sees the other process's death, and deals with it.
