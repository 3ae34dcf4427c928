"""Runs one job in a process of its own, here or on a Dask worker.

A fresh process with one BLAS thread gives the same numbers wherever and whenever it runs, and one that
crashes or runs out of memory takes no other job with it.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from labctl.system import THREAD_VARIABLES


def failed_row(error: str) -> dict[str, Any]:
    return {"status": "failed", "error": error}


class Launcher:
    def __init__(self) -> None:
        self._processes: set[subprocess.Popen[bytes]] = set()
        self._is_stopped = False

    def run(self, order: dict[str, Any], scratch: str | None, keep_in: str | None) -> dict[str, Any]:
        """The job's row. Its run folder is thrown away, unless `keep_in` names a place for it."""
        with tempfile.TemporaryDirectory(prefix="labctl-", dir=scratch, ignore_cleanup_errors=True) as name:
            work = Path(name)
            (work / "order.json").write_text(json.dumps({**order, "keep_in": keep_in}))
            with (
                (work / "output.txt").open("wb") as output,
                subprocess.Popen(
                    [sys.executable, "-P", "-m", "labctl.study.worker", name],
                    # The worker ends when this pipe closes, so it cannot outlive a study that is killed.
                    stdin=subprocess.PIPE,
                    stdout=output,
                    stderr=output,
                    env=os.environ | dict.fromkeys(THREAD_VARIABLES, "1"),
                    start_new_session=True,
                ) as process,
            ):
                self._processes.add(process)
                if self._is_stopped:
                    process.kill()
                status = process.wait()
                self._processes.discard(process)
            if (work / "row.json").exists():
                row: dict[str, Any] = json.loads((work / "row.json").read_bytes())
                return row
            last_lines = (work / "output.txt").read_text(errors="replace").splitlines()[-1:]
            return failed_row(": ".join([f"its process died with status {status}", *last_lines]))

    def stop(self) -> None:
        self._is_stopped = True
        for process in self._processes.copy():
            process.kill()


def launch(order: dict[str, Any], keep_in: str | None) -> dict[str, Any]:
    """A Dask task."""
    return Launcher().run(order, None, keep_in)
