"""The guards of the mirrors and the camera."""

import operator

import numpy as np

from labctl.arrays import RealArray
from labctl.bench.devices import Camera, Frame, Mirror, Region
from labctl.bench.file.device_sections import MirrorSettings
from labctl.bench.guard.light import GuardedLaser
from labctl.bench.guard.supervisor import Guard, Supervisor
from labctl.bench.limits import check_limits, check_total
from labctl.errors import DeviceError, LimitError

FRAME_ATTEMPTS = 4


class GuardedMirror(Guard[Mirror]):
    def __init__(self, device: Mirror, supervisor: Supervisor, settings: MirrorSettings) -> None:
        super().__init__(settings.role, device, supervisor)
        self._settings = settings
        self._flat_m = np.zeros((self._settings.actuators_across,) * 2)
        self._flat_m.flags.writeable = False
        self._surface_m: RealArray = self._flat_m

    @property
    def surface_m(self) -> RealArray:
        """The surface last applied. Read-only."""
        return self._surface_m

    def apply(self, surface_m: RealArray) -> None:
        # The copy that was checked is what goes out: the caller's array may change meanwhile.
        surface_m = check_limits(surface_m, self._settings)
        surface_m.flags.writeable = False
        with self._command():
            self.require_unmoved()
            if others_m := getattr(self._device, "others_m", None):
                check_total(surface_m + others_m(), self._settings)
            with self._talking():
                self._device.apply(surface_m)
            self._note(surface_m)
            self._tell("apply", surface_m=surface_m)

    def enter_safe_state(self) -> None:
        super().enter_safe_state()
        self._note(self._flat_m)

    def _note(self, surface_m: RealArray) -> None:
        self._surface_m = surface_m
        self._supervisor.note_move(self._settings.settle_s)


class GuardedCamera(Guard[Camera]):
    def __init__(self, device: Camera, supervisor: Supervisor, laser: GuardedLaser) -> None:
        super().__init__("camera", device, supervisor)
        self._settings = supervisor.settings.camera
        self._laser = laser

    def expose(self, exposure_s: float, region: Region) -> Frame:
        """A frame begun after the last move settled, with the interlock closed and no device moved since."""
        exposure_s = self._checked_exposure(exposure_s)
        region = self._checked_region(region)
        clock = self._supervisor.clock
        with self._command():
            self._laser.require_interlock()
            settled_s = self._supervisor.settled_s
            while clock.now_s() < settled_s:
                clock.sleep(settled_s - clock.now_s())
            with self._talking():
                frame, stale_frames = self._fresh_frame(exposure_s, region, settled_s)
            self._laser.require_interlock()
            for guard in self._supervisor.guards:
                guard.require_unmoved()
        self._tell("expose", exposure_s=frame.exposure_s, region=list(region), stale_frames=stale_frames)
        return frame

    def _fresh_frame(self, exposure_s: float, region: Region, settled_s: float) -> tuple[Frame, int]:
        for attempt in range(FRAME_ATTEMPTS):
            frame = self._device.expose(exposure_s, region)
            if not frame.started_s >= settled_s:
                continue
            if frame.region != region or frame.counts.shape != (region.rows, region.columns):
                raise DeviceError(f"it sent a frame of shape {frame.counts.shape} for {region}; restart it")
            if not (np.isfinite(frame.counts).all() and 0.0 < frame.exposure_s < np.inf):
                raise DeviceError(
                    "it sent a frame with counts or an exposure that are not numbers; restart it"
                )
            return frame, attempt
        raise DeviceError(
            f"{FRAME_ATTEMPTS} frames in a row began before the last move had settled; stop its free running"
        )

    def _checked_exposure(self, exposure_s: float) -> float:
        exposure_s = self._number(exposure_s, "the exposure")
        shortest_s, longest_s = self._settings.min_exposure_s, self._settings.max_exposure_s
        if not shortest_s <= exposure_s <= longest_s:
            raise LimitError(
                f"exposure of {exposure_s:g} s refused: ask for {shortest_s:g} to {longest_s:g} s "
                "(camera.min_exposure_s, camera.max_exposure_s)"
            )
        return exposure_s

    def _checked_region(self, region: Region) -> Region:
        try:
            region = Region(*map(operator.index, region))
        except TypeError:
            raise LimitError(f"region {region!r} refused: give whole row, column, rows, columns") from None
        rows, columns = self._settings.shape
        if not (
            0 <= region.row < region.row + region.rows <= rows
            and 0 <= region.column < region.column + region.columns <= columns
        ):
            raise LimitError(f"{region} refused: keep it inside camera.shape, {rows} × {columns}")
        return region
