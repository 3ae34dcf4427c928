"""Streams the camera for alignment: exposes, measures, and keeps the page's state."""

import math
import time
from typing import Any, NoReturn

import numpy as np

from labctl.arrays import BooleanArray, RealArray
from labctl.bench.devices import Frame
from labctl.bench.layout.geometry import hole_pixels, openings
from labctl.bench.limits import project_onto_limits
from labctl.errors import DeviceError
from labctl.remote.direct import Devices
from labctl.remote.view import alignment
from labctl.remote.view.pictures import hole_outline, log_picture, signed_picture

FRAME_PERIOD_S = 0.2
_STALE_S = 5.0


class LiveCamera:
    """Makes the darks, shapes the mirror and lights the laser. Whoever opened `devices` makes them safe."""

    def __init__(
        self,
        devices: Devices,
        *,
        power_fraction: float | None = None,
        exposure_s: float | None = None,
        has_spots: bool = False,
        surface_m: RealArray | None = None,
    ) -> None:
        self._devices = devices
        self._settings = settings = devices.settings()
        self._has_spots = has_spots
        self._is_automatic = exposure_s is None
        self._exposure_s = settings.camera.min_exposure_s if exposure_s is None else exposure_s
        self._is_simulated = devices.is_simulated()
        self._hole = hole_pixels(settings)
        self.power_fraction = settings.laser.min_power_fraction if power_fraction is None else power_fraction
        self._state: dict[str, Any] = {}

        devices.call("laser", "set_emission", on=False)
        devices.call("laser", "set_power", fraction=self.power_fraction)
        shortest_s = settings.camera.min_exposure_s
        longest_s = alignment.longest_exposure_s(settings.camera) if exposure_s is None else exposure_s
        self._darks = alignment.Darks(*map(self._expose, (shortest_s, shortest_s, longest_s)))
        if surface_m is not None:
            devices.call("mirror", "apply", surface_m=surface_m)
        if has_spots:
            rippled_m = devices.call("mirror", "read_surface_m") + alignment.spot_surface_m(settings)
            devices.call("mirror", "apply", surface_m=project_onto_limits(rippled_m, settings.mirror))
        devices.call("laser", "set_emission", on=True)
        self.take_frame()

    def page_state(self) -> dict[str, Any]:
        """From any thread."""
        state = self._state
        if (age_s := time.time() - state["frame"]["time_s"]) > _STALE_S + 2 * self._exposure_s:
            raise DeviceError(f"the last frame is {age_s:.0f} s old")
        return state

    def stream(self) -> NoReturn:
        while True:
            began_s = time.monotonic()
            self.take_frame()
            self._devices.wait(max(FRAME_PERIOD_S - (time.monotonic() - began_s), 0.0))

    def take_frame(self) -> None:
        settings = self._settings
        frame = self._expose(self._exposure_s)
        power_w = self._devices.call("monitor", "read_power_w")
        dark = self._darks.counts(frame.exposure_s)
        ceiling = settings.camera.saturation_counts
        # A pixel that the dark half fills is hot, and must not set the exposure.
        is_sound = dark < (np.median(dark) + ceiling) / 2
        light = np.where(is_sound, frame.counts - dark, 0.0)
        saturated = is_sound & (frame.counts >= ceiling)
        fill = float(np.max(light / np.where(is_sound, ceiling - dark, 1.0)))
        if self._is_automatic:
            self._exposure_s = alignment.next_exposure_s(
                self._exposure_s, frame.exposure_s, fill, settings.camera
            )
        self._state = {
            "status": {"bench": settings.name, "simulated": self._is_simulated, "state": "live"},
            "frame": {
                "counts": log_picture(np.where(saturated, np.nan, np.maximum(light, 1.0))),
                "region": list(frame.region),
                "exposure_s": frame.exposure_s,
                "time_s": time.time(),
            },
            "hole": hole_outline(self._hole, settings.camera.shape),
            "surface_nm": signed_picture(1e9 * self._devices.call("mirror", "read_surface_m")),
            "devices": self._devices.states(),
            "alignment": {
                **self._measure(frame, light, saturated, power_w),
                "fill": fill,
                "is_automatic": self._is_automatic,
                "has_spots": self._has_spots,
            },
        }

    def _expose(self, exposure_s: float) -> Frame:
        frame: Frame = self._devices.call("camera", "expose", exposure_s=exposure_s)
        return frame

    def _measure(
        self, frame: Frame, light: RealArray, saturated: BooleanArray, power_w: float
    ) -> dict[str, Any]:
        settings, camera = self._settings, self._settings.camera
        noise_counts = self._darks.noise_counts
        peak = np.unravel_index(light.argmax(), light.shape)
        star = alignment.find_star(
            alignment.without_core(light, settings) if self._has_spots else light, noise_counts
        )
        mask = openings(settings.optics)[1]
        figures: dict[str, Any] = {
            "peak": {"counts": float(frame.counts[peak]), "pixel": [int(index) for index in peak]},
            "saturated_pixels": int(saturated.sum()),
            "star_pixel": star,
            "mask": {"pixel": camera.star, "shape": mask.shape, "width_lambda_over_d": mask.width},
            "pixels_per_lambda_over_d": camera.pixels_per_lambda_over_d,
            "intensity": None,
        }
        if power_w >= settings.monitor.min_power_w:
            unocculted = (
                camera.peak_electrons_per_joule / camera.electrons_per_count * power_w * frame.exposure_s
            )
            in_hole = tuple(self._hole.T)
            figures["intensity"] = {
                "peak": float(light[peak] / unocculted),
                "hole": float(light[in_hole].mean() / unocculted),
                "hole_noise": noise_counts / math.sqrt(len(self._hole)) / unocculted,
                "is_hole_saturated": bool(saturated[in_hole].any()),
            }
        return figures
