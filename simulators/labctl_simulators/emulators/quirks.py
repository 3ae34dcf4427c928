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
    #: The camera rounds each exposure to a step of 35 µs, and reports the rounded value.
    "exposure-steps": _set("camera", exposure_step_s=35e-6),
    #: The camera rounds exposures likewise, but reports the value that was asked for.
    "hidden-exposure-steps": _set("camera", exposure_step_s=35e-6, reports_true_exposure=False),
    #: Each exposure lasts 20 µs longer than the camera reports.
    "hidden-exposure-offset": _set("camera", exposure_offset_s=20e-6),
    #: The camera's 12 bits are the upper ones of 16, so its top count is 65,520.
    "shifted-bits": _set("camera", bits=16, unused_low_bits=4),
    #: The camera shifts each readout window to a grid of 2 rows by 8 columns, and does not say so.
    "hidden-window-grid": _set("camera", window_grid=(2, 8)),
    #: The last third of every 29th frame is zero.
    "lost-rows": _set("camera", loses_rows=(29, 1 / 3)),
    #: The camera sends only frames of its whole sensor.
    "no-frames-in-windows": _set("camera", fails_in_windows=True),
    #: The camera says that it sends colour.
    "colour": _set("camera", is_colour=True),
    #: The Boston mirror deflects as the square of the voltage.
    "quadratic-mirror": _set("mirror", is_quadratic=True),
    #: The laser is emitting when labctl connects.
    "laser-left-on": lambda rack: rack.laser.press_emission(),
    #: The laser reports a closed interlock together with a fault in its circuit.
    "interlock-failure": _set("laser", has_circuit_failure=True),
    #: The laser sends text after its type number.
    "described-laser-type": _set("laser", description=b"SuperK"),
    #: The meter reads 1 µW low.
    "meter-zeroed-in-light": _set("monitor", zero_w=1e-6),
    #: The meter has a PEAK mode, and was left in it.
    "meter-in-peak-mode": _set("monitor", mode="PEAK"),
    #: APT units put unusual addresses in their replies.
    "odd-apt-addresses": _set_apt(host_address=0x80, own_address=0x00),
    #: APT units say that they jog, even at rest.
    "stuck-jog-bits": _set_apt(stuck_bits=0xC0),
    #: Each turn of the analyzer goes the wrong way at 10°/s until it is stopped.
    "runaway-analyzer": _runaway_analyzer,
}


def check_quirks(names: Iterable[str], models: dict[str, str]) -> None:
    for name in names:
        if name not in QUIRKS:
            raise InputError(f"there is no quirk {name!r}; choose from {', '.join(QUIRKS)}")
        if name == "quadratic-mirror" and models["mirror"] != "boston":
            raise InputError(f"the quirk {name} needs the boston mirror")
