"""Takes the server's calls, and gives each to the thread that should carry it out."""

import contextlib
import dataclasses
import functools
import logging
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from filelock import FileLock, Timeout

from labctl import system
from labctl.bench.backend import mirror_drive
from labctl.bench.settings import BenchSettings
from labctl.engine.running.ownership import own_bench
from labctl.errors import Aborted, DeviceError, InputError, LabctlError
from labctl.remote import wire
from labctl.remote.server import pipes
from labctl.remote.server.setup import Setup
from labctl.remote.worker.bench_holder import BenchHolder
from labctl.remote.worker.events import EventStream
from labctl.remote.worker.procedures import Procedures
from labctl.remote.worker.reporter import Reporter

#: How long the bench thread gets to finish its records once the bench is safe.
PARTING_S = 20.0


class Worker:
    def __init__(self, setup: Setup, sender: pipes.Sender, held: contextlib.ExitStack) -> None:
        self._setup = setup
        self._sender = sender
        self._settings = settings = BenchSettings.model_validate(setup.bench)
        try:
            # The worker of a server that was just killed may still be making the bench safe.
            held.enter_context(FileLock(setup.state_folder / "worker.lock", timeout=PARTING_S + 10.0))
        except Timeout:
            raise DeviceError("the last server's worker still holds the bench; end that process") from None
        held.enter_context(own_bench(settings, f"serving at {setup.address}", serving=True))

        port = setup.address.port and (setup.address.port + 1) % 65536
        rows, columns = settings.camera.shape
        self._events = EventStream(
            setup.address._replace(port=setup.events_port or port),
            setup.events_port is not None,
            setup.keys(),
            4 * rows * columns,
        )
        held.callback(self._events.close)
        self._reporter = Reporter(settings, self._events, self._report)
        self._procedures = Procedures(setup, settings)
        self._holder = BenchHolder(setup, settings, self._procedures, self._reporter)
        # One thread for all device traffic, since some camera libraries allow no other. It gives way,
        # or a request that wakes on its core would wait out a time slice of several milliseconds.
        self._bench_thread = ThreadPoolExecutor(1, "bench", system.lower_thread_priority)
        self._steering_thread = ThreadPoolExecutor(1, "steering")
        self._script_thread = ThreadPoolExecutor(1, "scripts")
        held.enter_context(
            system.on_console_close(lambda: self._holder.prepare_stop("the console's closing")())
        )
        self._report(events_port=self._events.port)

    def receive(self, message: dict[str, Any], frames: list[bytes]) -> None:
        """Never waits, so that a stop is always heard."""
        try:
            start, work = self._route(message["method"], message["params"], frames)
        except Exception as error:
            reply(self._sender, message["call"], wire.Answer.of_error(error))
        else:
            start(functools.partial(self._carry_out, message["call"], work))

    def leave(self) -> bool:
        """Make the bench safe and close it. Returns whether the safe state is confirmed."""
        try:
            self._holder.prepare_stop("the server's end")()
            with contextlib.suppress(TimeoutError):  # A script that only computes touches no device.
                self._bench_thread.submit(self._holder.close).result(PARTING_S)
        except DeviceError as error:
            logging.getLogger(__name__).error("The safe state is NOT confirmed. Check the bench: %s", error)
            return False
        return True

    def _route(
        self, method: str, params: dict[str, Any], frames: list[bytes]
    ) -> tuple[Callable[[Callable[[], None]], object], Callable[[], Any]]:
        holder = self._holder
        match method:
            case "stop":
                return self._overtake, holder.prepare_stop(**params)
            case "settle":
                return _apart, self._prepare_settle(**params)
            case "make_safe":
                return self._overtake, holder.prepare_make_safe(**params)
            case "start" | "reopen":
                return self._bench_thread.submit, holder.reopen
            case "reset":
                return self._bench_thread.submit, holder.reset
            case "run":
                return self._bench_thread.submit, holder.prepare_run(**params)
            case "device":
                return self._bench_thread.submit, holder.prepare_command(**wire.attach_arrays(params, frames))
            case "steer":
                return self._steering_thread.submit, holder.prepare_steering(**params)
            case "answer":
                return self._steering_thread.submit, lambda: holder.answer(**params)
            case "check":
                return self._script_thread.submit, lambda: self._procedures.check(**params)
            case "procedures":
                return self._script_thread.submit, self._procedures.describe
            case "mirror_drive":
                return self._script_thread.submit, lambda: self._mirror_drive(**params)
            case "events":
                return _at_once, lambda: self._events.since(**params)
            case "snapshot":
                return _at_once, lambda: self._reporter.snapshot(holder.state(), self._setup.devices)
            case "publish":
                return _at_once, lambda: self._reporter.announce(**params)
            case "ping":
                return _at_once, lambda: None
        raise NotImplementedError(method)

    def _mirror_drive(self, role: str) -> dict[str, Any] | None:
        if role not in self._setup.devices:
            raise InputError(f"this server has no {role}; it serves: {', '.join(self._setup.devices)}")
        if (drive := mirror_drive(getattr(self._settings, role))) is None:
            return None
        # The notes name this computer's files.
        return {name: value for name, value in dataclasses.asdict(drive).items() if name != "notes"}

    def _prepare_settle(self, patience_s: float, reason: str) -> Callable[[], bool]:
        """The work says whether all that was under way at a stop has ended in time."""
        control = self._holder.run_control
        bench_free = self._bench_thread.submit(lambda: None)
        scripts_free = self._script_thread.submit(lambda: None)

        def settle() -> bool:
            wait([bench_free, scripts_free], patience_s)
            # A run that is only writing its report has let go of the bench.
            if bench_free.done() or (control is not None and control.state == "finished"):
                return scripts_free.done()
            if control is not None:
                control.give_up(reason)
            return False

        return settle

    def _overtake(self, work: Callable[[], None]) -> None:
        """Run beside the bench thread, which starts nothing new until this is done."""
        thread = threading.Thread(target=work, name="safe state", daemon=True)
        thread.start()
        self._bench_thread.submit(thread.join)

    def _carry_out(self, number: int, work: Callable[[], Any]) -> None:
        try:
            answer = wire.Answer.of_result(work())
        except BaseException as error:
            if not isinstance(error, LabctlError | Aborted):
                logging.getLogger(__name__).exception("The worker met a fault, and carries on")
            answer = wire.Answer.of_error(error)
        reply(self._sender, number, answer)

    def _report(self, **changes: Any) -> None:
        self._sender.send({"report": changes})


def reply(sender: pipes.Sender, number: int, answer: wire.Answer) -> None:
    sender.send({"reply": number}, [answer.member, *answer.frames])


def _apart(work: Callable[[], None]) -> None:
    threading.Thread(target=work, daemon=True).start()


def _at_once(work: Callable[[], None]) -> None:
    work()
