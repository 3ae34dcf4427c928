"""Awkward things that real devices have been reported to do, which the emulators do on request."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

from labctl.errors import InputError
from labctl_simulators.emulators.apt import AptUnit
from labctl_simulators.emulators.motor import Motor
from labctl_simulators.emulators.superk import SuperK
from labctl_simulators.emulators.wire import Instrument


class Emulated(Protocol):
    """The emulators of one bench."""

    laser: SuperK
    motors: dict[str, Motor]
    controllers: dict[str, Instrument]


def _set(device: str, **values: Any) -> Callable[[Emulated], None]:
    return lambda rack: vars(getattr(rack, device)).update(values)


def _set_apt(**values: Any) -> Callable[[Emulated], None]:
    def apply(rack: Emulated) -> None:
        for unit in rack.controllers.values():
            if isinstance(unit, AptUnit):
                vars(unit).update(values)

    return apply


def _runaway_analyzer(rack: Emulated) -> None:
    rack.motors["analyzer rotator"].runs_away_per_s = 10.0


QUIRKS: dict[str, Callable[[Emulated], None]] = {
    "exposure-steps": _set("camera", exposure_step_s=35e-6),
    "hidden-exposure-steps": _set("camera", exposure_step_s=35e-6, reports_true_exposure=False),
    "hidden-exposure-offset": _set("camera", exposure_offset_s=20e-6),
    "shifted-bits": _set("camera", bits=16, unused_low_bits=4),
    "hidden-window-grid": _set("camera", window_grid=(2, 8)),
    "lost-rows": _set("camera", loses_rows=(29, 1 / 3)),
    "no-frames-in-windows": _set("camera", fails_in_windows=True),
    "colour": _set("camera", is_colour=True),
    "quadratic-mirror": _set("mirror", is_quadratic=True),
    "laser-left-on": lambda rack: rack.laser.press_emission(),
    "interlock-failure": _set("laser", has_circuit_failure=True),
    "described-laser-type": _set("laser", description=b"SuperK"),
    "meter-zeroed-in-light": _set("monitor", zero_w=1e-6),
    "meter-in-peak-mode": _set("monitor", mode="PEAK"),
    "odd-apt-addresses": _set_apt(host_address=0x80, own_address=0x00),
    "stuck-jog-bits": _set_apt(stuck_bits=0xC0),
    "runaway-analyzer": _runaway_analyzer,
}


def check_quirks(names: Iterable[str], models: dict[str, str]) -> None:
    for name in names:
        if name not in QUIRKS:
            raise InputError(f"there is no quirk {name!r}; choose from {', '.join(QUIRKS)}")
        if name == "quadratic-mirror" and models["mirror"] != "boston":
            raise InputError(f"the quirk {name} needs the boston mirror")
