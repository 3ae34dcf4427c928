"""The emergency stop, the reset after it, and what follows the worker's death."""

import contextlib
import logging
import math
import time
from typing import Any

from labctl.errors import UnsafeError
from labctl.remote import wire
from labctl.remote.server.leases import Leases
from labctl.remote.server.scheduler import Scheduler
from labctl.remote.server.setup import Setup
from labctl.remote.server.worker_process import WORKER_DIED, OnAnswer, WorkerProcess

#: A worker that has not even heard a stop by then is replaced by one that starts with every device safe.
HEARING_S = 3.0
#: So is one whose script or device command has not returned this long after the bench became safe,
ENDING_S = 5.0
#: and one that has not made the bench safe and free this long after the stop, for whatever reason.
LIMIT_S = 30.0
#: The devices get this long to open after that. A worker that is still starting is then ended for good.
OPENING_S = 60.0


class EmergencyStop:
    def __init__(self, setup: Setup, worker: WorkerProcess, scheduler: Scheduler, leases: Leases) -> None:
        self._setup = setup
        self._worker = worker
        self._scheduler = scheduler
        self._leases = leases
        #: For each open call about a stop: when the worker is ended if it has not answered, and why.
        self._deadlines: list[tuple[float, str]] = []
        self.is_starting = False
        #: A start may take any time, unless a stop waits for it.
        self._start_deadline_s = math.inf
        #: A worker that never got as far as opening the bench is not replaced, since the next would fail too.
        self._has_worked = False
        worker.on_death = self._replace_worker

    def start_worker(self, done: OnAnswer) -> None:
        def started(answer: wire.Answer) -> None:
            self.is_starting, self._has_worked = False, not answer.is_error
            done(answer)

        self.is_starting, self._has_worked, self._start_deadline_s = True, False, math.inf
        self._worker.start(self._setup, started)

    def engage(self, who: str, done: OnAnswer) -> None:
        def confirm(tries: int) -> None:
            """Opening the devices makes them safe. A worker that is being replaced costs one try."""

            def reopened(answer: wire.Answer) -> None:
                if answer is WORKER_DIED and tries > 1 and self._worker.is_alive:
                    confirm(tries - 1)
                else:
                    done(self._as_unsafe(answer))

            self._call_within(OPENING_S, who, "reopen", {}, reopened)

        def answered(answer: wire.Answer) -> None:
            is_unknown = answer is WORKER_DIED or answer.content() is False
            if is_unknown and self._worker.is_alive:
                confirm(tries=2)
            else:
                done(self._as_unsafe(answer) if answer.is_error else wire.Answer.of_result(None))

        # The worker first: saving the queue may wait for the disk.
        self.stop_worker(who, answered)
        self._leases.end_all()
        self._scheduler.stop(f"emergency stop by {who}")

    def stop_worker(self, who: str, done: OnAnswer = lambda answer: None) -> None:
        """Make the bench safe, and see that whatever was using it ends."""
        was_starting = self.is_starting
        is_stuck = f"stopped by {who}; the script did not end within {ENDING_S:g} s, so its process was ended"

        def settled(answer: wire.Answer) -> None:
            if answer.content() is False:
                self._end_worker(is_stuck)

        def stopped(answer: wire.Answer) -> None:
            if answer is not WORKER_DIED and not was_starting:
                self._call_within(
                    LIMIT_S, who, "settle", {"patience_s": ENDING_S, "reason": is_stuck}, settled
                )
            done(answer)

        self._call_within(LIMIT_S, who, "stop", {"who": who}, stopped)
        if was_starting:
            self._limit_start()
        else:
            self._call_within(HEARING_S, who, "ping", {}, lambda answer: None)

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
            self._worker.call("reset", {}, reopened)
        else:
            self.start_worker(reopened)

    def tick(self) -> None:
        if self._deadlines and time.monotonic() > min(self._deadlines)[0]:
            self._end_worker(min(self._deadlines)[1])
        elif self.is_starting and time.monotonic() > self._start_deadline_s:
            self._end_worker(f"the devices did not open within {OPENING_S:g} s")

    def _limit_start(self) -> None:
        self._start_deadline_s = min(self._start_deadline_s, time.monotonic() + OPENING_S)

    def _call_within(
        self, limit_s: float, who: str, method: str, params: dict[str, Any], done: OnAnswer
    ) -> None:
        reason = f"stopped by {who}; the worker did not respond within {limit_s:g} s, so it was ended"
        deadline = (time.monotonic() + limit_s, reason)

        def answered(answer: wire.Answer) -> None:
            with contextlib.suppress(ValueError):
                self._deadlines.remove(deadline)
            done(answer)

        self._deadlines.append(deadline)
        self._worker.call(method, params, answered)

    def _end_worker(self, reason: str) -> None:
        self._deadlines.clear()
        self._worker.kill(reason)

    def _replace_worker(self) -> None:
        """Its devices are as it left them until another has opened them."""
        cause = self._worker.killed_because or "it ended unexpectedly"

        def started(answer: wire.Answer) -> None:
            if answer.is_error:
                self._scheduler.stop(self._as_unsafe(answer).content()["message"])
            else:
                self._worker.log(f"The worker was replaced ({cause}), and the bench is safe.", "error")

        self._leases.end_all()
        if self._has_worked:
            logging.getLogger(__name__).error("Replacing the worker: %s", cause)
            self.start_worker(started)
            self._limit_start()

    def _as_unsafe(self, answer: wire.Answer) -> wire.Answer:
        if not answer.is_error:
            return answer
        cause = (answer is WORKER_DIED and self._worker.killed_because) or answer.content()["message"]
        return wire.Answer.of_error(
            UnsafeError(f"the safe state is NOT confirmed, so check the bench: {cause}")
        )
