"""One attempt at a run, new or resumed: from opening the bench to the report."""

import contextlib
import math
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from labctl.bench.assembly import Bench, open_bench
from labctl.cores import sharing_cores
from labctl.engine.bookkeeping.provenance import Plan
from labctl.engine.bookkeeping.recorder import OnEvent, Recorder, emit
from labctl.engine.control import Control
from labctl.engine.resuming.history import History
from labctl.engine.resuming.restoring import describe_hold, wait_out_hold
from labctl.engine.running.ending import gather_summary, keep_returned, score_against_truth
from labctl.engine.running.outcome import RunOutcome, Status, is_fault
from labctl.engine.running.signals import Interrupts
from labctl.engine.scripting.lab import Lab
from labctl.engine.scripting.replay import Sequencer
from labctl.errors import Aborted, RecordError, UnsafeError
from labctl.files.faults import describe_fault
from labctl.records.atomic import plain
from labctl.records.folder import FORMAT_VERSION, RunFolder
from labctl.records.journal import Journal
from labctl.report.writing import try_report
from labctl.version import __version__

#: From this many actuators across, the matrices are large enough for BLAS to use the cores well.
_LARGE_MIRROR = 48


@dataclass
class Attempt:
    plan: Plan
    description: dict[str, Any]
    history: History
    #: Called once the bench is open, so that a loose cable leaves no empty run behind.
    open_records: Callable[[], tuple[RunFolder, Journal]]
    control: Control
    on_event: OnEvent | None
    who: str
    on_bench: Callable[[Bench], None] | None
    #: Further fields for the journal's first entry, and warnings about this resume.
    opening: dict[str, Any] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)

    def run(self, bench: Bench | None, report: bool, handle_signals: bool) -> RunOutcome:
        """Raises only if the run could not begin."""
        sequencer: Sequencer | None = None
        failure: BaseException | None = None
        score: dict[str, Any] = {}
        interrupts = Interrupts(self.control, self.plan.settings)
        with interrupts.watching(handle_signals), contextlib.ExitStack() as records:
            records.callback(self.control.finish)
            try:
                with interrupts.guarding(self._open(bench)) as opened:
                    if self.on_bench is not None:
                        self.on_bench(opened)
                    self.control.raise_if_aborted()
                    interrupts.sequencer = sequencer = self._attach(opened, records)
                    self._run_procedure(sequencer)
            except BaseException as error:
                if sequencer is None:
                    raise
                failure = error
            assert sequencer is not None
            self.control.finish()
            if failure is None:
                try:
                    score = score_against_truth(sequencer.recorder, sequencer.entries)
                except Exception as error:
                    failure = error
            return self._conclude(sequencer, failure, score, report)

    @contextlib.contextmanager
    def _open(self, bench: Bench | None) -> Iterator[Bench]:
        if bench is None:
            # From a whole second, so that one seed's times round alike, and its results repeat exactly.
            start_s = float(math.ceil(self.history.last_time_s or time.time()))
            seed, attempt = self.plan.seed, self.history.attempt
            with open_bench(
                self.plan.settings, seed=seed, attempt=attempt, start_s=start_s, ask=self._ask
            ) as opened:
                yield opened
            return
        listener = bench.listener
        try:
            yield bench
            bench.wind_down()
        finally:
            failures = bench.make_safe()
            bench.listener = listener
            if failures:
                raise UnsafeError(
                    f"The safe state is NOT confirmed. Check at the bench: {'; '.join(failures)}"
                )

    def _ask(self, text: str) -> str:
        return self.control.ask(text, lambda: emit(self.on_event, "prompt", text=text))

    def _attach(self, bench: Bench, records: contextlib.ExitStack) -> Sequencer:
        folder, journal = self.open_records()
        records.callback(journal.close)
        recorder = Recorder(
            folder=folder,
            journal=journal,
            bench=bench,
            control=self.control,
            on_event=self.on_event,
            run_id=self.description["run_id"],
        )
        records.callback(recorder.flusher.close)
        attempt = self.history.attempt
        recorder.write(
            "resumed" if attempt else "started",
            who=self.who,
            attempt=attempt,
            labctl=__version__,
            devices={role: bench.guard(role).describe() for role in bench.settings.device_sections},
            **self.opening,
        )
        others = bench.listener

        def listen(role: str, action: str, details: dict[str, Any]) -> None:
            recorder.on_device(role, action, details)
            if others is not None:
                others(role, action, details)

        bench.listener = listen
        self.control.observer = recorder.on_control
        sequencer = Sequencer(recorder, self.history)
        self.control.write_ending = lambda reason: self._conclude(
            sequencer, Aborted(reason), {}, report=False
        )
        return sequencer

    def _run_procedure(self, sequencer: Sequencer) -> None:
        plan, attempt = self.plan, self.history.attempt
        sequencer.recorder.emit(
            "started",
            folder=str(sequencer.recorder.folder.path),
            procedure=plan.script.name,
            bench=plan.settings.name,
            seed=plan.seed,
            attempt=attempt,
        )
        fingerprint = self.description["bench_fingerprint"]
        lab = Lab(sequencer, seed=plan.seed, attempt=attempt, bench_fingerprint=fingerprint)
        for text in (*self.cautions, *sequencer.recorder.bench.warnings):
            sequencer.caution(text)
        for name in plan.script.near_misses(plan.settings):
            lab.warn(f"The bench file's procedures.{name} was not used. Did you mean {plan.script.name}?")
        bench = sequencer.recorder.bench
        # Resuming the run that a person stopped is a person's word.
        if self.history.has_failed and describe_hold(bench) in self.history.cautions:
            bench.clear_stop()
        wait_out_hold(sequencer.recorder, sequencer.caution)
        # The last user may have left any band. A resume restores the one that it stopped in.
        if (tunable := bench.filter) and self.history.checkpoint is None:
            tunable.return_to(plan.settings.band)
        arguments = plan.script.signature.arguments(plan.parameters)
        is_large = plan.settings.mirror.actuators_across >= _LARGE_MIRROR
        try:
            with contextlib.nullcontext() if is_large else sharing_cores():
                sequencer.run_procedure(lambda: keep_returned(lab, plan.script.function(lab, **arguments)))
            bench.laser.look_for_stop()
        finally:
            if bench.hold.reason:
                sequencer.caution(describe_hold(bench))

    def _conclude(
        self, sequencer: Sequencer, failure: BaseException | None, score: dict[str, Any], report: bool
    ) -> RunOutcome:
        recorder = sequencer.recorder
        summary = self._summary(sequencer, failure, score)
        try:
            # The journal first: a summary never says `completed` of a run whose records are not whole.
            recorder.write(
                "finished",
                status=summary["status"],
                error=summary["error"],
                rewind_to=sequencer.rewind_point(failure) if failure else None,
                traceback=traceback.format_exception(failure) if is_fault(failure) else None,
            )
            recorder.folder.write_summary(summary)
        except RecordError as error:
            failure = failure or error
            summary = self._summary(sequencer, failure, score)
            with contextlib.suppress(RecordError):
                recorder.folder.write_summary(summary)
        if report:
            try_report(recorder.folder, summary)
        outcome = RunOutcome(recorder.folder.path, summary["status"], summary, summary["error"], failure)
        recorder.emit(
            "finished",
            folder=str(outcome.folder),
            status=outcome.status,
            error=outcome.error,
            summary=summary,
        )
        return outcome

    def _summary(
        self, sequencer: Sequencer, failure: BaseException | None, score: dict[str, Any]
    ) -> dict[str, Any]:
        status: Status = "completed"
        message = None
        if isinstance(failure, Aborted | KeyboardInterrupt):
            status, message = "aborted", str(failure) or "interrupted"
            if self.control.aborted_by is not None and " by " not in message:
                message += f" by {self.control.aborted_by}"
        elif failure is not None:
            status = "failed"
            message = describe_fault(failure, self.plan.script.path) if is_fault(failure) else str(failure)
        summary: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "status": status,
            "error": message,
            "procedure": self.plan.script.name,
            "bench": self.plan.settings.name,
            "seed": self.plan.seed,
            **plain(gather_summary(sequencer.entries, score)),
            "run": {
                "frames": sequencer.recorder.frame_count,
                "duration_s": round(sequencer.elapsed_s, 3),
                "computing_s": round(sequencer.computing_s, 3),
                "resumes": self.history.attempt,
            },
        }
        summary["warnings"] += sequencer.cautions + sequencer.frames.warnings()
        return summary
