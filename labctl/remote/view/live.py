"""Streams the camera for alignment: exposes, measures, and keeps the page's state."""

import datetime
import math
import queue
import time
from concurrent.futures import Future
from pathlib import Path
from typing import Any, Literal, NoReturn

import numpy as np
from pydantic import BaseModel, ValidationError

from labctl.arrays import BooleanArray, RealArray
from labctl.bench.devices import Frame
from labctl.bench.layout.geometry import hole_pixels, openings
from labctl.bench.limits import project_onto_limits
from labctl.errors import DeviceError, InputError, LimitError, RecordError
from labctl.remote.direct import Devices
from labctl.remote.loose_frames import save_frame
from labctl.remote.view import alignment
from labctl.remote.view.pictures import hole_outline, log_picture, signed_picture

FRAME_PERIOD_S = 0.2
_STALE_S = 5.0


class _Request(BaseModel, extra="forbid", strict=True, allow_inf_nan=False):
    action: Literal["exposure", "automatic", "power", "save"]
    #: Seconds, or a fraction of full power.
    value: float | None = None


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
        folder: Path = Path(),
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
        self._folder = folder.absolute()
        self._requests: queue.SimpleQueue[tuple[_Request, Future[str]]] = queue.SimpleQueue()

        devices.call("laser", "set_emission", on=False)
        devices.call("laser", "set_power", fraction=self.power_fraction)
        shortest_s = settings.camera.min_exposure_s
        # All are taken now, so that no request from the page ever switches the laser.
        longer_s = sorted({alignment.longest_exposure_s(settings.camera), self._exposure_s})
        short, repeated, *longer = map(self._expose, (shortest_s, shortest_s, *longer_s))
        self._darks = alignment.Darks(short, repeated, tuple(longer))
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

    def ask(self, body: bytes) -> str:
        """From any thread. It waits for the one that streams, which alone commands the devices."""
        try:
            request = _Request.model_validate_json(body)
        except ValidationError as error:
            raise InputError(f"not understood: {error.errors()[0]['msg']}") from None
        answer: Future[str] = Future()
        self._requests.put((request, answer))
        return answer.result()

    def stream(self) -> NoReturn:
        while True:
            began_s = time.monotonic()
            self.answer_requests()
            self.take_frame()
            self._devices.wait(max(FRAME_PERIOD_S - (time.monotonic() - began_s), 0.0))

    def answer_requests(self) -> None:
        """A refusal goes to the page. A device's fault ends the stream, as it does in any frame."""
        for _ in range(self._requests.qsize()):
            request, answer = self._requests.get()
            try:
                answer.set_result(self._obey(request))
            except (InputError, LimitError, RecordError) as refusal:
                answer.set_exception(refusal)

    def _obey(self, request: _Request) -> str:
        match request.action, request.value:
            case "power", float(fraction):
                self._devices.call("laser", "set_power", fraction=fraction)
                return f"The power is set to {100 * fraction:g} %."
            case "exposure", float(exposure_s):
                # The guard has its say before anything changes.
                frame = self._expose(exposure_s)
                self._exposure_s, self._is_automatic = exposure_s, False
                self.take_frame(frame)
                return f"The exposure is fixed at {frame.exposure_s:.3g} s."
            case "automatic", None:
                self._exposure_s = min(self._exposure_s, alignment.longest_exposure_s(self._settings.camera))
                self._is_automatic = True
                return "The exposure is automatic."
            case "save", None:
                path = self._folder / f"live-{datetime.datetime.now():%Y%m%d-%H%M%S-%f}.fits"
                self.take_frame(save_frame(self._devices, path, exposure_s=self._exposure_s))
                return f"Saved {path}"
        raise InputError("give a number for the exposure or the power, and for nothing else")

    def take_frame(self, frame: Frame | None = None) -> None:
        settings = self._settings
        frame = frame or self._expose(self._exposure_s)
        power_w = self._devices.call("monitor", "read_power_w")
        dark, noise_counts = self._darks.at(frame.exposure_s)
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
            "surfaces_nm": {
                role: signed_picture(1e9 * self._devices.call(role, "read_surface_m"))
                for role in settings.mirrors
            },
            "devices": self._devices.states(),
            "alignment": {
                **self._measure(frame, light, saturated, power_w, noise_counts),
                "fill": fill,
                "is_automatic": self._is_automatic,
                "has_spots": self._has_spots,
            },
        }

    def _expose(self, exposure_s: float) -> Frame:
        frame: Frame = self._devices.call("camera", "expose", exposure_s=exposure_s)
        return frame

    def _measure(
        self, frame: Frame, light: RealArray, saturated: BooleanArray, power_w: float, noise_counts: float
    ) -> dict[str, Any]:
        settings, camera = self._settings, self._settings.camera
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
