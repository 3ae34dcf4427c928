"""`python -m tests.engine.killer PROCEDURE BENCH FOLDER KILLS`: runs, kills, resumes, and reports.

A process of its own, with no other thread, so that it can fork: a forked child starts in a millisecond.
"""

import hashlib
import json
import os
import random
import signal
import sys
import time
import traceback
from pathlib import Path

from labctl.engine.resuming.history import read_history
from labctl.engine.runner import resume_run, run_procedure
from labctl.records.folder import RunFolder

KILLS_IN_A_RUN = 20


def attempt(procedure, bench, run, seed, on_event):
    if run.description_path.exists():
        return resume_run(run.path, on_event=on_event, report=False)
    return run_procedure(procedure, bench, seed=seed, out=run.path, on_event=on_event, report=False)


def kill_during(action, after_events, delay_s):
    """Whether the kill came before the end. It comes from outside, so it can land on any instruction."""
    reader, writer = os.pipe()
    if (child := os.fork()) == 0:
        events = []

        def on_event(kind, data):
            events.append(kind)
            if len(events) == after_events + 1:
                os.write(writer, b"!")

        try:
            on_event("forked", {})
            action(on_event)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    os.close(writer)
    if os.read(reader, 1):
        time.sleep(delay_s)
        os.kill(child, signal.SIGKILL)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    os.close(reader)
    assert status in (0, -signal.SIGKILL)
    return status != 0


class Ledger:
    """Fails if anything that a run once held is lost or changed."""

    def __init__(self, run):
        self.run, self.frames, self.journal = run, {}, b""

    def audit(self):
        if not self.run.journal_path.exists():
            return
        journal = self.run.journal_path.read_bytes()
        assert journal.startswith(self.journal)
        self.journal = journal[: journal.rfind(b"\n") + 1]
        names = self.run.frame_names()
        for name in names[len(self.frames) :]:
            self.frames[name] = self._digest(name)
        if names:
            self.run.frame(names[-1])

    def close(self):
        self.audit()
        assert self.frames == {name: self._digest(name) for name in self.run.frame_names()}
        entries = self.run.journal()
        assert {entry["name"] for entry in entries if entry["kind"] == "frame"} <= self.frames.keys()
        finished = [entry for entry in entries if entry["kind"] == "step_finished"]
        assert finished == [each for each in read_history(entries).entries if each["kind"] == "step_finished"]
        assert not list(self.run.path.rglob("*.partial"))
        return sum(entry["kind"] == "checked" for entry in entries)

    def _digest(self, name):
        return hashlib.sha256((self.run.frames_path / name).read_bytes()).digest()


def main(procedure, bench, folder, wanted):
    events = []
    calm = attempt(procedure, bench, RunFolder(folder / "calm"), 0, lambda kind, _: events.append(kind))
    RunFolder(calm.folder).frame("000001.fits")
    moments, kills, checks, summaries = random.Random(5), 0, 0, []
    while kills < wanted:
        seed = len(summaries)
        run = RunFolder(folder / str(seed))
        ledger = Ledger(run)
        while not run.summary():
            # One in five comes early, while the folder is made or the last kill is being recovered from.
            span = 4 if moments.random() < 0.2 else 5 * len(events) // (2 * KILLS_IN_A_RUN)
            kills += kill_during(
                lambda on_event: attempt(procedure, bench, run, seed, on_event),  # noqa: B023
                moments.randrange(span) if kills < wanted else sys.maxsize,
                moments.uniform(0.0, 0.005),
            )
            ledger.audit()
        checks += ledger.close()
        summaries.append(run.summary())
    print(json.dumps({"kills": kills, "checks": checks, "calm": calm.summary, "summaries": summaries}))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], Path(sys.argv[3]), int(sys.argv[4]))
