"""Started by the server, with pipes to it for standard input and output."""

import contextlib
import os
import signal
import sys
from typing import IO

from labctl import system
from labctl.errors import LabctlError
from labctl.remote import wire
from labctl.remote.server import pipes
from labctl.remote.server.setup import Setup


def take_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """Move the pipes out of reach of a script's `print` and `input`, and of programs that it starts."""
    ends = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    return ends


def _end(number: int, frame: object) -> None:
    signal.signal(number, signal.SIG_IGN)
    raise SystemExit


def main() -> bool:
    """Returns whether the bench is known to be safe."""
    # Windows sends it to the server too, which decides what becomes of the run.
    breaks = system.signals_named("SIGBREAK")
    for number in breaks:
        signal.signal(number, signal.SIG_IGN)
    stops = [number for number in system.stop_signals() if number not in breaks]
    inbound, outbound = take_pipes()
    from labctl.remote.worker.worker import Worker, reply

    messages = pipes.read_messages(inbound)
    with contextlib.ExitStack() as held:
        sender = held.enter_context(contextlib.closing(pipes.Sender(outbound)))
        if (first := next(messages, None)) is None:
            return True
        try:
            worker = Worker(Setup.model_validate(first[0]["params"]), sender, held)
        except (LabctlError, OSError) as error:
            reply(sender, first[0]["call"], wire.Answer.of_error(error))
            return True
        try:
            for number in stops:
                signal.signal(number, _end)
            worker.receive(*first)
            # This ends when the server does, even by kill -9: nobody could stop the bench any more.
            for message, frames in messages:
                worker.receive(message, frames)
        except SystemExit:
            pass
        finally:
            for number in stops:
                signal.signal(number, signal.SIG_IGN)
            is_safe = worker.leave()
        return is_safe


if __name__ == "__main__":
    status = 0 if main() else 1
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    # A script that is still computing must not keep the process alive.
    os._exit(status)
