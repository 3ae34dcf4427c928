"""Decides when a job runs: one at a time, and never while something is wrong or a client holds a device."""

import logging
from datetime import datetime
from typing import Any

from labctl.errors import InputError, RecordError
from labctl.remote import wire
from labctl.remote.errors import BusyError, StoppedError
from labctl.remote.server.jobs import Job, JobQueue
from labctl.remote.server.leases import Leases
from labctl.remote.server.run_files import RunFiles
from labctl.remote.server.worker_process import WORKER_DIED, WorkerProcess


class Scheduler:
    def __init__(self, queue: JobQueue, worker: WorkerProcess, leases: Leases, files: RunFiles) -> None:
        self.queue = queue
        self._worker = worker
        self._leases = leases
        self._files = files
        self.running: Job | None = None
        self.is_closing = False
        #: Device commands under way. A run starts only after them.
        self.open_commands = 0
        self.stops = 0
        self._is_abort_wanted = False

    def require_working(self) -> None:
        if self.queue.stopped is not None:
            raise StoppedError(f"{self.queue.stopped}; check the bench, then `labctl remote reset`")
        if self.is_closing:
            raise StoppedError("the server is shutting down; start it again")

    def require_no_run(self) -> None:
        if (job := self.running) is not None:
            cure = (
                "it is ending, so try again in a few seconds" if self.queue.stopped else "wait, or abort it"
            )
            raise BusyError(f"job {job.id} ({job.procedure}, by {job.who}) holds the bench; {cure}")

    def add(self, **fields: Any) -> Job:
        job = self.queue.add(**fields)
        self._announce(job)
        self.start_next()
        return job

    def add_resumption(self, run: str, who: str) -> Job:
        described = self._files.describe(run)
        if described["status"] == "completed":
            raise InputError(f"the run {run} is complete; submit a new one")
        for job in self.queue.jobs:
            if job.run == run and not job.has_ended:
                raise InputError(f"job {job.id} already goes on with the run {run}")
        return self.add(procedure=described["procedure"] or "", run=run, resumes=True, who=who)

    def cancel(self, number: int) -> None:
        job = self.queue.find(number)
        if job.state != "waiting":
            raise InputError(f"job {number} is {job.state}; only a waiting job can be cancelled")
        self.queue.change(job, "cancelled", job.run)
        self._announce(job)

    def hold(self, reason: str) -> None:
        self.queue.held = reason
        self._worker.log(f"The queue is held: {reason}", "warning")
        self.save()

    def hold_if_waiting(self, reason: str) -> None:
        """With nothing waiting there is no need: whoever submits next is there to see it start."""
        if self.queue.held is None and self.queue.waiting():
            self.hold(reason)

    def release(self) -> None:
        self.queue.held = None
        self.save()
        self.start_next()

    def note_abort(self, who: str) -> None:
        self._is_abort_wanted = True
        # The pause of a run ends with that run.
        self.queue.held = None
        self.hold_if_waiting(f"{who} aborted a run")
        self.save()

    def stop(self, reason: str) -> None:
        self.queue.stopped = reason
        self.stops += 1
        self._is_abort_wanted = True
        self._worker.log(f"Stopped: {reason}", "error")
        self.save()

    def clear_stop(self) -> None:
        if self.queue.stopped is not None:
            self.hold_if_waiting("the bench was stopped")
        self.queue.stopped = None
        self.save()

    def save(self) -> None:
        """For changes that must take effect even on a full disk."""
        try:
            self.queue.save()
        except RecordError as error:
            self.queue.held = str(error)
            logging.getLogger(__name__).error("%s", error)

    def start_next(self) -> None:
        is_blocked = self.queue.held or self.queue.stopped or self.is_closing or not self._worker.is_alive
        if is_blocked or self.running or self._leases or self.open_commands:
            return
        job = next(iter(self.queue.waiting()), None)
        if job is None:
            return
        resumes = job.resumes or (job.run is not None and self._files.is_run(job.run))
        run = job.run if resumes else f"{datetime.now():%Y%m%d-%H%M%S}-{job.procedure}-{job.id}"
        try:
            self.queue.change(job, "running", run)
        except RecordError as error:
            self.hold(str(error))
            return
        self.running, self._is_abort_wanted = job, False
        self._announce(job)
        self._worker.call("run", {"job": job.shown(), "resumes": resumes}, self._finish)

    def _finish(self, answer: wire.Answer) -> None:
        job, self.running = self.running, None
        assert job is not None
        outcome = answer.content()
        if answer is WORKER_DIED and self._worker.killed_because is not None:
            outcome = {"status": "aborted", "error": self._worker.killed_because, "is_fault": False}
        elif answer.is_error:
            outcome = {"status": "failed", "error": outcome["message"], "is_fault": True}
        if self.is_closing and outcome["status"] != "completed" and not self._is_abort_wanted:
            job.state = "waiting"
        else:
            job.state, job.error = outcome["status"], outcome["error"]
        if job.run is not None and not self._files.is_run(job.run):
            job.run = None
        self.save()
        self._announce(job)
        if failures := outcome.get("unconfirmed"):
            self.stop(f"the safe state is NOT confirmed after job {job.id} ({'; '.join(failures)})")
        is_unbidden_abort = job.state == "aborted" and not self._is_abort_wanted
        if job.has_ended and (outcome["is_fault"] or is_unbidden_abort):
            self.hold_if_waiting(f"job {job.id} met a fault that the next could meet too: {job.error}")
        self.start_next()

    def _announce(self, job: Job) -> None:
        self._worker.publish("job", **job.shown())
