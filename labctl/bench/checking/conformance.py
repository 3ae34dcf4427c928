"""What every backend must do in its role: the suite behind `labctl check --conformance` and our own tests.

Everything goes through the guard, at low power and a small part of the stroke.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, get_args

import numpy as np

from labctl.bench.assembly import ROLES, Bench
from labctl.bench.checking import filter_conformance
from labctl.bench.devices import Region
from labctl.bench.file.device_sections import MirrorRole
from labctl.bench.guard.stage import GuardedStage
from labctl.bench.limits import project_onto_limits
from labctl.errors import Aborted, DeviceError, LimitError

Need = Literal[
    "a monitor",
    "a laser that labctl switches",
    "an adjustable laser",
    "a second mirror",
    "a polarizer that can leave the beam",
    "an analyzer that can leave the beam",
]

_MOVABLE: dict[str, Need] = {
    "polarizer": "a polarizer that can leave the beam",
    "analyzer": "an analyzer that can leave the beam",
}


@dataclass(frozen=True)
class Check:
    name: str
    function: Callable[[Bench], None]
    #: It moves a device, or lights the laser.
    moves: bool = False
    needs: tuple[Need, ...] = ()

    def lacking(self, bench: Bench) -> Need | None:
        """What this bench lacks for it."""
        settings = bench.settings
        present: dict[Need, bool] = {
            "a second mirror": settings.second_mirror is not None,
            _MOVABLE["polarizer"]: not settings.polarizer.is_fixed,
            _MOVABLE["analyzer"]: not settings.analyzer.is_fixed,
            "a monitor": settings.monitor.is_present,
            "a laser that labctl switches": not bench.laser.needs_operator,
            "an adjustable laser": settings.laser.min_power_fraction
            < min(settings.laser.max_power_fraction, settings.laser.max_open_power_fraction),
        }
        return next((need for need in self.needs if not present[need]), None)

    def run(self, bench: Bench) -> None:
        """Raises DeviceError with what was seen. The bench is left in its safe state."""
        try:
            self.function(bench)
        finally:
            bench.wind_down()
            failures = bench.make_safe()
        _require(not failures, f"afterwards the safe state failed: {'; '.join(failures)}")


def _require(is_right: object, seen: str) -> None:
    if not is_right:
        raise DeviceError(seen)


def _light_up(bench: Bench) -> None:
    first, second = bench.settings.polarizer, bench.settings.analyzer
    bench.polarizer.set_inserted(first.is_fixed)
    bench.analyzer.set_inserted(second.is_fixed)
    if first.is_fixed and second.is_fixed:
        bench.polarizer.rotate(first.aligned_deg)
        bench.analyzer.rotate(second.crossed_deg + 90.0)
    if bench.filter:
        bench.filter.return_to(bench.settings.band)
    bench.laser.set_power(bench.settings.laser.min_power_fraction)
    bench.laser.set_emission(True)


def _whole(bench: Bench) -> Region:
    return Region(0, 0, *bench.settings.camera.shape)


def _names_itself(role: str, bench: Bench) -> None:
    device = bench.guard(role)
    device.make_safe()
    device.make_safe()
    description = device.describe()
    _require(isinstance(description, str) and description.strip(), f"describe gave {description!r}")


def _laser_starts_off(bench: Bench) -> None:
    _require(not bench.laser.is_emitting(), "it says that it emits after make_safe")
    _require(bench.laser.is_interlock_closed(), "its interlock is open")
    # The guard refuses a fraction outside 0 to 1.
    bench.laser.power_fraction()


def _laser_reads_back(bench: Bench) -> None:
    for fraction in (bench.laser.allowed_power_fraction(), bench.settings.laser.min_power_fraction):
        bench.laser.set_power(fraction)
        read = bench.laser.power_fraction()
        _require(abs(read - fraction) <= 5.1e-4, f"it reads {read:g} when set to {fraction:g}")
    _require(not bench.laser.is_emitting(), "setting the power switched it on")


def _laser_emits_until_safe(bench: Bench) -> None:
    _light_up(bench)
    _require(bench.laser.is_emitting(), "it says that it is off after set_emission(True)")
    bench.laser.make_safe()
    _require(not bench.laser.is_emitting(), "it still emits after make_safe")


def _laser_obeys_a_stop(bench: Bench) -> None:
    _light_up(bench)
    stopper = threading.Thread(target=bench.emergency_stop)
    stopper.start()
    stopper.join()
    try:
        # Read first: the refused command makes the bench safe once more, from this thread.
        is_off = not bench.laser.is_emitting()
        bench.laser.set_emission(True)
    except Aborted:
        _require(is_off, "it still emits. make_safe must work from any thread")
    else:
        raise DeviceError("it could be switched on again during the stop")
    finally:
        bench.clear_stop()


def _monitor_reads_dark(bench: Bench) -> None:
    if bench.laser.needs_operator:
        bench.laser.set_emission(False)
    power_w = bench.monitor.read_power_w()
    _require(
        abs(power_w) < bench.settings.monitor.min_power_w,
        f"it reads {power_w:.3g} W, over monitor.min_power_w",
    )


def _monitor_follows(bench: Bench) -> None:
    _light_up(bench)
    low_w = bench.monitor.read_power_w()
    bench.laser.set_power(bench.laser.allowed_power_fraction())
    high_w = bench.monitor.read_power_w()
    _require(
        bench.settings.monitor.min_power_w < low_w < high_w,
        f"it reads {low_w:.3g} W at the lowest power, and {high_w:.3g} W at a higher one",
    )


def _stage(role: str, bench: Bench) -> GuardedStage:
    return bench.polarizer if role == "polarizer" else bench.analyzer


def _require_angle(role: str, bench: Bench, expected_deg: float) -> None:
    angle_deg = _stage(role, bench).angle_deg()
    is_near = abs(angle_deg - expected_deg) <= getattr(bench.settings, role).tolerance_deg
    _require(is_near, f"it reports {angle_deg:.4f}°, where {expected_deg:.4f}° is expected")


def _stage_is_steady(role: str, bench: Bench) -> None:
    _stage(role, bench).is_inserted()
    _require_angle(role, bench, _stage(role, bench).angle_deg())


def _stage_turns(role: str, bench: Bench) -> None:
    _stage(role, bench).home()
    _require_angle(role, bench, 0.0)
    for angle_deg in (45.0, 45.0, 44.5, -10.0, 0.0):
        _stage(role, bench).rotate(angle_deg)
        _require_angle(role, bench, angle_deg)


def _stage_goes_in_and_out(role: str, bench: Bench) -> None:
    stage = _stage(role, bench)
    stage.rotate(5.0)
    for inserted in (True, True, False, False):
        stage.set_inserted(inserted)
        _require(stage.is_inserted() is inserted, f"is_inserted is not {inserted} after it was set so")
    _require_angle(role, bench, 5.0)


def _polarizer_dims(bench: Bench) -> None:
    _light_up(bench)
    out_w = bench.monitor.read_power_w()
    bench.polarizer.set_inserted(True)
    in_w = bench.monitor.read_power_w()
    _require(in_w < 0.99 * out_w, f"the monitor reads {in_w:.3g} W with it in, and {out_w:.3g} W with it out")


def _mirror_takes_a_surface(role: MirrorRole, bench: Bench) -> None:
    mirror, limits = bench.mirrors[role], bench.settings.mirrors[role]
    shares = np.random.default_rng(0).uniform(-0.02, 0.02, mirror.surface_m.shape)
    surface_m = project_onto_limits(shares * limits.max_stroke_m, limits)
    mirror.apply(surface_m)
    _require(np.array_equal(mirror.surface_m, surface_m), "another surface was recorded")
    mirror.make_safe()
    _require(not mirror.surface_m.any(), "it is not flat after make_safe")


def _mirror_refuses_nan(role: MirrorRole, bench: Bench) -> None:
    mirror = bench.mirrors[role]
    try:
        mirror.apply(np.full_like(mirror.surface_m, np.nan))
    except LimitError:
        _require(not mirror.surface_m.any(), "it moved")
    else:
        raise DeviceError("NaN was accepted")


def _camera_gives_what_is_asked(bench: Bench) -> None:
    rows, columns = bench.settings.camera.shape
    exposure_s = max(bench.settings.camera.min_exposure_s, 2e-3)
    # The guard refuses another region or shape.
    for region in (
        _whole(bench),
        Region(3, 5, min(7, rows - 3), min(11, columns - 5)),
        Region(rows - 2, columns - 3, 2, 3),
        _whole(bench),
    ):
        before_s = bench.clock.now_s()
        frame = bench.camera.expose(exposure_s, region)
        is_near = abs(frame.exposure_s - exposure_s) <= 0.1 * exposure_s
        _require(is_near, f"it exposed for {frame.exposure_s:g} s, when asked for {exposure_s:g} s")
        _require(before_s <= frame.started_s <= bench.clock.now_s(), "started_s is not on the bench's clock")


def _camera_keeps_frames_apart(bench: Bench) -> None:
    exposure_s = max(bench.settings.camera.min_exposure_s, 2e-3)
    first, second = (bench.camera.expose(exposure_s, _whole(bench)) for _ in range(2))
    _require(not np.shares_memory(first.counts, second.counts), "two frames share their memory. Copy each")


def _frames_are_fresh(bench: Bench) -> None:
    limits = bench.settings.camera
    exposure_s = limits.min_exposure_s

    def brightness(on: bool) -> float:
        bench.laser.set_emission(on)
        return float(np.percentile(bench.camera.expose(exposure_s, _whole(bench)).counts, 99))

    _light_up(bench)
    while abs(brightness(True) - brightness(False)) < 100 and exposure_s < limits.max_exposure_s:
        exposure_s = min(10 * exposure_s, limits.max_exposure_s)
    for _ in range(3):
        lit, dark = brightness(True), brightness(False)
        cause = (
            "It runs a frame behind" if dark > lit + 50 else "No light reaches it, or it runs frames behind"
        )
        _require(
            lit > dark + 50,
            f"it shows {lit:.0f} counts with the laser on, and {dark:.0f} with it off. {cause}",
        )


def checks(others: tuple[str, ...] = ()) -> list[Check]:
    """For the roles of every bench, and for the other roles and the further devices of these names."""
    switched: tuple[Need, ...] = ("a laser that labctl switches",)
    listed = [
        *(
            Check(f"{role} names itself, and can be made safe twice", partial(_names_itself, role))
            for role in (*ROLES, *others)
        ),
        Check("laser starts off, with its interlock closed", _laser_starts_off),
        Check("laser reads back its power", _laser_reads_back, moves=True, needs=switched),
        Check("laser emits until it is made safe", _laser_emits_until_safe, moves=True, needs=switched),
        Check(
            "laser goes off at a stop from another thread", _laser_obeys_a_stop, moves=True, needs=switched
        ),
        Check("monitor reads dark with the laser off", _monitor_reads_dark, needs=("a monitor",)),
        Check(
            "monitor follows the laser",
            _monitor_follows,
            moves=True,
            needs=("a monitor", "an adjustable laser"),
        ),
    ]
    for role in ("polarizer", "analyzer"):
        listed += [
            Check(f"{role} reports a steady place", partial(_stage_is_steady, role)),
            Check(
                f"{role} homes, and turns both ways and below zero", partial(_stage_turns, role), moves=True
            ),
            Check(
                f"{role} goes in and out, and keeps its angle",
                partial(_stage_goes_in_and_out, role),
                moves=True,
                needs=(_MOVABLE[role],),
            ),
        ]
    if "filter" in others:
        listed += [
            Check("filter is never sent a band outside its range", filter_conformance.refuses_bad_bands),
            Check("filter tunes both ways, and stays when made safe", filter_conformance.tunes, moves=True),
            Check("filter passes light", filter_conformance.passes_light, moves=True, needs=("a monitor",)),
        ]
    listed.append(
        Check(
            "polarizer in the beam dims the monitor",
            _polarizer_dims,
            moves=True,
            needs=("a monitor", _MOVABLE["polarizer"]),
        )
    )
    for name in get_args(MirrorRole)[: 1 + ("second_mirror" in others)]:
        section: tuple[Need, ...] = () if name == "mirror" else ("a second mirror",)
        listed += [
            Check(
                f"{name} takes a surface, and goes flat",
                partial(_mirror_takes_a_surface, name),
                moves=True,
                needs=section,
            ),
            Check(f"{name} is never sent NaN", partial(_mirror_refuses_nan, name), needs=section),
        ]
    return [
        *listed,
        Check("camera gives the region and exposure asked for", _camera_gives_what_is_asked),
        Check("camera never reuses a frame's memory", _camera_keeps_frames_apart),
        Check("every frame shows the light as it is now", _frames_are_fresh, moves=True),
    ]
