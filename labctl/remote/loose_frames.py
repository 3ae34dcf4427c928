"""Frames taken outside any run, saved with the header of a run's frames."""

import contextlib
import math
from pathlib import Path
from typing import Any

from labctl.bench.band import Band
from labctl.bench.devices import Frame
from labctl.bench.guard.light import StageState
from labctl.errors import InputError
from labctl.records import frames
from labctl.records.fits import Cards
from labctl.remote.direct import Devices


def _monitor_w(devices: Devices) -> float:
    with contextlib.suppress(InputError):  # A server may have only the camera.
        return float(devices.call("monitor", "read_power_w"))
    return math.nan


def origin_cards(devices: Devices) -> Cards:
    return {**frames.origin_cards(devices.settings(), "", devices.is_simulated()), "RUNID": (None, "")}


def save_frame(devices: Devices, path: Path, **exposure: Any) -> Frame:
    """Expose between two readings of the monitor."""
    before_w = _monitor_w(devices)
    frame: Frame = devices.call("camera", "expose", **exposure)
    after_w, settings, states = _monitor_w(devices), devices.settings(), devices.states()
    stored = frames.StoredFrame(
        name=path.name,
        counts=frame.counts,
        exposure_s=frame.exposure_s,
        region=frame.region,
        power_w=(before_w + after_w) / 2,
        power_before_w=before_w,
        power_after_w=after_w,
        started_s=frame.started_s,
        purpose="",
    )
    laser = states.get("laser") or {}
    stages = {role: StageState(**states.get(role) or {}) for role in ("polarizer", "analyzer")}
    cards = {
        **origin_cards(devices),
        **frames.device_cards(settings, laser.get("emitting"), laser.get("power_fraction"), **stages),
        **frames.axis_cards(settings, *frame.region[:2]),
    }
    if settings.filter:
        band = states.get("filter") or {}
        cards |= frames.band_cards(Band(**band) if band.get("centre_m") else None)
    frames.write_frame(path, stored, frame.counts, cards)
    return frame
