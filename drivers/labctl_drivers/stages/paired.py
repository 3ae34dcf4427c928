"""A polarizer stage made of any rotator and any inserter."""

import contextlib

from labctl.bench.backend import Backend, BackendContext
from labctl.errors import DeviceError, LabctlError, LimitError
from labctl_drivers.links.line import Link, shared_link
from labctl_drivers.stages import apt, catkit2, elliptec, esp301, indi
from labctl_drivers.stages.motion import Inserter, OnPosition, Rotator, claim_unit
from labctl_drivers.stages.paired_options import (
    AptOptions,
    AptRotatorOptions,
    ElliptecOptions,
    ElliptecRotatorOptions,
    ElliptecSliderOptions,
    EspOptions,
    EspSlideOptions,
    FlipMountOptions,
    IndiInserterOptions,
    IndiRotatorOptions,
    StageOptions,
)


class ByHand:
    """Asks the operator. Its place is unknown until they have first confirmed one, unless it is fixed."""

    def __init__(self, context: BackendContext, is_fixed: bool) -> None:
        self._context, self._is_fixed = context, is_fixed
        self._inserted: bool | None = is_fixed or None

    def describe(self) -> str:
        return "none" if self._is_fixed else "moved by hand"

    def set_inserted(self, inserted: bool) -> None:
        if inserted != self._inserted:
            self._inserted = None
            role = self._context.role
            self._context.ask(
                f"Put the {role} in the beam." if inserted else f"Take the {role} out of the beam."
            )
            self._inserted = inserted

    def is_inserted(self) -> bool | None:
        return self._inserted

    def home(self) -> None:
        """There is nothing to home."""

    def stop(self) -> None:
        """There is nothing to stop."""


class PairedStage:
    allows_polling = True

    def __init__(self, options: StageOptions, context: BackendContext) -> None:
        failures = []
        with contextlib.ExitStack() as links:
            # Both halves are tried, so that one check names both faults.
            try:
                self._rotator = _open_rotator(options, context, links)
            except LabctlError as error:
                failures.append(str(error))
            try:
                self._inserter = _open_inserter(options, context, links)
            except LabctlError as error:
                failures.append(str(error))
            if failures:
                raise DeviceError("; and ".join(dict.fromkeys(failures)))
            self._links = links.pop_all()

    def describe(self) -> str:
        return f"{self._rotator.describe()}; in and out: {self._inserter.describe()}"

    def set_inserted(self, inserted: bool) -> None:
        self._inserter.set_inserted(inserted)

    def is_inserted(self) -> bool | None:
        return self._inserter.is_inserted()

    def rotate(self, angle_deg: float) -> None:
        self.rotate_watched(angle_deg, None)

    def rotate_watched(self, angle_deg: float, on_angle: OnPosition | None) -> None:
        if not abs(angle_deg) <= 3600.0:
            raise LimitError(f"{angle_deg}° is out of the range of {self._rotator.describe()}")
        self._rotator.rotate(angle_deg, on_angle)

    def turn_span_deg(self, start_deg: float, angle_deg: float) -> tuple[float, float]:
        return self._rotator.turn_span_deg(start_deg, angle_deg)

    def angle_deg(self) -> float:
        return self._rotator.angle_deg()

    def home(self) -> None:
        self._rotator.home()
        self._inserter.home()

    def needs_homing(self) -> bool:
        return self._rotator.needs_homing()

    def require_unmoved(self) -> None:
        for half in (self._rotator, self._inserter):
            getattr(half, "require_unmoved", bool)()

    def make_safe(self) -> None:
        try:
            self._rotator.stop()
        finally:
            self._inserter.stop()

    def close(self) -> None:
        self._links.close()


def _open_rotator(options: StageOptions, context: BackendContext, links: contextlib.ExitStack) -> Rotator:
    rotator = options.rotator
    tolerance_deg = getattr(context.settings, context.role).tolerance_deg
    if isinstance(rotator, IndiRotatorOptions):
        device = indi.claimed_device(rotator, rotator.property, "rotator", context, links)
        return indi.IndiRotator(device, rotator, tolerance_deg, context.clock)
    if isinstance(rotator, catkit2.CatkitRotatorOptions):
        claim_unit(f"{rotator.motor} of {rotator.service} at {rotator.port}", "rotator", context, links)
        return catkit2.CatkitRotator(rotator, tolerance_deg, context.clock)
    link = _claim(rotator, "rotator", context, links)
    match rotator:
        case ElliptecRotatorOptions():
            return elliptec.ElliptecRotator(link, rotator, tolerance_deg, context.clock)
        case AptRotatorOptions():
            return apt.AptRotator(link, rotator, tolerance_deg, context.clock)
    return esp301.EspRotator(link, rotator, tolerance_deg, context.clock)


def _open_inserter(options: StageOptions, context: BackendContext, links: contextlib.ExitStack) -> Inserter:
    match inserter := options.inserter:
        case ElliptecSliderOptions():
            return elliptec.ElliptecSlider(
                _claim(inserter, "inserter", context, links), inserter, context.clock
            )
        case FlipMountOptions():
            return apt.FlipMount(_claim(inserter, "inserter", context, links), inserter, context.clock)
        case EspSlideOptions():
            return esp301.EspSlide(_claim(inserter, "inserter", context, links), inserter, context.clock)
        case IndiInserterOptions():
            device = indi.claimed_device(inserter, inserter.property, "inserter", context, links)
            return indi.IndiInserter(device, inserter, context.clock)
        case catkit2.CatkitFlipOptions():
            claim_unit(f"{inserter.service} at {inserter.port}", "inserter", context, links)
            return catkit2.CatkitFlipMount(inserter, context.clock)
    return ByHand(context, inserter.model == "fixed")


def _claim(
    options: ElliptecOptions | AptOptions | EspOptions,
    half: str,
    context: BackendContext,
    links: contextlib.ExitStack,
) -> Link:
    """The link to a unit that no other part of the bench has named."""
    match options:
        case ElliptecOptions():
            unit, line = options.address, ("Elliptec", elliptec.BAUD_RATE, False)
        case EspOptions():
            unit, line = options.axis, ("ESP301", options.baud_rate, options.handshake)
        case _:
            unit, line = 0, ("APT", apt.BAUD_RATE, True)
    link = links.enter_context(shared_link(context.shared, options.port, *line))
    claim_unit(f"unit {unit} of {link.port}", half, context, links)
    return link


PAIRED = Backend(StageOptions, PairedStage)
