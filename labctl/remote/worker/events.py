"""Numbers the events, publishes them, and keeps the recent ones for a subscriber that missed them.
The PUB socket lives in the worker so that a frame crosses one connection, not two.

The kinds, which a run's `on_event` gets too, and their data:

- `job`: the job, at each change of its state.
- `started`: `run`, `procedure`, `bench`, `seed`, `attempt`. `finished`: `run`, `status`, `error`, `summary`.
- `state`: `state`, `action`, `who`. `step`: `name`, `path`. `prompt`: `text`.
- `progress`: `label`, `done`, `total`. `contrast`: `iteration`, `contrast`.
- `log`: `level` (info, warning or error), `text`, and `is_detail` if it needs nothing of the operator.
- `frame`: `counts`, `region`, `exposure_s`, `power_w`, `purpose`, and `name` in the run's `frames/`.
- `mirror`, `second_mirror`: `surface_m`, `command_id`. `device`: `role`, `action`, `details`.
"""

import itertools
import secrets
import threading
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

import zmq

from labctl.errors import InputError
from labctl.remote import wire
from labctl.remote.addresses import Address
from labctl.remote.keys import KeyFolder
from labctl.remote.server.admission import Admission

KEPT_EVENTS = 10_000
KEPT_ARRAY_BYTES = 16 << 20
MAX_EVENTS_IN_REPLY = 500
MAX_ARRAY_BYTES_IN_REPLY = 4 << 20
#: About the most that ZeroMQ may hold for one subscriber that does not read.
BACKLOG_BYTES = 128 << 20
_MORE = int(zmq.SNDMORE)


class EventStream:
    def __init__(
        self, address: Address, is_port_fixed: bool, keys: KeyFolder | None, frame_bytes: int
    ) -> None:
        self._context = zmq.Context()
        self._admission = Admission(self._context, keys)
        self._socket = self._context.socket(zmq.PUB)
        self._socket.linger = 200
        self._socket.maxmsgsize = 1024
        self._socket.sndhwm = min(max(BACKLOG_BYTES // frame_bytes, 8), 1000)
        try:
            self.port = self._admission.bind(self._socket, address).port
        except InputError:
            if is_port_fixed:
                raise
            self.port = self._admission.bind(self._socket, address._replace(port=0)).port
        self._lock = threading.Lock()
        self._stream = secrets.token_hex(6)
        self._latest = 0
        self._history: deque[bytes] = deque(maxlen=KEPT_EVENTS)
        self._arrays: dict[int, Sequence[wire.Buffer]] = {}
        self._array_bytes = 0

    def publish(self, kind: str, data: dict[str, Any]) -> None:
        """From any thread. Never waits for a subscriber: PUB drops what one has no room for."""
        with self._lock:
            if self._socket.closed:
                return
            number = self._latest + 1
            params = {"stream": self._stream, "number": number, "time_s": time.time(), "data": data}
            # Subscribers filter by prefix, so the order of these keys is part of the protocol.
            text, frames = wire.encode({"jsonrpc": "2.0", "method": kind, "params": params})
            self._latest = number
            self._history.append(text)
            parts: list[wire.Buffer] = [text, *frames]
            for part in parts[:-1]:
                self._socket.send(part, _MORE, copy=False)
            self._socket.send(parts[-1], copy=False)
            if not frames:
                return
            self._arrays[number] = frames
            self._array_bytes += sum(map(len, frames))
            while self._array_bytes > KEPT_ARRAY_BYTES and len(self._arrays) > 1:
                self._array_bytes -= sum(map(len, self._arrays.pop(next(iter(self._arrays)))))

    def since(self, after: int | None, stream: str | None, arrays: bool) -> wire.Encoded:
        """The reply to `events`."""
        with self._lock:
            latest, oldest = self._latest, self._latest - len(self._history) + 1
            if after is not None and stream not in (None, self._stream):
                after = 0
            first = latest + 1 if after is None else min(max(after + 1, oldest), latest + 1)
            texts = list(
                itertools.islice(self._history, first - oldest, first - oldest + MAX_EVENTS_IN_REPLY)
            )
            kept = dict(self._arrays) if arrays and texts else {}
        frames: list[wire.Buffer] = []
        events = []
        for number, text in enumerate(texts, first):
            if b'"$frame"' in text:
                text = wire.dumps(_repoint(wire.parse_json(text), kept.get(number), frames))
            events.append(text)
            if sum(map(len, frames)) > MAX_ARRAY_BYTES_IN_REPLY:
                break
        head = wire.dumps({"stream": self._stream, "latest": latest, "port": self.port})
        return wire.Encoded(b'%b,"events":[%b]}' % (head[:-1], b",".join(events)), frames)

    def close(self) -> None:
        with self._lock:
            self._socket.close()
        self._admission.close()
        self._context.term()


def _repoint(value: Any, own_frames: Sequence[wire.Buffer] | None, frames: list[wire.Buffer]) -> Any:
    """Point an event's references at the frames of the reply, or make them null when the arrays are gone."""
    if isinstance(value, list):
        return [_repoint(item, own_frames, frames) for item in value]
    if not isinstance(value, dict):
        return value
    if "$frame" not in value:
        return {key: _repoint(item, own_frames, frames) for key, item in value.items()}
    if own_frames is None:
        return None
    frames.append(own_frames[value["$frame"] - 1])
    return {**value, "$frame": len(frames)}
