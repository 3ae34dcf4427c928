"""Tries every device of a bench, and reports on each whatever happens to the others."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from labctl.bench.assembly import ask_at_terminal, bench_clock, connect
from labctl.bench.backend import BackendContext, inheritance_hint, mirror_drive, tuning_range
from labctl.bench.band import Band, TuningRange
from labctl.bench.devices import Region, warnings_of
from labctl.bench.layout.drive import largest_step
from labctl.bench.layout.geometry import lit_actuators
from labctl.bench.settings import BenchSettings
from labctl.errors import DeviceError, describe_error


@dataclass(frozen=True)
class Finding:
    role: str
    backend: str
    is_ok: bool
    #: The device and its readings, or else the fault and its likely cure.
    text: str
    warnings: tuple[str, ...] = ()


def check_devices(settings: BenchSettings) -> list[Finding]:
    """Each device is put in its safe state and read. No stage moves, and the laser stays off."""
    clock = bench_clock(settings)
    shared: dict[str, Any] = {}
    findings: list[Finding] = []
    # All stay open together, as in a run, so that two that clash are found out.
    with contextlib.ExitStack() as connections:
        for role, section in settings.device_sections.items():
            backend = section.backend
            try:
                context = BackendContext(
                    role, settings, clock, seed=0, attempt=0, ask=ask_at_terminal, shared=shared
                )
                device = connections.enter_context(connect(context))
                read = _READERS.get(context.kind, _read_nothing)
                text = f"{device.describe()}: {read(device, settings, role)}"
                warnings = warnings_of(device)
                if role == "monitor" and findings[0].is_ok:
                    warnings += _doubt_darkness(device, settings)
            except Exception as error:
                findings.append(
                    Finding(role, backend, False, describe_error(error) + inheritance_hint(settings, role))
                )
            else:
                findings.append(Finding(role, backend, True, text, tuple(warnings)))
    return findings


def _read_laser(laser: Any, settings: BenchSettings, role: str) -> str:
    if getattr(laser, "needs_operator", False):
        return "its state is not known"
    if not laser.is_interlock_closed():
        raise DeviceError("the interlock is open; close the door, check the key, and reset the laser")
    if laser.is_emitting():
        raise DeviceError("it still emits after it was switched off; turn its key")
    interlock = "interlock closed" if getattr(laser, "senses_interlock", True) else "no interlock can be read"
    return f"off, set to {laser.power_fraction():.1%}, {interlock}"


def _read_mirror(mirror: Any, settings: BenchSettings, role: str) -> str:
    settings = settings.with_only(getattr(settings, role))
    drive = mirror_drive(settings.mirror)
    if drive is None:
        return "labctl's channel is at zero" if hasattr(mirror, "others_m") else "flat"
    unit, max_stroke_m = f" {drive.unit}".rstrip(), settings.mirror.max_stroke_m
    flat, gain_nm = drive.flat[drive.present], 1e9 * drive.gain_m[drive.present]
    step, one, other = largest_step(drive.flat, drive.present)
    weak, lit = drive.weak(max_stroke_m), lit_actuators(settings)
    unused = drive.present & ~drive.useful(max_stroke_m)
    facts = [
        *drive.notes,
        f"the flat spans {flat.min():.4g} to {flat.max():.4g}{unit}, "
        f"of {drive.lowest:g} to {drive.highest:g} allowed",
        f"its largest step is {step:.3g}{unit}, from {one} to {other}",
        f"the median gain is {np.median(gain_nm):.3g} nm/{drive.unit or 'unit'}",
        f"{weak.sum()} actuators are weak (short of ±{1e9 * max_stroke_m:g} nm), "
        f"{(weak & lit).sum()} of them in the beam",
    ]
    if unused.any():
        facts.append(
            f"controllers leave out the {unused.sum()} weakest, {(unused & lit).sum()} of them in the beam"
        )
    return "; ".join(facts)


def _doubt_darkness(monitor: Any, settings: BenchSettings) -> list[str]:
    """A meter that was zeroed in the light reads low by that much, all night."""
    power_w = monitor.read_power_w()
    if abs(power_w) < settings.monitor.min_power_w:
        return []
    return [
        f"it reads {power_w:.3g} W with the laser off, beyond monitor.min_power_w; "
        "shield it from stray light, and zero it in the dark"
    ]


def _read_stage(stage: Any, settings: BenchSettings, role: str) -> str:
    inserted = getattr(stage, "is_inserted", lambda: None)()
    place = {True: "in", False: "out", None: "not known to be in or out"}[inserted]
    if getattr(settings, role).is_fixed and inserted is not False:
        place = "fixed in the beam"
    if getattr(stage, "needs_homing", bool)():
        return f"{place}, and will be homed before its first turn"
    return f"{place}, at {stage.angle_deg():.3f}°"


def _read_camera(camera: Any, settings: BenchSettings, role: str) -> str:
    limits = settings.camera
    exposure_s = limits.min_exposure_s
    counts = camera.expose(exposure_s, Region(0, 0, *limits.shape)).counts
    if counts.shape != limits.shape:
        raise DeviceError(f"it sent a frame of shape {counts.shape}; correct camera.shape")
    return f"{counts.min():g} to {counts.max():g} counts in {exposure_s:g} s"


def _read_filter(device: Any, settings: BenchSettings, role: str) -> str:
    allowed = tuning_range(settings).within(TuningRange(*getattr(device, "tuning_range", tuple)()))
    allowed.require(settings.band)
    band = device.band()
    now = "its band is not known" if band is None else f"at {Band(*band)}"
    return f"{now}; a run sets it to {settings.band}"


def _read_nothing(device: Any, settings: BenchSettings, role: str) -> str:
    return "in its safe state"


_READERS: dict[str, Callable[[Any, BenchSettings, str], str]] = {
    "laser": _read_laser,
    "mirror": _read_mirror,
    "stage": _read_stage,
    "camera": _read_camera,
    "filter": _read_filter,
    "monitor": lambda monitor, settings, role: (
        f"{monitor.read_power_w():.3g} W" if settings.monitor.is_present else "a nominal power stands in"
    ),
}
