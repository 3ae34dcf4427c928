"""Takes a run's frames. One that cannot be light is kept, named in the journal, and taken again."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labctl.arrays import RealArray
from labctl.bench.assembly import BenchState
from labctl.bench.devices import Frame, Region
from labctl.engine.bookkeeping.recorder import Recorder
from labctl.engine.resuming.history import History
from labctl.errors import DeviceError, RecordError
from labctl.records.frames import StoredFrame
from labctl.sensing import broken_frames

#: The run stops after this many broken frames in a row.
MAX_BROKEN = 8
#: A suspect frame is sound if this many more are like it.
_WITNESSES = 2
_CURE = "Check the camera's cable, and lower its bandwidth or packet size."


class _Shot(NamedTuple):
    frame: Frame
    state: BenchState
    powers_w: tuple[float, float]


class FrameTaker:
    def __init__(self, recorder: Recorder, history: History) -> None:
        self._recorder, self._bench = recorder, recorder.bench
        self._limits = recorder.bench.settings.camera
        self._broken = list(history.broken_frames)
        self._last_sound: StoredFrame | None = None
        #: A camera with no noise, which can only be a model of one, repeats its frames.
        self._is_noisy = True
        #: The run's first frame of the whole detector with no light and next to no exposure.
        self._bias: RealArray | None = None
        if history.bias_frame:
            with contextlib.suppress(RecordError):  # A power cut may have spoilt it.
                self._bias = recorder.folder.frame(history.bias_frame).counts

    def take(
        self, exposure_s: float, region: Region, purpose: str, *, reads_monitor: bool, in_step: bool
    ) -> StoredFrame:
        def shoot() -> _Shot:
            read_power_w = self._bench.monitor.read_power_w if reads_monitor else lambda: math.nan
            before_w = read_power_w()
            frame, state = self._bench.camera.expose(exposure_s, region), self._bench.state()
            try:
                return _Shot(frame, state, (before_w, read_power_w()))
            except BaseException:
                # A monitor that falls silent stops the run, but the exposure is kept.
                self._recorder.save_frame(frame, state, (before_w, math.nan), purpose, in_step=in_step)
                raise

        shot = shoot()
        for _ in range(MAX_BROKEN):
            stored = self._recorder.save_frame(*shot, purpose, in_step=in_step)
            if (retake := self._replacement(stored, shoot)) is None:
                self._note_sound(stored, shot.state)
                return stored
            self._broken.append(stored.name)
            self._recorder.write("broken_frame", name=stored.name)
            self._recorder.emit("log", level="info", text=f"{stored.name} is broken: taking it again.")
            shot = retake
        raise DeviceError(
            f"camera: {MAX_BROKEN} frames in a row, up to {stored.name}, were blank or stale in whole or in "
            f"part. {_CURE}"
        )

    def warnings(self) -> list[str]:
        if not (count := len(self._broken)):
            return []
        names = ", ".join(self._broken[:5]) + (", ..." if count > 5 else "")
        frames = "1 broken frame" if count == 1 else f"{count} broken frames"
        return [
            f"The camera sent {frames} ({names}), blank or stale in whole or in part. Each was kept, left "
            f"unused and taken again. {_CURE}"
        ]

    def _replacement(self, frame: StoredFrame, shoot: Callable[[], _Shot]) -> _Shot | None:
        """None if the frame is sound. An exposure that only confirms it is not saved."""
        counts, before = frame.counts, self._last_sound
        flat = broken_frames.flat_stretches(counts)
        stale = broken_frames.NO_STRETCHES
        bias = self._bias
        if (
            flat.size
            and bias is not None
            and broken_frames.is_below_black(bias[frame.region.slices], counts, flat)
        ):
            return shoot()
        if before and before.region == frame.region:
            if self._is_noisy:
                stale = broken_frames.stale_stretches(counts, before.counts, self._limits.electrons_per_count)
            # This spares a retake of every frame that has a dead row, or a black level that clips.
            is_alike = flat.size and self._saw_same_light(frame, before.power_before_w, before.power_after_w)
            if is_alike and not broken_frames.contradicts_flat(before.counts, counts, flat):
                flat = broken_frames.NO_STRETCHES
        if not (flat.size or stale.size):
            return None
        for _ in range(_WITNESSES):
            witness = shoot()
            other = witness.frame.counts.astype(np.float64)
            if broken_frames.contradicts_stale(other, counts, stale) or (
                self._saw_same_light(frame, *witness.powers_w)
                and broken_frames.contradicts_flat(other, counts, flat)
            ):
                return witness
        self._is_noisy &= not stale.size
        return None

    def _saw_same_light(self, frame: StoredFrame, *powers_w: float) -> bool:
        """As far as the monitor can tell. After a dropout, a truly dark frame is unlike the next."""
        read_w = (frame.power_before_w, frame.power_after_w, *powers_w)
        return not max(read_w) > max(1.1 * min(read_w), self._bench.settings.monitor.min_power_w)

    def _note_sound(self, frame: StoredFrame, state: BenchState) -> None:
        # A copy, since the procedure may change its own.
        self._last_sound = frame = replace(frame, counts=frame.counts.copy())
        is_bias = not state.laser_emitting and frame.exposure_s <= 10 * self._limits.min_exposure_s
        if self._bias is None and is_bias and frame.counts.shape == self._limits.shape:
            self._bias = frame.counts
            self._recorder.write("bias_frame", name=frame.name)
