"""Runs steps and device calls: from the journal while it has them, and then on the bench."""

import contextlib
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from labctl import errors
from labctl.engine.bookkeeping.recorder import Recorder
from labctl.engine.resuming.history import Cue, History
from labctl.engine.resuming.restoring import heeding_hold, restore, wait_out_hold
from labctl.engine.running.frames import FrameTaker
from labctl.errors import Aborted, LabctlError, MeasurementError, RecordError
from labctl.records import codec
from labctl.records.journal import Entry

_BEFORE_ANY_STEP = -1
#: An attribute given to each exception: the last checkpoint before it was raised.
_CHECKPOINT_MARK = "_labctl_checkpoint"


class Sequencer:
    def __init__(self, recorder: Recorder, history: History) -> None:
        self.recorder = recorder
        self.frames = FrameTaker(recorder, history)
        #: The steps and notes that stand: those of earlier attempts, then this one's.
        self.entries = list(history.entries)
        self.cautions = list(history.cautions)
        self.resume_check: Callable[[], None] | None = None
        self._in_script_since_s: float | None = None
        self._cues = deque(history.cues)
        self._to_restore = checkpoint = history.checkpoint
        self._checkpoint = checkpoint["n"] if checkpoint else _BEFORE_ANY_STEP
        self._origin_s = time.perf_counter() - (checkpoint["elapsed_s"] if checkpoint else 0.0)
        #: Spent in the script's own code, away from the devices. On a real bench that is dead time.
        self.computing_s: float = checkpoint.get("computing_s", 0.0) if checkpoint else 0.0
        self._bench_origin_s = recorder.bench.clock.now_s() - history.bench_time_s
        self._checkpoint_before_frame = checkpoint["before_frame"] if checkpoint else None
        self._open_steps: list[str] = []
        #: Device calls since a step last began or ended. A resume needs them only if another step follows.
        self._calls: list[tuple[str, Any]] = []
        self._call_error: LabctlError | None = None
        self._last_replayed = _BEFORE_ANY_STEP
        self._is_checking = False
        self._fatal: BaseException | None = None

    @property
    def is_in_script(self) -> bool:
        """True in the script's own code, where an exception cannot cut a record or a command in two."""
        return self._in_script_since_s is not None

    @is_in_script.setter
    def is_in_script(self, is_in: bool) -> None:
        since_s, now_s = self._in_script_since_s, time.perf_counter()
        self._in_script_since_s = now_s if is_in else None
        self.computing_s += 0.0 if since_s is None else now_s - since_s

    @property
    def is_replaying(self) -> bool:
        return bool(self._cues)

    @property
    def is_in_step(self) -> bool:
        return bool(self._open_steps)

    @property
    def elapsed_s(self) -> float:
        return round(time.perf_counter() - self._origin_s, 6)

    @property
    def bench_time_s(self) -> float:
        return round(self.recorder.bench.clock.now_s() - self._bench_origin_s, 3)

    def run_procedure(self, body: Callable[[], object]) -> None:
        self._run_script(body)
        self._raise_if_broken()
        if self._cues:
            raise self._diverged("ends")

    def run_step(self, name: str, body: Callable[[], Any], hint: Any) -> Any:
        if self._is_checking:
            self.recorder.control.between_steps()
            return body()
        with self._engine():
            if self._cues:
                cue = self._take_cue(name, "finished", "entered")
                if cue.kind == "finished":
                    self._last_replayed = cue.entry["n"]
                    return self._decode(cue.entry["result"], cue, hint)
                started = cue.entry["n"]
            else:
                self.recorder.control.between_steps()
                self._go_live()
                started = self._start_step(name)
            self._open_steps.append(name)
            try:
                value = self._run_script(body)
            finally:
                self._open_steps.pop()
            return self._finish_step(name, started, value, hint)

    def call(self, name: str, action: Callable[[], Any], hint: Any = Any, *, may_pause: bool = False) -> Any:
        """A device call, which a resume answers from the journal if a step finished after it."""
        with self._engine():
            if self._cues:
                return self._stored_call(self._take_cue(name, "call"), hint)
            if may_pause and not self.is_in_step:
                self.recorder.control.between_steps()
            self._go_live()
            try:
                value = heeding_hold(self.recorder.bench, name, action, self._wait_out_hold)
                self.recorder.check()
            except LabctlError as error:
                self._calls.append((name, error))
                self._call_error = error
                raise
            self._calls.append((name, value))
            return value

    def note(self, kind: str, **fields: Any) -> bool:
        """Add to the summary, unless an earlier attempt already did. Says whether it was new."""
        if self._cues:
            return False
        with self._engine():
            self.entries.append(self.recorder.write(kind, **fields))
        return True

    def caution(self, text: str) -> None:
        """A warning about a resume, which no later resume drops."""
        if text not in self.cautions:
            self.cautions.append(text)
            self.recorder.write("caution", text=text)
            self.recorder.emit("log", level="warning", text=text)

    def note_frame(self) -> None:
        if not self._is_checking:
            self._checkpoint_before_frame = self._checkpoint

    def stop(self, reason: Aborted) -> Aborted:
        """Refuse every later step and call, even if the script swallows `reason`."""
        self._fatal = self._fatal or reason
        return reason

    def rewind_point(self, error: BaseException) -> int | None:
        """The checkpoint from which a resume can get past `error`.

        Steps that cleaned up after it must not stand, or their replay would raise it again. Nor may the
        last frames, if they were judged unusable.
        """
        points = [getattr(error, _CHECKPOINT_MARK, self._checkpoint)]
        # A stop or a device's fault while the script handles an earlier error is news, not a consequence.
        if error is not self._fatal and error is not self._call_error:
            cause = error.__context__
            while cause is not None:
                points.append(getattr(cause, _CHECKPOINT_MARK, self._checkpoint))
                cause = cause.__context__
        is_verdict = isinstance(error, MeasurementError) and error is not self._fatal
        if is_verdict and self._checkpoint_before_frame is not None:
            points.append(self._checkpoint_before_frame)
        return min(points) if min(points) < self._checkpoint else None

    def _run_script(self, body: Callable[[], Any]) -> Any:
        try:
            self.is_in_script = True
            return body()
        finally:
            self.is_in_script = False

    @contextlib.contextmanager
    def _engine(self) -> Iterator[None]:
        was_in_script, self.is_in_script = self.is_in_script, False
        try:
            self._raise_if_broken()
            yield
        except BaseException as error:
            vars(error).setdefault(_CHECKPOINT_MARK, self._checkpoint)
            if isinstance(error, Aborted | KeyboardInterrupt):
                self._fatal = self._fatal or error
            raise
        finally:
            self.is_in_script = was_in_script

    def _raise_if_broken(self) -> None:
        """A script may catch anything, but cannot go on after a stop, a lost record or a failed resume."""
        if self._fatal is not None:
            raise self._fatal
        if self.recorder.was_overtaken or self.recorder.bench.clock.is_interrupted:
            raise Aborted("emergency stop")
        self.recorder.check()

    @contextlib.contextmanager
    def _essential(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self._fatal = error
            raise

    def _wait_out_hold(self) -> None:
        with self._essential():
            wait_out_hold(self.recorder, self.caution)

    def _go_live(self) -> None:
        """Once, after a replay: put the devices back, and test that the old state still holds."""
        checkpoint, self._to_restore = self._to_restore, None
        if checkpoint is None:
            return
        with self._essential():
            self._wait_out_hold()
            state = self.recorder.rebuild_state(checkpoint["state"])
            restore(self.recorder.bench, state, self.caution)
            self.recorder.write("restored", checkpoint=checkpoint["n"])
            if self.resume_check is not None:
                self._is_checking = True
                self._run_script(self.resume_check)
                self._is_checking = False
                self._calls.clear()
                restore(self.recorder.bench, state, self.caution)
                self.recorder.write("checked")

    def _start_step(self, name: str) -> int:
        arrays: codec.Arrays = {}
        calls = [_describe_call(called, value, arrays) for called, value in self._calls]
        with self._essential():
            entry = self.recorder.write(
                "step_started",
                name=name,
                path="/".join([*self._open_steps, name]),
                elapsed_s=self.elapsed_s,
                **({"calls": calls} if calls else {}),
                **self._store_arrays(arrays),
            )
        self._calls.clear()
        self.entries.append(entry)
        self.recorder.emit("step", name=name, path=entry["path"])
        return int(entry["n"])

    def _finish_step(self, name: str, started: int, value: Any, hint: Any) -> Any:
        if self._cues:
            raise self._diverged(f"ends the step {name}")
        self._go_live()
        arrays: codec.Arrays = {}
        with self._essential():
            try:
                tree = codec.encode(value, arrays)
                # The caller gets what a resume would give it, so a bad annotation shows at once.
                value = codec.decode(tree, arrays, hint)
            except RecordError as error:
                raise RecordError(f"the result of the step {name}: {error}") from error
            state = self.recorder.describe_state()
            self._raise_if_broken()
            entry = self.recorder.write(
                "step_finished",
                name=name,
                started=started,
                elapsed_s=self.elapsed_s,
                computing_s=round(self.computing_s, 3),
                result=tree,
                **self._store_arrays(arrays),
                state=state,
                before_frame=self._checkpoint_before_frame,
            )
        self._calls.clear()
        self.entries.append(entry)
        self._checkpoint = entry["n"]
        return value

    def _store_arrays(self, arrays: codec.Arrays) -> Entry:
        if not arrays:
            return {}
        name = f"steps/{self.recorder.journal.count:06d}.npz"
        codec.write_tree(self.recorder.folder.path / name, None, arrays, self.recorder.flusher.write)
        return {"arrays": name}

    def _decode(self, tree: Any, cue: Cue, hint: Any) -> Any:
        with self._essential():
            name = cue.entry.get("arrays")
            arrays = codec.read_tree(self.recorder.folder.path / name)[1] if name else {}
            return codec.decode(tree, arrays, hint)

    def _stored_call(self, cue: Cue, hint: Any) -> Any:
        call = cue.entry["calls"][cue.position]
        if "error" in call:
            error = getattr(errors, call["error"])(call["message"])
            setattr(error, _CHECKPOINT_MARK, self._last_replayed)
            raise error
        return self._decode(call["value"], cue, hint)

    def _take_cue(self, name: str, *kinds: str) -> Cue:
        self.recorder.control.raise_if_aborted()
        if self._cues[0].name != name or self._cues[0].kind not in kinds:
            raise self._diverged(f"calls {name}")
        return self._cues.popleft()

    def _diverged(self, action: str) -> RecordError:
        cue = self._cues[0]
        self._fatal = RecordError(
            f"cannot resume: the procedure now {action} where it called {cue.name} before (journal line "
            f"{cue.entry['n'] + 1}). Outside steps it must not depend on files, chance or the time."
        )
        return self._fatal


def _describe_call(name: str, value: Any, arrays: codec.Arrays) -> Entry:
    if isinstance(value, LabctlError):
        kind = next(each for each in type(value).__mro__ if each.__module__ == errors.__name__)
        return {"name": name, "error": kind.__name__, "message": str(value)}
    return {"name": name, "value": codec.encode(value, arrays)}
