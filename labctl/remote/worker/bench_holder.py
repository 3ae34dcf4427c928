"""Holds the bench: lends it to a run, or keeps it open for single commands, and stops it from any thread."""

import contextlib
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from labctl.bench.assembly import Bench, BenchState, open_bench
from labctl.bench.settings import BenchSettings
from labctl.engine.control import Control
from labctl.engine.runner import RunOutcome, resume_run, run_procedure
from labctl.errors import Aborted, DeviceError, InputError, RecordError, UnsafeError, describe_error
from labctl.remote.direct import call_device
from labctl.remote.errors import StoppedError
from labctl.remote.server.setup import DEVICES, Setup
from labctl.remote.worker.procedures import Procedures
from labctl.remote.worker.reporter import Reporter


class BenchHolder:
    """Each `prepare_...` is called in the order that requests arrive, and returns the bench thread's work."""

    def __init__(
        self, setup: Setup, settings: BenchSettings, procedures: Procedures, reporter: Reporter
    ) -> None:
        self._setup = setup
        self._settings = settings
        self._procedures = procedures
        self._reporter = reporter
        self._idle = contextlib.ExitStack()
        self._bench: Bench | None = None
        self._last_bench: Bench | None = None
        #: Whether the devices, while none is open, are known to be safe.
        self._is_left_safe = False
        #: The devices that failed the last time that the whole bench was made safe.
        self._unconfirmed: list[str] = []
        #: Of the run, and of the command under way, which may have to ask an operator.
        self.run_control: Control | None = None
        self._command: tuple[str, Control] = ("", Control())
        #: How often each device was sent to its safe state. No command from before may undo that.
        self._stops: Counter[str] = Counter()

    def state(self) -> BenchState | None:
        return None if self._last_bench is None else self._last_bench.state()

    def reopen(self) -> None:
        with contextlib.suppress(DeviceError):  # A lost connection is what reopening is for.
            self.close()
        self._command = ("", Control())
        self._open()

    def reset(self) -> None:
        """Only a person asks for this, so it lifts a stop at a device too."""
        self.reopen()
        (self._bench or self._open()).laser.lift_hold()

    def close(self) -> None:
        if self._bench is not None:
            self._bench, self._is_left_safe = None, False
            self._idle.close()
            self._is_left_safe = True

    def prepare_command(self, role: str, action: str, arguments: dict[str, Any]) -> Callable[[], Any]:
        stops = self._stops[role]

        def command() -> Any:
            self._command = (role, Control())
            try:
                bench = self._bench or self._open()
                if self._stops[role] != stops:
                    raise Aborted("the device was sent to its safe state")
                result = self._call(bench, role, action, arguments)
                if self._stops[role] != stops:
                    getattr(bench, role).make_safe()
                    raise Aborted("the device was sent to its safe state")
                return result
            except Aborted as error:
                raise StoppedError(f"{role}.{action} was cut short: {error}") from None
            except DeviceError:
                self._stops.update(DEVICES)
                raise

        return command

    def prepare_run(self, job: dict[str, Any], resumes: bool) -> Callable[[], dict[str, Any]]:
        self.run_control = control = Control()
        control.has_operator = True
        stops = self._stops.total()

        def take(bench: Bench) -> None:
            self._take(bench)
            if self._stops.total() != stops:
                bench.emergency_stop()

        def run() -> dict[str, Any]:
            failure: BaseException | None
            try:
                outcome = self._run(job, resumes, control, take)
                status, error, failure = outcome.status, outcome.error, outcome.failure
            except BaseException as caught:
                status = "aborted" if isinstance(caught, Aborted) else "failed"
                error, failure = str(caught) if status == "aborted" else describe_error(caught), caught
            self._bench = self.run_control = None
            self._reporter.report(state=None, progress=None, prompt=None)
            self._is_left_safe = not (isinstance(failure, DeviceError) or self._unconfirmed)
            is_fault = isinstance(failure, DeviceError | RecordError | OSError)
            return {"status": status, "error": error, "is_fault": is_fault, "unconfirmed": self._unconfirmed}

        return run

    def prepare_make_safe(self, roles: Sequence[str]) -> Callable[[], None]:
        """The work is for a thread of its own, since it must overtake the bench thread."""
        self._stops.update(roles)
        bench, (commanded_role, control) = self._bench, self._command

        def make_safe() -> None:
            if commanded_role in roles:
                control.abort("a client")
            for role in sorted(roles, key=DEVICES.index) if bench else ():
                getattr(bench, role).make_safe()

        return make_safe

    def prepare_stop(self, who: str) -> Callable[[], bool]:
        """Likewise. The work returns False if the devices must be opened before anyone can tell."""
        self._stops.update(DEVICES)
        control = self.run_control or self._command[1]

        def stop() -> bool:
            # First, so that the run's journal names who stopped it. A stalled disk must not delay the stop.
            naming = threading.Thread(target=control.abort, args=(who,), daemon=True)
            naming.start()
            naming.join(0.02)
            bench = self._bench
            if bench is None or control.state == "finished":
                return self._is_left_safe
            if failures := bench.emergency_stop():
                raise UnsafeError("; ".join(failures))
            return True

        return stop

    def prepare_steering(self, action: str, who: str) -> Callable[[], None]:
        control = self.run_control

        def steer() -> None:
            if control is not None:
                getattr(control, action)(who)
                self._report_on(control)

        return steer

    def answer(self, text: str, prompt: str | None, who: str) -> None:
        control = self.run_control or self._command[1]
        if control.prompt is None:
            raise InputError("nothing is waiting for an answer; `status` shows an open prompt")
        if prompt not in (None, control.prompt):
            raise InputError(f"that prompt has closed; the open one is: {control.prompt}")
        control.answer(text, who)

    def _call(self, bench: Bench, role: str, action: str, arguments: dict[str, Any]) -> Any:
        asked_s = bench.clock.now_s()
        result = call_device(bench, role, action, arguments)
        if action == "apply":
            self._reporter.announce(role, {"surface_m": getattr(bench, role).surface_m, "command_id": None})
        if action != "expose":
            return result
        # The driver may fill its buffer again while this is still being sent.
        counts = np.array(result.counts, order="C")
        counts.flags.writeable = False
        facts = {"exposure_s": result.exposure_s, "region": list(result.region), "counts": counts}
        self._reporter.announce("frame", {"name": None, "purpose": "", "power_w": None, **facts})
        return {**facts, "start_delay_s": result.started_s - asked_s}

    def _open(self) -> Bench:
        bench = self._idle.enter_context(open_bench(self._settings, ask=self._ask))
        self._take(bench)
        return bench

    def _take(self, bench: Bench) -> None:
        def listen(role: str, action: str, details: dict[str, Any]) -> None:
            if (role, action) == ("bench", "make_safe"):
                self._unconfirmed = details["failures"]
            self._reporter.on_device(role, action, details)

        bench.listener = listen
        self._unconfirmed = []
        self._bench = self._last_bench = bench
        self._is_left_safe = False

    def _ask(self, text: str) -> str:
        def announce() -> None:
            self._reporter.report(prompt=text)
            self._reporter.announce("prompt", {"text": text})

        try:
            return self._command[1].ask(text, announce)
        finally:
            self._reporter.report(prompt=None)

    def _report_on(self, control: Control) -> None:
        if control is self.run_control:
            state = "running" if control.state == "finished" else control.state
            self._reporter.report(state=state, prompt=control.prompt if state == "waiting" else None)

    def _run(
        self, job: dict[str, Any], resumes: bool, control: Control, take: Callable[[Bench], None]
    ) -> RunOutcome:
        def on_event(kind: str, data: dict[str, Any]) -> None:
            if kind in ("state", "prompt"):
                self._report_on(control)
            self._reporter.announce(kind, data)

        # A run opens the bench afresh, as `labctl run` does, so that both give the same numbers.
        with contextlib.suppress(DeviceError):
            self.close()
        self._reporter.report(state=None, progress=None, prompt=None)
        folder = self._setup.runs_folder / job["run"]
        common: dict[str, Any] = {
            "control": control,
            "on_event": on_event,
            "on_bench": take,
            "is_owned": True,
            "who": job["who"],
        }
        if resumes:
            self._procedures.require_own_script(folder)
            return resume_run(folder, settings=self._settings, **common)
        script, parameters = self._procedures.resolve(job["procedure"], job["parameters"])
        common |= {key: job[key] for key in ("seed", "tags", "note")}
        return run_procedure(script, self._settings, parameters=parameters, out=folder, **common)
