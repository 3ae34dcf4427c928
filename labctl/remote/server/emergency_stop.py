"""The emergency stop, the reset after it, and what follows the worker's death."""

import logging
import time

from labctl.errors import UnsafeError
from labctl.remote import wire
from labctl.remote.server.leases import Leases
from labctl.remote.server.scheduler import Scheduler
from labctl.remote.server.setup import Setup
from labctl.remote.server.worker_process import WORKER_DIED, OnAnswer, WorkerProcess

#: A worker that has not even heard a stop by then is replaced by one that starts with every device safe.
HEARING_S = 3.0


class EmergencyStop:
    def __init__(self, setup: Setup, worker: WorkerProcess, scheduler: Scheduler, leases: Leases) -> None:
        self._setup = setup
        self._worker = worker
        self._scheduler = scheduler
        self._leases = leases
        self._must_hear_by_s: float | None = None
        self.is_starting = False
        #: A worker that never got as far as opening the bench is not replaced, since the next would fail too.
        self._has_worked = False
        worker.on_death = self._replace_worker

    def start_worker(self, done: OnAnswer) -> None:
        def started(answer: wire.Answer) -> None:
            self.is_starting, self._has_worked = False, not answer.is_error
            done(answer)

        self.is_starting, self._has_worked = True, False
        self._worker.start(self._setup, started)

    def engage(self, who: str, done: OnAnswer) -> None:
        def answered(answer: wire.Answer) -> None:
            is_unknown = answer is WORKER_DIED or answer.content() is False
            if is_unknown and self._worker.is_alive:
                self._worker.call("reopen", {}, lambda answer: done(_as_unsafe(answer)))
            else:
                done(_as_unsafe(answer) if answer.is_error else wire.Answer.of_result(None))

        # The worker first: saving the queue may wait for the disk.
        self.stop_worker(who, answered)
        self._leases.end_all()
        self._scheduler.stop(f"emergency stop by {who}")

    def stop_worker(self, who: str, done: OnAnswer = lambda answer: None) -> None:
        def heard(answer: wire.Answer) -> None:
            self._must_hear_by_s = None

        self._worker.call("stop", {"who": who}, done)
        if not self.is_starting:
            self._must_hear_by_s = self._must_hear_by_s or time.monotonic() + HEARING_S
            self._worker.call("ping", {}, heard)

    def reset(self, done: OnAnswer) -> None:
        self._scheduler.require_no_run()
        self._leases.require_free(self._leases.holders())
        stops = self._scheduler.stops

        def reopened(answer: wire.Answer) -> None:
            self._scheduler.open_commands -= 1
            self._has_worked |= not answer.is_error
            # A stop that came meanwhile stands.
            if not answer.is_error and self._scheduler.stops == stops:
                self._scheduler.clear_stop()
            done(answer)
            self._scheduler.start_next()

        self._scheduler.open_commands += 1
        if self._worker.is_alive:
            self._worker.call("reopen", {}, reopened)
        else:
            self.start_worker(reopened)

    def tick(self) -> None:
        if self._must_hear_by_s is not None and time.monotonic() > self._must_hear_by_s:
            self._must_hear_by_s = None
            logging.getLogger(__name__).error("The worker does not respond to a stop, and is ended")
            self._worker.kill()

    def _replace_worker(self) -> None:
        """Its devices are as it left them until another has opened them."""

        def started(answer: wire.Answer) -> None:
            if answer.is_error:
                self._scheduler.stop(_as_unsafe(answer).content()["message"])
            else:
                self._worker.log("The worker ended unexpectedly. A new one has made the bench safe.", "error")

        self._leases.end_all()
        if self._has_worked:
            logging.getLogger(__name__).error("The worker ended unexpectedly; starting another")
            self.start_worker(started)


def _as_unsafe(answer: wire.Answer) -> wire.Answer:
    if not answer.is_error:
        return answer
    message = answer.content()["message"]
    return wire.Answer.of_error(
        UnsafeError(f"the safe state is NOT confirmed, so check the bench: {message}")
    )
