"""A camera's sensor, which the stand-ins for the vendors' libraries read."""

import math
from typing import Any, Literal

import numpy as np

from labctl.arrays import RealArray
from labctl.bench.devices import Region
from labctl_simulators.emulators.calls import Callee, pack, serial_for
from labctl_simulators.emulators.light_path import LightPath
from labctl_simulators.emulators.standins.plain_core import stepped_s

Make = Literal["micro-manager", "basler"]


class Sensor(Callee):
    def __init__(self, make: Make, path: LightPath) -> None:
        self._make, self._path = make, path
        self.bits = 16 if make == "basler" or path.settings.camera.saturation_counts < 2**16 else 32
        self._last: RealArray | None = None
        self._next: RealArray | None = None
        #: Faults: what befalls the next frames; and an adapter that streams, and so is always a frame behind.
        self.mishaps: list[Literal["failed", "repeated", "early", "hung"]] = []
        self.is_lagging = False
        #: Quirks. Exposures are rounded to a step, and then last longer than that by an offset.
        self.exposure_step_s = self.exposure_offset_s = 0.0
        self.reports_true_exposure = True
        #: With 4 of 16, the top count is 65,520.
        self.unused_low_bits = 0
        #: A window's first row and column are moved back to multiples of these, and the reading hides it.
        self.window_grid = (1, 1)
        self.is_colour = False
        #: Of every so many frames, one ends in rows of zeros: this share of them.
        self.loses_rows = (0, 0.0)
        self.fails_in_windows = False
        self._frames = 0

    def device_section(self) -> dict[str, Any]:
        serial, standins = serial_for(self.wire.tcp_port), "labctl_simulators.emulators.standins"
        if self._make == "basler":
            options: dict[str, Any] = {"serial": serial, "transport": "emulator", "pixel_format": "Mono16"}
            options["features"] = {"Gain": 0.0, "BlackLevel": 0.0}
            return {"backend": "basler", **options, "module": f"{standins}.pylon"}
        return {
            "backend": "micro-manager",
            "adapter": "Emulator",
            "name": serial,
            "check_duration": self._path.real_time_factor == 1.0,
            "module": f"{standins}.mmcore",
        }

    def on_describe(self) -> dict[str, Any]:
        return {
            "shape": self._path.settings.camera.shape,
            "bits": self.bits,
            "is_colour": self.is_colour,
            "admitted_step_s": self.exposure_step_s * self.reports_true_exposure,
        }

    def on_expose(self, exposure_s: float, window: list[int], is_triggered: bool) -> dict[str, Any] | None:
        """None for a frame that failed."""
        mishap = self.mishaps.pop(0) if self.mishaps else None
        self.takes_s = {"hung": 3600.0, "early": 0.0}.get(
            mishap or "", exposure_s * self._path.real_time_factor
        )
        is_whole = tuple(window[2:]) == self._path.settings.camera.shape
        if mishap == "failed" or (self.fails_in_windows and not is_whole):
            return None
        exposure_s = stepped_s(exposure_s, self.exposure_step_s) + self.exposure_offset_s
        region = Region(
            *(at - at % step for at, step in zip(window[:2], self.window_grid, strict=True)), *window[2:]
        )
        shape = (region.rows, region.columns)
        if mishap == "repeated" and self._last is not None:
            counts = self._last
        elif mishap == "early":
            counts = self._expose(exposure_s / 10.0, region)
        elif self._next is not None and self._next.shape == shape:
            counts = self._next
        else:
            counts = self._expose(exposure_s, region)
        self._last = counts
        # A streaming camera begins its next frame at once, whatever moves before that frame is asked for.
        self._next = self._expose(exposure_s, region) if self.is_lagging or not is_triggered else None
        self._frames += 1
        period, share = self.loses_rows
        if period and self._frames % period == 0:
            counts[-math.ceil(share * len(counts)) :] = 0
        return pack(counts)

    def _expose(self, exposure_s: float, region: Region) -> RealArray:
        with self._path.lock:
            asked_s = self._path.clock.now_s()
            frame = self._path.bench.camera.expose(exposure_s, region)
            # A trigger discards the frame that the simulated camera had under way.
            if frame.started_s < asked_s:
                frame = self._path.bench.camera.expose(exposure_s, region)
        counts = np.minimum(frame.counts.astype(np.int64), 2**self.bits - 1)
        return np.array(counts >> self.unused_low_bits << self.unused_low_bits, f"uint{self.bits}")
