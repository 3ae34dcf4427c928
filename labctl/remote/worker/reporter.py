"""Passes on what happens: to subscribers as events, to the server as its status, and into the snapshot."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from labctl.bench.assembly import BenchState
from labctl.bench.layout.geometry import hole_pixels
from labctl.bench.settings import BenchSettings
from labctl.records.folder import RunFolder
from labctl.remote.direct import describe_devices
from labctl.remote.worker.events import EventStream

KEPT_LOG_LINES = 200
KEPT_CONTRASTS = 5000


class Reporter:
    """Called from any thread."""

    def __init__(self, settings: BenchSettings, events: EventStream, report: Callable[..., None]) -> None:
        self._settings = settings
        self._events = events
        self.report = report
        self._hole_pixels = hole_pixels(settings)
        self._frame: dict[str, Any] | None = None
        self._contrasts: deque[dict[str, Any]] = deque(maxlen=KEPT_CONTRASTS)
        self._log: deque[dict[str, Any]] = deque(maxlen=KEPT_LOG_LINES)

    def announce(self, kind: str, data: dict[str, Any]) -> None:
        if kind == "frame":
            self._frame = {**data, "time_s": time.time()}
        elif kind == "progress":
            self.report(progress=data)
        elif kind == "contrast":
            self._contrasts.append(data)
            self.report(contrast=data["contrast"])
        elif kind == "log" and not data.get("is_detail"):
            self._note(data["text"], data["level"])
        elif kind == "job":
            reason = f" ({data['error']})" if data["error"] else ""
            level = {"failed": "error", "aborted": "warning"}.get(data["state"], "info")
            self._note(f"Job {data['id']}, {data['procedure']}: {data['state']}{reason}", level)
        elif kind in ("started", "finished"):
            data = dict(data)
            folder = Path(data.pop("folder"))
            data["run"] = folder.name
            if kind == "started":
                self._begin_run(folder)
        self._events.publish(kind, data)

    def on_device(self, role: str, action: str, details: dict[str, Any]) -> None:
        plain = {key: value for key, value in details.items() if key != "surface_m"}
        self._events.publish("device", {"role": role, "action": action, "details": plain})

    def snapshot(self, state: BenchState | None, served: Sequence[str]) -> dict[str, Any]:
        exposure_s = self._frame["exposure_s"] if self._frame else None
        devices = {} if state is None else describe_devices(state, exposure_s)
        return {
            "devices": {role: devices.get(role) for role in served},
            "surface_m": state.surface_m if state is not None and "mirror" in served else None,
            "second_surface_m": state and state.second_surface_m,
            "frame": self._frame,
            "detector_shape": self._settings.camera.shape,
            "hole_pixels": self._hole_pixels,
            "contrasts": list(self._contrasts.copy()),
            "log": list(self._log.copy()),
        }

    def _begin_run(self, folder: Path) -> None:
        """A resumed run shows the contrasts that it reached before."""
        entries = [entry for entry in RunFolder(folder).journal() if entry["kind"] == "contrast"]
        self._contrasts.clear()
        self._contrasts.extend({key: entry[key] for key in ("iteration", "contrast")} for entry in entries)
        self.report(contrast=entries[-1]["contrast"] if entries else None)

    def _note(self, text: str, level: str) -> None:
        self._log.append({"time_s": time.time(), "level": level, "text": text[:2000]})
