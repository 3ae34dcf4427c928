"""What each method does."""

import secrets
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from labctl.errors import InputError, LabctlError
from labctl.records.logbook import annotate, checked_tags
from labctl.remote import wire
from labctl.remote.errors import BusyError
from labctl.remote.server import requests
from labctl.remote.server.device_commands import DeviceCommands
from labctl.remote.server.emergency_stop import EmergencyStop
from labctl.remote.server.jobs import JobQueue
from labctl.remote.server.leases import Leases
from labctl.remote.server.reply_memory import reused_key_error
from labctl.remote.server.run_files import RunFiles
from labctl.remote.server.scheduler import Scheduler
from labctl.remote.server.setup import Setup
from labctl.remote.server.worker_process import OnAnswer, WorkerProcess
from labctl.version import __version__

#: Slow requests that may wait at once. More are refused, which bounds the memory they take.
MAX_BACKLOG = 200

_DONE = wire.Answer.of_result(None)


class Call(NamedTuple):
    who: str
    request_key: str | None
    frames: list[bytes]
    done: OnAnswer


class Service:
    def __init__(self, setup: Setup, call_soon: Callable[[Callable[[], None]], None]) -> None:
        self.server_id = secrets.token_hex(6)
        self._setup = setup
        self._call_soon = call_soon
        self._files = RunFiles(setup.runs_folder)
        self._leases = Leases()
        self._queue = JobQueue(setup.state_folder / "queue.json")
        self.worker = WorkerProcess(call_soon)
        self.scheduler = Scheduler(self._queue, self.worker, self._leases, self._files)
        self.stop = EmergencyStop(setup, self.worker, self.scheduler, self._leases)
        self._devices = DeviceCommands(setup.devices, self.worker, self.scheduler, self._leases)
        self._reader = ThreadPoolExecutor(1, "file reader")
        self._open_reads = 0

    def tick(self) -> None:
        self.stop.tick()
        self._devices.release_lapsed()

    def query(self, name: str, params: requests.Query, done: OnAnswer) -> None:
        if name == "status":
            done(wire.Answer.of_result(self._status()))
        elif name == "settings":
            done(wire.Answer.of_result(self._setup.shown_bench()))
        elif name == "queue":
            done(wire.Answer.of_result([job.shown() for job in self._queue.jobs]))
        elif isinstance(params, requests.JobQuery):
            done(wire.Answer.of_result(self._queue.find(params.job).shown()))
        elif name in ("runs", "files", "fetch"):
            self._read(lambda: getattr(self._files, name)(**dict(params)), done)
        else:
            self._require_room(self.worker.backlog)
            self.worker.call(name, dict(params), done)

    def command(self, name: str, params: requests.Command, call: Call) -> None:
        if isinstance(params, requests.DeviceCommand):
            if not name.endswith(".make_safe"):
                self._require_room(self.scheduler.open_commands)
            self._devices.command(name, params, call.frames, call.done)
        else:
            getattr(self, f"_{name}")(params, call)

    def close(self) -> None:
        self._reader.shutdown(cancel_futures=True)
        self.worker.close()

    def _submit(self, params: requests.Submit, call: Call) -> None:
        def checked(answer: wire.Answer) -> None:
            try:
                if not answer.is_error:
                    job = self.scheduler.add(**arguments, who=call.who, request_key=call.request_key)
                    answer = wire.Answer.of_result(job.shown())
            except LabctlError as error:
                answer = wire.Answer.of_error(error)
            call.done(answer)

        arguments = params.arguments()
        if (job := self._queue.with_key(call.request_key)) is not None:
            if any(getattr(job, name) != value for name, value in arguments.items()):
                raise reused_key_error()
            call.done(wire.Answer.of_result(job.shown()))
            return
        checked_tags(params.tags)
        self._require_whole_bench()
        self._require_room(self.worker.backlog)
        self.worker.call("check", {"procedure": params.procedure, "parameters": params.parameters}, checked)

    def _resume_run(self, params: requests.ResumeRun, call: Call) -> None:
        self._require_whole_bench()
        call.done(wire.Answer.of_result(self.scheduler.add_resumption(params.run, call.who).shown()))

    def _note(self, params: requests.AddNote, call: Call) -> None:
        run = self._files.path_of(params.run)
        self._read(lambda: annotate(run, call.who, params.text, params.tags, params.untags), call.done)

    def _cancel(self, params: requests.Cancel, call: Call) -> None:
        self.scheduler.cancel(params.job)
        call.done(_DONE)

    def _pause(self, params: requests.Command, call: Call) -> None:
        # The hold covers a run that ends before it can pause, and a restart.
        self.scheduler.hold(f"paused by {call.who}")
        self._steer("pause", call)

    def _resume(self, params: requests.Command, call: Call) -> None:
        self.scheduler.require_working()
        self._steer("resume", call)
        self.scheduler.release()

    def _abort(self, params: requests.Abort, call: Call) -> None:
        running = self.scheduler.running
        if running is None or params.job not in (None, running.id):
            which = "no job is" if params.job is None else f"job {params.job} is not"
            raise InputError(f"{which} running; `cancel` withdraws a waiting one")
        self._steer("abort", call)
        self.scheduler.note_abort(call.who)

    def _answer(self, params: requests.AnswerPrompt, call: Call) -> None:
        self.worker.call("answer", {**params.arguments(), "who": call.who}, call.done)

    def _emergency_stop(self, params: requests.Command, call: Call) -> None:
        self.stop.engage(call.who, call.done)

    def _reset(self, params: requests.Command, call: Call) -> None:
        self.stop.reset(call.done)

    def _claim(self, params: requests.Claim, call: Call) -> None:
        call.done(wire.Answer.of_result({"lease": self._devices.claim(params, call.who).token}))

    def _renew(self, params: requests.OnLease, call: Call) -> None:
        self._leases.renew(params.lease)
        call.done(_DONE)

    def _release(self, params: requests.OnLease, call: Call) -> None:
        self._devices.release(self._leases.renew(params.lease), call.done)

    def _steer(self, action: str, call: Call) -> None:
        self.worker.call("steer", {"action": action, "who": call.who}, call.done)

    def _status(self) -> dict[str, Any]:
        job, report = self.scheduler.running, self.worker.report
        state = (report.get("state") or "running") if job else "idle"
        if self._queue.stopped and not job:
            state = "stopped"
        elif report.get("prompt") is not None:
            state = "waiting"
        return {
            "state": state,
            "job": job and {"id": job.id, "procedure": job.procedure, "run": job.run},
            "progress": report.get("progress") if job else None,
            "contrast": report.get("contrast"),
            "prompt": report.get("prompt"),
            "queued": len(self._queue.waiting()),
            "held": self._queue.held,
            "stopped": self._queue.stopped,
            "claimed": self._leases.holders(),
            "bench": self._setup.bench["name"],
            "simulated": self._setup.is_simulated,
            "events_port": report.get("events_port"),
            "server_id": self.server_id,
            "protocol": wire.PROTOCOL_VERSION,
            "version": __version__,
        }

    def _read(self, read: Callable[[], Any], done: OnAnswer) -> None:
        """In another thread, since a disk may stall."""

        def finish(answer: wire.Answer) -> None:
            self._open_reads -= 1
            done(answer)

        def work() -> None:
            try:
                answer = wire.Answer.of_result(read())
            except Exception as error:
                answer = wire.Answer.of_error(error)
            self._call_soon(lambda: finish(answer))

        self._require_room(self._open_reads)
        self._open_reads += 1
        self._reader.submit(work)

    def _require_whole_bench(self) -> None:
        if not self._setup.is_whole:
            served = ", ".join(self._setup.devices)
            raise InputError(f"this server has only the {served}; submit to one that has the whole bench")

    def _require_room(self, backlog: int) -> None:
        if backlog >= MAX_BACKLOG:
            raise BusyError(f"{backlog} requests are waiting their turn; try again in a moment")
