"""Many clients at once: are any replies lost, and does the server's memory grow?"""

import itertools
import json
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import psutil  # type: ignore[import-untyped]
import zmq

CLIENTS = 20
REQUESTS = 100_000

# The last is a command that the server must remember, and that the worker refuses.
_MIX = ("status", "status", "queue", "events", "answer")


class CrowdResult(NamedTuple):
    answered: int
    #: Resident memory at the end over that at half time, when the bounded histories have filled.
    server_growth: float
    worker_growth: float


def measure_crowd(address: str, server_process_id: int) -> CrowdResult:
    server = psutil.Process(server_process_id)
    processes = [server, *server.children()]
    answered, sizes = 0, []
    with ThreadPoolExecutor(CLIENTS) as threads:
        for half in range(2):
            names = [f"{half}-{client}" for client in range(CLIENTS)]
            answered += sum(threads.map(_ask_many, itertools.repeat(address), names))
            sizes.append(_resident_bytes(processes))
    return CrowdResult(answered, *(end / middle for middle, end in zip(*sizes, strict=True)))


def _resident_bytes(processes: list[Any]) -> list[int]:
    """The most over two seconds, since the procedure's own arrays come and go."""
    samples = []
    for _ in range(200):
        samples.append([process.memory_info().rss for process in processes])
        time.sleep(0.01)
    return [max(sizes) for sizes in zip(*samples, strict=True)]


def _ask_many(address: str, name: str) -> int:
    """A plain REQ socket never retries, so it cannot hide a lost reply."""
    answered = 0
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.REQ)
    with socket:
        socket.linger, socket.rcvtimeo = 0, 30_000
        socket.connect(address)
        for number, method in zip(range(REQUESTS // CLIENTS // 2), itertools.cycle(_MIX)):
            key = f"{name}-{number}"
            params: dict[str, Any] = {"request_key": key} if method == "answer" else {}
            socket.send_json({"jsonrpc": "2.0", "id": key, "method": method, "params": params})
            try:
                reply = json.loads(socket.recv())
            except zmq.Again:
                break
            is_expected = reply["error"]["code"] == -32602 if method == "answer" else "result" in reply
            answered += reply["id"] == key and is_expected
    return answered
