"""A small process that ends a run which cannot hear its signals, and then makes the bench safe.

A call in C that keeps Python's interpreter lock stops every thread of the run's process. The signals that
arrive are still written to a socket, and the watchdog sees them lie there unread.
"""

import contextlib
import os
import select
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Collection, Iterator

_POLL_S = 0.25


@contextlib.contextmanager
def watching(
    signals: socket.socket, numbers: Collection[int], patience_s: float, bench: str
) -> Iterator[None]:
    """`bench` is the settings as JSON. For POSIX systems, where a child can share the socket."""
    words = map(str, [os.getpid(), signals.fileno(), patience_s, *map(int, numbers)])
    with subprocess.Popen(
        [sys.executable, "-P", __file__, *words],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        pass_fds=[signals.fileno()],
        start_new_session=True,
    ) as process:
        try:
            assert process.stdin is not None
            with contextlib.suppress(OSError), process.stdin:
                process.stdin.write(bench.encode())
            yield
        finally:
            process.kill()


def _becomes_deaf(parent: int, signals: socket.socket, numbers: set[int], patience_s: float) -> bool:
    unread_s = 0.0
    while os.getppid() == parent:
        if unread_s >= patience_s:
            return True
        unread = b""
        if select.select([signals], [], [], 0)[0]:
            with contextlib.suppress(OSError):
                unread = signals.recv(4096, socket.MSG_PEEK)
        # Counted in polls, so that a computer that was suspended does not seem to have waited.
        unread_s = unread_s + _POLL_S if numbers & set(unread) else 0.0
        time.sleep(_POLL_S)
    return False


def _make_safe(bench: str) -> str:
    from labctl.bench.assembly import open_bench
    from labctl.bench.settings import BenchSettings
    from labctl.engine.running.ownership import own_bench

    try:
        settings = BenchSettings.model_validate_json(bench)
        with own_bench(settings, "making it safe"), open_bench(settings):
            return "The bench is in its safe state."
    except Exception as error:
        return f"The safe state is NOT confirmed. Check at the bench: {error}"


def _main(parent: int, descriptor: int, patience_s: float, numbers: set[int]) -> None:
    # A shutdown signals every process, and this one has to outlast the run.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    bench = sys.stdin.buffer.read().decode()
    signals = socket.socket(fileno=descriptor)
    signals.setblocking(False)
    if sys.platform != "win32" and _becomes_deaf(parent, signals, numbers, patience_s):
        os.kill(parent, signal.SIGKILL)
        while os.getppid() == parent:
            time.sleep(0.01)
        message = f"labctl could not act on a stop for {patience_s:g} s, so its process was ended."
        print(f"aborted: {message} {_make_safe(bench)}", file=sys.stderr)


if __name__ == "__main__":
    _main(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]), set(map(int, sys.argv[4:])))
