"""Writes down what happens in a run, and tells whoever watches."""

import contextlib
import dataclasses
import logging
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from labctl.arrays import RealArray
from labctl.bench.assembly import Bench, BenchState, StageState
from labctl.bench.band import Band
from labctl.bench.devices import Frame
from labctl.engine.control import Control
from labctl.errors import RecordError
from labctl.records.atomic import plain, write_bytes
from labctl.records.fits import Cards
from labctl.records.flushing import Flusher
from labctl.records.folder import RunFolder
from labctl.records.frames import (
    COMMAND_CARDS,
    StoredFrame,
    axis_cards,
    band_cards,
    device_cards,
    origin_cards,
    surface_id,
    write_frame,
    write_surface,
)
from labctl.records.journal import DURABLE_KINDS, Entry, Journal

OnEvent = Callable[[str, dict[str, Any]], None]


def emit(on_event: OnEvent | None, kind: str, /, **data: Any) -> None:
    """A watcher's fault, such as a closed terminal, is no reason to lose a run."""
    if on_event is not None:
        try:
            on_event(kind, data)
        except Exception:
            logging.getLogger(__name__).debug("the handler of a %s event failed", kind, exc_info=True)


class Recorder:
    def __init__(
        self,
        folder: RunFolder,
        journal: Journal,
        bench: Bench,
        control: Control,
        on_event: OnEvent | None,
        run_id: str,
    ) -> None:
        self.folder = folder
        self.journal = journal
        self.flusher = Flusher()
        self.bench = bench
        self.control = control
        self.on_event = on_event
        backends = {section.backend for section in bench.settings.device_sections.values()}
        self.cards = origin_cards(bench.settings, run_id, "simulated" in backends)
        names = folder.frame_names()
        self.frame_count = int(names[-1].partition(".")[0]) if names else 0
        #: Another thread has made the bench safe, so the devices are not where the procedure left them.
        self.was_overtaken = False
        self._thread = threading.current_thread()
        self._saved_surfaces: set[str] = set()
        self._failure: RecordError | None = None

    def write(self, kind: str, /, **fields: Any) -> Entry:
        if kind in DURABLE_KINDS:
            # Such an entry vouches for every file before it.
            self.flusher.flush()
        time_s = self.bench.clock.now_s()
        return {"n": self.journal.append(kind, time_s, fields), "time_s": time_s, "kind": kind, **fields}

    def emit(self, kind: str, /, **data: Any) -> None:
        emit(self.on_event, kind, **data)

    def ask(self, text: str) -> str:
        self.write("prompt", text=text)
        answer = self.control.ask(text, lambda: self.emit("prompt", text=text))
        self.write("answer", text=answer)
        return answer

    def check(self) -> None:
        """Raise what could not be raised in the middle of a device's command."""
        self.journal.check()
        if self._failure is not None:
            raise self._failure

    def on_device(self, role: str, action: str, details: dict[str, Any]) -> None:
        is_stop = action == "make_safe" or (action == "set_emission" and details.get("on") is False)
        if is_stop and threading.current_thread() is not self._thread:
            self.was_overtaken = True
        try:
            fields = {key: value for key, value in details.items() if not isinstance(value, np.ndarray)}
            if "surface_m" in details:
                fields["command_id"] = self.save_surface(role, details["surface_m"])
                self.emit(role, surface_m=details["surface_m"], command_id=fields["command_id"])
            self.write("device", role=role, action=action, details=plain(fields))
        except RecordError as error:
            self._failure = error

    def on_control(self, action: str, who: str) -> None:
        state = self.control.state
        # The journal keeps its own failure, and raises it in the run's thread.
        with contextlib.suppress(RecordError):
            self.write("control", action=action, who=who, state=state)
        self.emit("state", state=state, action=action, who=who)

    def save_surface(self, role: str, surface_m: RealArray) -> str:
        command_id = surface_id(surface_m, role)
        if command_id not in self._saved_surfaces:
            path = self.folder.surface_path(command_id)
            if not path.exists():
                mirror = getattr(self.bench.settings, role)
                cards = {
                    "DEVICE": (mirror.device.backend, "the mirror's backend"),
                    "ORIENT": (mirror.orientation, "as in the bench file; data in device order"),
                    "C2CDX_M": (mirror.pitch_m, "[m] actuator pitch"),
                }
                write_surface(path, surface_m, {**self.cards, **cards}, role)
            self._saved_surfaces.add(command_id)
        return command_id

    def describe_state(self) -> Entry:
        state = self.bench.commanded_state()
        return {
            **{role: self.save_surface(role, each) for role, each in state.surfaces_m.items()},
            "polarizer": dataclasses.asdict(state.polarizer),
            "analyzer": dataclasses.asdict(state.analyzer),
            "laser_emitting": state.laser_emitting,
            "laser_power_fraction": state.laser_power_fraction,
            **({"devices": plain(state.devices)} if state.devices else {}),
            **({"band": list(state.band)} if state.band else {}),
        }

    def rebuild_state(self, described: Entry) -> BenchState:
        second_id = described.get("second_mirror")
        return BenchState(
            surface_m=self.folder.surface_m(described["mirror"]),
            polarizer=StageState(**described["polarizer"]),
            analyzer=StageState(**described["analyzer"]),
            laser_emitting=described["laser_emitting"],
            laser_power_fraction=described["laser_power_fraction"],
            monitor_power_w=None,
            devices=described.get("devices", {}),
            band=Band(*described["band"]) if "band" in described else None,
            second_surface_m=self.folder.surface_m(second_id) if second_id else None,
        )

    def save_frame(
        self, frame: Frame, state: BenchState, powers_w: tuple[float, float], purpose: str, *, in_step: bool
    ) -> StoredFrame:
        """A step's frames count only once it has finished, so until then they need not be on the disk."""
        self.frame_count += 1
        stored = StoredFrame(
            name=f"{self.frame_count:06d}.fits",
            counts=frame.counts.astype(np.float64, order="C"),
            exposure_s=float(frame.exposure_s),
            region=frame.region,
            power_w=(powers_w[0] + powers_w[1]) / 2,
            power_before_w=powers_w[0],
            power_after_w=powers_w[1],
            started_s=float(frame.started_s),
            purpose=purpose,
        )
        cards = {**self._frame_cards(state), **axis_cards(self.bench.settings, *frame.region[:2])}
        write = self.flusher.write if in_step else write_bytes
        write_frame(self.folder.frames_path / stored.name, stored, frame.counts, cards, write)
        facts = plain({key: getattr(stored, key) for key in ("name", "purpose", "exposure_s", "power_w")})
        self.write("frame", **facts)
        if self.on_event is not None:
            # A copy, since the procedure may change its own while a watcher still reads.
            counts = frame.counts.copy()
            counts.flags.writeable = False
            self.emit("frame", **facts, region=list(frame.region), counts=counts)
        return stored

    def _frame_cards(self, state: BenchState) -> Cards:
        laser = state.laser_emitting, state.laser_power_fraction
        return {
            **self.cards,
            "FRAMENO": (self.frame_count, "frame number in the run"),
            **{
                key: (self.save_surface(role, state.surfaces_m[role]), f"the command in mirror/{key}.fits")
                for role, key in COMMAND_CARDS.items()
                if role in state.surfaces_m
            },
            **device_cards(self.bench.settings, *laser, polarizer=state.polarizer, analyzer=state.analyzer),
            **band_cards(state.band if self.bench.filter else self.bench.settings.band),
        }
