"""The keys of a `paired` stage: one rotator and one inserter, each chosen by its `model`."""

from typing import Literal, Self

from pydantic import Field, model_validator

from labctl.bench.file.section import Section
from labctl_drivers.links.indi_setting import IndiMoverOptions
from labctl_drivers.links.line import Port
from labctl_drivers.stages.catkit2 import CatkitFlipOptions, CatkitRotatorOptions


class ElliptecOptions(Section):
    port: Port
    """A serial device, or socket://HOST:PORT."""
    address: int = Field(default=0, ge=0, le=15)
    """The unit's address on its bus. New units are all at 0."""
    serial: str | None = None
    """When given, any other unit is refused."""
    timeout_s: float = Field(default=2.0, gt=0.0, le=60.0)
    """The wait for one reply."""
    move_timeout_s: float = Field(default=6.0, gt=0.0, le=600.0)
    """The wait for one move."""


class ElliptecRotatorOptions(ElliptecOptions):
    """Give each Elliptec unit its own address with Thorlabs' software, one at a time.

    Nothing can abort a move, and the driver cannot tell whether the unit has been homed. Its motor may run
    only 40 % of the time, so the driver rests up to 2 s after each move.
    """

    model: Literal["ell14"]


class ElliptecSliderOptions(ElliptecOptions):
    model: Literal["ell6", "ell9"]
    in_slot: int = Field(default=1, ge=0, le=3)
    """The slot that holds the polarizer, counted from 0."""
    out_slot: int = Field(default=0, ge=0, le=3)
    """An empty slot."""

    @model_validator(mode="after")
    def _has_two_slots(self) -> Self:
        if self.in_slot == self.out_slot:
            raise ValueError("in_slot and out_slot must differ")
        if self.model == "ell6" and max(self.in_slot, self.out_slot) > 1:
            raise ValueError("an ELL6 has slots 0 and 1 only")
        return self


class AptOptions(Section):
    port: Port
    """A serial device, or socket://HOST:PORT."""
    serial: str | None = None
    """When given, any other unit is refused."""
    timeout_s: float = Field(default=1.0, gt=0.0, le=60.0)
    """The wait for one reply."""
    move_timeout_s: float = Field(default=10.0, gt=0.0, le=600.0)
    """The wait for one move, beyond what its length and speed call for."""


class AptRotatorOptions(AptOptions):
    """It keeps its speed and backlash correction, and is homed with the settings of Thorlabs' Kinesis
    software.

    labctl 1.0 kept the unit's own homing settings. If those differed, find `crossed_deg` and `aligned_deg`
    again, or give the old offset as `home_offset_deg`. A KDC101 that names another stage is refused, and one
    that names none is taken on trust.
    """

    model: Literal["kdc101", "k10cr1", "k10cr2"]
    """A kdc101 must drive a PRM1Z8."""
    home_offset_deg: float = Field(default=4.0, ge=0.0, le=360.0)
    """How far the stage's zero lies from its home switch. Thorlabs' software uses 4°."""


class FlipMountOptions(AptOptions):
    model: Literal["mff101"]
    in_position: Literal[1, 2] = 1
    """The position in which the polarizer is in the beam."""


class EspOptions(Section):
    """The motor is switched on for its first move. If someone then switches it off, the run stops.

    The driver cannot tell whether it has been homed. Keep its backlash correction under 1°, or the guard
    takes it for a runaway.
    """

    model: Literal["esp301"]
    port: Port
    """A serial device, or socket://HOST:PORT."""
    axis: int = Field(ge=1, le=3)
    """Counted from 1."""
    baud_rate: int = Field(default=19200, gt=0)
    """19200 over RS-232, and 921600 over USB."""
    handshake: bool = False
    """RTS/CTS, which USB needs."""
    timeout_s: float = Field(default=1.0, gt=0.0, le=60.0)
    """The wait for one reply."""
    move_timeout_s: float = Field(default=120.0, gt=0.0, le=3600.0)
    """The wait for one move."""


class EspSlideOptions(EspOptions):
    in_mm: float = Field(ge=-2000.0, le=2000.0)
    """The position at which the polarizer is in the beam."""
    out_mm: float = Field(ge=-2000.0, le=2000.0)
    """A position at which it is clear of the beam."""
    tolerance_mm: float = Field(default=0.05, gt=0.0, le=5.0)
    """How near counts as there."""

    @model_validator(mode="after")
    def _has_two_places(self) -> Self:
        if abs(self.in_mm - self.out_mm) <= 2.0 * self.tolerance_mm:
            raise ValueError("in_mm and out_mm must differ by more than twice tolerance_mm")
        return self


class IndiRotatorOptions(IndiMoverOptions):
    """A command is sent once, and ends at rest on its target. One that cannot home turns to 0."""

    model: Literal["indi"]
    property: str = "ABS_ROTATOR_ANGLE"
    """The angle, in degrees from 0 to 360. MagAO-X's is absDeg or position."""


class IndiSlotOptions(IndiMoverOptions):
    property: str = "FILTER_SLOT"
    """A number, or a switch such as MagAO-X's presetName."""
    in_slot: int | str = 2
    """The number, or the switch's element, at which it is in the beam."""
    out_slot: int | str = 1
    """One at which it is clear of the beam."""

    @model_validator(mode="after")
    def _has_two_slots(self) -> Self:
        if self.in_slot == self.out_slot or type(self.in_slot) is not type(self.out_slot):
            raise ValueError("in_slot and out_slot must be two different numbers, or two different names")
        return self


class IndiInserterOptions(IndiSlotOptions):
    model: Literal["indi"]


class ByHandOptions(Section):
    model: Literal["by-hand", "fixed"]
    """The operator is asked to move it, or it is always in the beam."""


class StageOptions(Section):
    """One `rotator` and one `inserter`, each a mapping with a `model`. Elliptec units, and the axes of an
    ESP301, can share a port, across both stages.
    """

    rotator: (
        ElliptecRotatorOptions | AptRotatorOptions | EspOptions | IndiRotatorOptions | CatkitRotatorOptions
    ) = Field(discriminator="model")
    """What turns the polarizer."""
    inserter: (
        ElliptecSliderOptions
        | FlipMountOptions
        | EspSlideOptions
        | IndiInserterOptions
        | CatkitFlipOptions
        | ByHandOptions
    ) = Field(discriminator="model")
    """What moves it in and out of the beam."""
