"""The Python client."""

import contextlib
import os
import time
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath
from typing import Any, Self

from labctl import system
from labctl.errors import InputError
from labctl.files.access import names_in
from labctl.records.logbook import checked_tags
from labctl.remote.addresses import DEFAULT_ADDRESS
from labctl.remote.client.connection import Connection
from labctl.remote.client.devices import (
    RemoteCamera,
    RemoteFilter,
    RemoteLaser,
    RemoteMirror,
    RemoteMonitor,
    RemoteStage,
)
from labctl.remote.client.subscription import Event, Subscription
from labctl.remote.errors import NoAnswerError, RemoteError

Record = dict[str, Any]


class Client:
    """Talks to `labctl serve`. Results are plain dictionaries, lists and arrays.

    `address` and `key` (a file from `labctl key add`) default to the environment variables
    LABCTL_SERVER and LABCTL_KEY. A server that is silent for `timeout_s` raises NoAnswerError, and the
    same client works again when it returns. One client may be shared between threads.

    Its devices, from `mirror` to `filter`, have the remote methods, and `claim(lease_s)` and `release()`.
    """

    def __init__(
        self, address: str | None = None, *, key: str | Path | None = None, timeout_s: float = 5.0
    ) -> None:
        address = address or os.environ.get("LABCTL_SERVER") or DEFAULT_ADDRESS
        self._connection = line = Connection(address, key or os.environ.get("LABCTL_KEY") or None, timeout_s)
        self.mirror = RemoteMirror(line, "mirror")
        self.second_mirror = RemoteMirror(line, "second_mirror")
        self.camera = RemoteCamera(line, "camera")
        self.polarizer = RemoteStage(line, "polarizer")
        self.analyzer = RemoteStage(line, "analyzer")
        self.laser = RemoteLaser(line, "laser")
        self.monitor = RemoteMonitor(line, "monitor")
        self.filter = RemoteFilter(line, "filter")

    def status(self) -> Record:
        """What the server is doing now."""
        status: Record = self._connection.ask("status")
        return status

    def settings(self) -> Record:
        """The server's bench file, without its `simulation` section and its devices' options."""
        return dict(self._connection.ask("settings"))

    def snapshot(self) -> Record:
        """The last known device states, frame, mirror map, contrasts and log. Works during a run."""
        return dict(self._connection.ask("snapshot"))

    def procedures(self) -> list[Record]:
        """Each with its name, description and the JSON schema of its parameters."""
        return list(self._connection.ask("procedures"))

    def submit(
        self,
        procedure: str,
        parameters: Mapping[str, Any] | None = None,
        *,
        seed: int | None = None,
        request_key: str | None = None,
        tags: Iterable[str] = (),
        note: str = "",
    ) -> Record:
        """Queue a run and return its job. A second call with the same `request_key` returns the same job."""
        params: Record = {"procedure": procedure, "parameters": dict(parameters or {}), "seed": seed}
        # Only if given, since an earlier server refuses these names.
        params |= {"tags": checked_tags(tags), "note": note} if tags or note else {}
        return dict(self._connection.command("submit", params, request_key=request_key))

    def resume_run(self, run: str) -> Record:
        """Queue the rest of a run that was aborted or failed, and return its job."""
        return dict(self._connection.command("resume_run", {"run": run}))

    def queue(self) -> list[Record]:
        """The jobs: recently ended, running and waiting, oldest first."""
        return list(self._connection.ask("queue"))

    def cancel(self, job: Record | int) -> None:
        """Withdraw a waiting job."""
        self._connection.command("cancel", {"job": _number(job)})

    def wait(self, job: Record | int, timeout_s: float | None = None) -> Record:
        """The job once it has ended; see its `state`. Waits out a server that is down."""
        deadline_s = None if timeout_s is None else time.monotonic() + timeout_s
        while True:
            with contextlib.suppress(NoAnswerError):
                latest: Record = self._connection.ask("job", {"job": _number(job)})
                if latest["state"] not in ("waiting", "running"):
                    return latest
            if deadline_s is not None and time.monotonic() > deadline_s:
                raise TimeoutError(f"job {_number(job)} has not ended after {timeout_s:g} s")
            time.sleep(0.1)

    def pause(self) -> None:
        """Pause the run before its next step. With no run, hold the queue."""
        self._connection.command("pause", {})

    def resume(self) -> None:
        """Let a paused run and a held queue go on."""
        self._connection.command("resume", {})

    def abort(self, job: Record | int | None = None) -> None:
        """End the run before its next step, in safe state. With `job`, only if that is the one running."""
        self._connection.command("abort", {"job": None if job is None else _number(job)})

    def answer(self, text: str = "", *, prompt: str | None = None) -> None:
        """Answer the open prompt. With `prompt`, only if that is still its text."""
        self._connection.command("answer", {"text": text, "prompt": prompt})

    def emergency_stop(self) -> None:
        """Make every device safe now, and refuse all work until `reset`."""
        self._connection.command("emergency_stop", {})

    def reset(self) -> None:
        """Reconnect the devices and lift an emergency stop. Waiting jobs stay held until `resume`."""
        self._connection.command("reset", {})

    def runs(self) -> list[Record]:
        """The server's run folders, oldest first."""
        return list(self._connection.ask("runs"))

    def note(
        self, run: str, text: str = "", *, tags: Iterable[str] = (), untags: Iterable[str] = ()
    ) -> Record:
        """Add a note or tags to a run, or take tags away. Returns all of its `tags` and `notes`."""
        params = {"run": run, "text": text, "tags": checked_tags(tags), "untags": checked_tags(untags)}
        return dict(self._connection.command("note", params))

    def files(self, run: str) -> list[Record]:
        """The `path` and `size` of each file of a run."""
        return list(self._connection.ask("files", {"run": run}))

    def fetch(self, run: str, path: str) -> bytes:
        """One file of a run."""
        for _ in range(5):
            pieces = [self._connection.ask("fetch", {"run": run, "path": path})]
            first, offset = pieces[0], len(pieces[0]["data"])
            while offset < first["size"] and pieces[-1]["data"]:
                pieces.append(self._connection.ask("fetch", {"run": run, "path": path, "offset": offset}))
                offset += len(pieces[-1]["data"])
            if offset >= first["size"] and all(piece["identity"] == first["identity"] for piece in pieces):
                return b"".join(piece["data"] for piece in pieces)[: first["size"]]
        raise RemoteError(f"{path} keeps being replaced while it is read; fetch it when the run has ended")

    def download(self, run: str, folder: str | Path) -> Path:
        """Copy a whole run into a folder that is new or empty, and return that folder."""
        target = Path(folder).absolute()
        if names_in(target):
            raise InputError(f"{target} is not empty, and nothing is overwritten; choose another folder")
        # Under another name until it is whole, so that half a run never passes for a run.
        partial = target.with_name(f"{target.name}.partial-{os.getpid()}")
        for file in self.files(run):
            path = partial.joinpath(*PurePosixPath(file["path"]).parts)
            if not path.resolve().is_relative_to(partial.resolve()):
                raise RemoteError(f"the server lists {file['path']!r}, which lies outside the run")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(self.fetch(run, file["path"]))
        if target.exists():
            for litter in list(target.iterdir()):
                system.replace(litter, partial / litter.name)
            target.rmdir()
        system.replace(partial, target)
        return target

    def events(self, after: Event | int | None = None) -> Subscription:
        """Iterate over events from now on, or from after an earlier one; 0 gives all that the server has."""
        return Subscription(self._connection, after)

    def close(self) -> None:
        """Release claimed devices, which makes them safe."""
        try:
            mirrors, stages = (self.mirror, self.second_mirror), (self.polarizer, self.analyzer)
            for device in (self.laser, *mirrors, *stages, self.camera, self.monitor, self.filter):
                device.release()
        finally:
            self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Client({str(self._connection.address)!r})"


def _number(job: Record | int) -> int:
    return int(job["id"]) if isinstance(job, dict) else job
