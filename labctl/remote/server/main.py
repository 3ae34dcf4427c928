"""A server's life: starting, serving, and shutting down on a signal."""

import contextlib
import signal
import sys
from collections.abc import Callable
from types import FrameType

from filelock import FileLock, Timeout

from labctl import system
from labctl.errors import InputError, LabctlError, UnsafeError
from labctl.remote import wire
from labctl.remote.errors import error_of
from labctl.remote.server.dispatcher import Dispatcher
from labctl.remote.server.journal import ServerJournal
from labctl.remote.server.listener import Listener
from labctl.remote.server.service import Service
from labctl.remote.server.setup import Setup

_WHO = "the server's shutdown"


def serve(setup: Setup, say: Callable[[str], None]) -> None:
    """Returns after Ctrl-C or another signal, with the bench safe. For the main thread."""
    # The threads that read files and pipes must hand over quickly when a request arrives.
    sys.setswitchinterval(2e-4)
    with contextlib.ExitStack() as stack:
        listener = stack.enter_context(contextlib.closing(Listener(setup.address, setup.keys())))
        setup.state_folder.mkdir(parents=True, exist_ok=True)
        try:
            stack.enter_context(FileLock(setup.state_folder / "server.lock", timeout=0))
        except Timeout:
            raise InputError(
                f"another server already keeps the queue of this bench in {setup.runs_folder}; "
                "use that server, or choose another --runs"
            ) from None
        journal = stack.enter_context(contextlib.closing(ServerJournal(setup.state_folder / "journal.jsonl")))
        service = stack.enter_context(contextlib.closing(Service(setup, listener.call_soon)))
        stack.enter_context(system.staying_awake())
        shutdown = _Shutdown(service, listener, say)
        _start(service, listener)
        _take_up_queue(setup, service, say)
        say(
            f"Serving {setup.bench['name']} on {listener.address}, events on port "
            f"{service.worker.report['events_port']}, runs in {setup.runs_folder}"
        )
        listener.run(Dispatcher(service, journal, listener.reply).handle, shutdown.tick)
        if not service.worker.is_alive:
            raise UnsafeError(
                "no worker could open the devices, so the safe state is NOT confirmed; check the bench"
            )


def _start(service: Service, listener: Listener) -> None:
    """Requests wait meanwhile, so the first answer already means that the bench is there."""
    answers: list[wire.Answer] = []
    service.stop.start_worker(answers.append)
    listener.run_calls_until(lambda: bool(answers), service.stop.tick)
    if answers[0].is_error:
        with contextlib.suppress(LabctlError):
            service.worker.close()
        raise error_of(**answers[0].content())


def _take_up_queue(setup: Setup, service: Service, say: Callable[[str], None]) -> None:
    scheduler, queue = service.scheduler, service.scheduler.queue
    if not setup.continues_queue:
        # Someone may have their hands in the bench.
        scheduler.hold_if_waiting("the server restarted")
    if queue.stopped:
        say(f"The bench is stopped ({queue.stopped}). `labctl remote reset` lifts that.")
    if queue.held:
        say(f"The queue is held ({queue.held}). `labctl remote resume` starts it.")
    scheduler.start_next()


class _Shutdown:
    """Ctrl-C ends the run at its next step; a second, or any other signal, at once. Its job waits again."""

    def __init__(self, service: Service, listener: Listener, say: Callable[[str], None]) -> None:
        self._service = service
        self._listener = listener
        self._say = say
        for number in system.stop_signals():
            signal.signal(number, self._on_signal)
        for number in system.signals_named("SIGTSTP"):
            # Suspended, the server would hear no emergency stop and let no lease lapse.
            signal.signal(number, signal.SIG_IGN)

    def tick(self) -> None:
        self._service.tick()
        scheduler = self._service.scheduler
        if scheduler.is_closing and scheduler.running is None and not self._service.stop.is_starting:
            self._listener.is_running = False

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        self._listener.call_from_signal(lambda: self._begin(is_gentle=number == signal.SIGINT))

    def _begin(self, is_gentle: bool) -> None:
        scheduler = self._service.scheduler
        was_closing, scheduler.is_closing = scheduler.is_closing, True
        if is_gentle and not was_closing and scheduler.running is not None:
            self._service.worker.call("steer", {"action": "abort", "who": _WHO})
            self._say("Stopping at the next step; the job stays queued. Ctrl-C again stops at once.")
        else:
            self._service.stop.stop_worker(_WHO)
