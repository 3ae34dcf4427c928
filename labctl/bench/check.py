"""Tries every device of a bench, and reports on each whatever happens to the others."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from labctl.bench.assembly import ROLES, ask_at_terminal, bench_clock, connect, device_section
from labctl.bench.backend import BackendContext, Role
from labctl.bench.devices import Region
from labctl.bench.guard.supervisor import describe_error
from labctl.bench.settings import BenchSettings
from labctl.errors import DeviceError


@dataclass(frozen=True)
class Finding:
    role: Role
    backend: str
    is_ok: bool
    #: The device and its readings, or else the fault and its likely cure.
    text: str


def check_devices(settings: BenchSettings) -> list[Finding]:
    """Each device is put in its safe state and read. No stage moves, and the laser stays off."""
    clock = bench_clock(settings)
    shared: dict[str, Any] = {}
    findings = []
    # All stay open together, as in a run, so that two that clash are found out.
    with contextlib.ExitStack() as connections:
        for role in ROLES:
            backend = device_section(settings, role).backend
            try:
                context = BackendContext(role, settings, clock, 0, 0, ask_at_terminal, shared)
                device = connections.enter_context(connect(context))
                text = f"{device.describe()}: {_READERS[role](device, settings)}"
            except Exception as error:
                findings.append(Finding(role, backend, False, describe_error(error)))
            else:
                findings.append(Finding(role, backend, True, text))
    return findings


def _read_laser(laser: Any, settings: BenchSettings) -> str:
    if not laser.is_interlock_closed():
        raise DeviceError("the interlock is open; close the door, check the key, and reset the laser")
    if laser.is_emitting():
        raise DeviceError("it still emits after it was switched off; turn its key")
    return f"off, set to {laser.power_fraction():.1%}, interlock closed"


def _read_stage(stage: Any, settings: BenchSettings) -> str:
    place = {True: "in", False: "out", None: "not known to be in or out"}[stage.is_inserted()]
    if getattr(stage, "needs_homing", bool)():
        return f"{place}, and will be homed before its first turn"
    return f"{place}, at {stage.angle_deg():.3f}°"


def _read_camera(camera: Any, settings: BenchSettings) -> str:
    limits = settings.camera
    exposure_s = limits.min_exposure_s
    counts = camera.expose(exposure_s, Region(0, 0, *limits.shape)).counts
    if counts.shape != limits.shape:
        raise DeviceError(f"it sent a frame of shape {counts.shape}; correct camera.shape")
    return f"{counts.min():g} to {counts.max():g} counts in {exposure_s:g} s"


_READERS: dict[Role, Callable[[Any, BenchSettings], str]] = {
    "laser": _read_laser,
    "mirror": lambda mirror, settings: "flat",
    "polarizer": _read_stage,
    "analyzer": _read_stage,
    "camera": _read_camera,
    "monitor": lambda monitor, settings: f"{monitor.read_power_w():.3g} W",
}
