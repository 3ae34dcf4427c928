"""`labctl serve` and its Python client against bare pyzmq, on loopback.

The two sides of each ratio take turns in short blocks, so that other load on the computer falls on both.
"""

import contextlib
import functools
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zmq

from benchmarks.processes import served, started
from benchmarks.remote_crowd import CLIENTS, REQUESTS, measure_crowd
from benchmarks.table import Row
from benchmarks.timing import timed
from labctl.remote import Client

HERE = Path(__file__).resolve().parent
BLOCKS, CALLS_IN_BLOCK = 100, 200
BURSTS, FRAMES_IN_BURST, FRAME_SIDE = 40, 250, 256
MAX_GROWTH = 1.02


def rows() -> list[Row]:
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        server, address = stack.enter_context(served(folder, "--procedures", str(HERE)))
        client = stack.enter_context(Client(address, timeout_s=60.0))
        echo_port, publisher_port = stack.enter_context(
            started(["-P", str(HERE / "remote_bare.py")], folder)
        )[1].split()
        echo = stack.enter_context(_connect(zmq.REQ, echo_port))

        echo_s, status_s = _round_trips(echo, client)
        with _running(client, work="compute"):
            busy_echo_s, busy_status_s = _round_trips(echo, client)
            crowd = measure_crowd(address, server.pid)
        with _running(client, work="publish", frames=FRAMES_IN_BURST, side=FRAME_SIDE):
            bare_per_s, ours_per_s = _frame_rates(echo, publisher_port, client)

    echo_median_s, status_median_s = statistics.median(echo_s), statistics.median(status_s)
    # The stricter of the two: a core that is kept awake can echo faster than an idle one.
    least_echo_s = min(echo_median_s, statistics.median(busy_echo_s))
    tail_s = float(np.percentile(busy_status_s, 99))
    return [
        Row(
            "`status` round trip, median",
            f"{status_median_s / echo_median_s:.2f} × ({1e6 * status_median_s:.0f} µs, "
            f"echo {1e6 * echo_median_s:.0f} µs)",
            "≤ 1.6 × a bare pyzmq JSON echo",
            status_median_s <= 1.6 * echo_median_s,
        ),
        Row(
            "`status` while a procedure computes, 99th percentile",
            f"{tail_s / least_echo_s:.1f} × ({1e6 * tail_s:.0f} µs)",
            "< 20 × the echo's median",
            tail_s < 20 * least_echo_s,
        ),
        Row(
            f"Frames of {FRAME_SIDE} × {FRAME_SIDE} to a subscriber",
            f"{ours_per_s / bare_per_s:.0%} ({ours_per_s:.0f} a second, bare {bare_per_s:.0f})",
            "≥ 80% of bare pyzmq",
            ours_per_s >= 0.8 * bare_per_s,
        ),
        Row(
            f"{CLIENTS} clients, {REQUESTS:,} requests during a run",
            f"{REQUESTS - crowd.answered} replies lost",
            "none",
            crowd.answered == REQUESTS,
        ),
        Row(
            "Memory over the second half of those",
            f"server {crowd.server_growth:.3f} ×, worker {crowd.worker_growth:.3f} ×",
            f"flat (≤ {MAX_GROWTH} ×)",
            max(crowd.server_growth, crowd.worker_growth) <= MAX_GROWTH,
        ),
    ]


def _round_trips(echo: zmq.Socket[bytes], client: Client) -> tuple[list[float], list[float]]:
    def bare() -> None:
        echo.send_json({"jsonrpc": "2.0", "id": 1, "method": "status"})
        echo.recv_json()

    echo_s: list[float] = []
    status_s: list[float] = []
    for _ in range(BLOCKS):
        echo_s += [timed(bare, 1)[0] for _ in range(CALLS_IN_BLOCK)]
        status_s += [timed(client.status, 1)[0] for _ in range(CALLS_IN_BLOCK)]
    return echo_s, status_s


def _frame_rates(echo: zmq.Socket[bytes], publisher_port: str, client: Client) -> tuple[float, float]:
    """Median frames a second, received as arrays: bare pyzmq's better way of sending, and ours."""

    def rate_per_s(begin: Callable[[], object], receive: Callable[[], tuple[float, Any]]) -> float:
        """From the first frame's sending to the last one's arrival."""
        begin()
        sent_s = []
        for _ in range(FRAMES_IN_BURST):
            time_s, counts = receive()
            sent_s.append(time_s)
            if counts.shape != (FRAME_SIDE, FRAME_SIDE):
                raise RuntimeError("a frame arrived in the wrong shape")
        return FRAMES_IN_BURST / (time.time() - sent_s[0])

    def begin_bare(copy: bool) -> None:
        echo.send_json({"frames": FRAMES_IN_BURST, "side": FRAME_SIDE, "copy": copy})
        echo.recv()

    def bare() -> tuple[float, Any]:
        header: Any = subscriber.recv_json()
        counts = np.frombuffer(subscriber.recv(copy=False).buffer, header["dtype"])
        return header["time_s"], counts.reshape(header["shape"])

    def ours() -> tuple[float, Any]:
        while (event := next(events)).kind != "frame":
            pass
        return event.time_s, event.data["counts"]

    rates: dict[bool | None, list[float]] = {True: [], False: [], None: []}
    with _connect(zmq.SUB, publisher_port) as subscriber, client.events() as events:
        subscriber.subscribe(b"")
        time.sleep(1.0)
        for _ in range(BURSTS):
            for copy in (True, False):
                rates[copy].append(rate_per_s(functools.partial(begin_bare, copy), bare))
            _wait_until(lambda: client.status()["prompt"] is not None)
            rates[None].append(rate_per_s(client.answer, ours))
    medians = {copy: statistics.median(each) for copy, each in rates.items()}
    return max(medians[True], medians[False]), medians[None]


@contextlib.contextmanager
def _running(client: Client, **parameters: Any) -> Iterator[None]:
    job = client.submit("remote-load", parameters)
    _wait_until(lambda: client.status()["progress"] is not None)
    yield
    # Refused, and so loud, if the run did not last through the measurement.
    client.abort(job)
    client.wait(job)


def _wait_until(is_done: Callable[[], bool]) -> None:
    deadline_s = time.monotonic() + 120.0
    while not is_done():
        if time.monotonic() > deadline_s:
            raise TimeoutError("the benchmark's procedure did not get going")
        time.sleep(0.002)


def _connect(kind: int, port: str) -> zmq.Socket[bytes]:
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(kind)
    socket.linger, socket.rcvtimeo = 0, 60_000
    socket.connect(f"tcp://127.0.0.1:{port}")
    return socket
