"""A source that is always on, in the laser's role: an INDI attenuator sets its power, and a block cuts it."""

import contextlib
import math

from pydantic import Field

from labctl.bench.backend import Backend, BackendContext
from labctl.bench.file.section import Section
from labctl.errors import DeviceError
from labctl_drivers.links.indi_setting import IndiMoverOptions, Scale, Setting
from labctl_drivers.stages.indi import IndiInserter, claimed_device
from labctl_drivers.stages.paired_options import IndiSlotOptions


class AttenuatorOptions(IndiMoverOptions):
    property: str = "attenuation"
    """The attenuation, in dB."""
    full_power_db: float = Field(default=0.0, ge=0.0, le=100.0)
    """The attenuation that counts as a power fraction of 1. labctl never asks for less."""
    tolerance_db: float = Field(default=0.02, gt=0.0, le=0.5)
    """How near counts as there. The power is then taken to be the one asked for."""


class BlockOptions(IndiSlotOptions):
    # No defaults: with a wrong guess, the safe state would let the light through.
    in_slot: int | str
    """The number, or the switch's element, at which it stops the beam."""
    out_slot: int | str
    """One at which it is clear of the beam."""


class AttenuatedSourceOptions(Section):
    attenuator: AttenuatorOptions
    """What sets the power."""
    block: BlockOptions
    """What stops the light when it is in the beam."""


class AttenuatedSource:
    allows_polling = True
    senses_interlock = False
    stop_cause = "the beam block or the attenuator moved"

    def __init__(self, options: AttenuatedSourceOptions, context: BackendContext) -> None:
        self._options = attenuator = options.attenuator
        self._clock = context.clock
        #: The power last set, and whether the block was last taken out. The safe state forgets both.
        self._fraction: float | None = None
        self._is_lit = False
        with contextlib.ExitStack() as held:
            block = claimed_device(options.block, options.block.property, "block", context, held)
            self._block = IndiInserter(block, options.block, context.clock)
            device = claimed_device(attenuator, attenuator.property, "attenuator", context, held)
            scale = Scale(attenuator.tolerance_db, scatter=attenuator.tolerance_db)
            self._attenuation = Setting(device, attenuator.property, scale, attenuator)
            self._description = f"attenuator: {device.describe()}; block: {block.describe()}"
            self._held = held.pop_all()

    def describe(self) -> str:
        return self._description

    def set_emission(self, on: bool) -> None:
        if on and self._fraction is None:
            # Its last user may have left it beyond full power, which reads as 1.
            self.set_power(self.power_fraction())
        self._is_lit = False
        self._block.set_inserted(not on, is_stoppable=on)
        self._is_lit = on

    def is_emitting(self) -> bool:
        """Any move by another hand ends the light that labctl set. The guard then blocks the beam."""
        is_blocked = self._block.is_inserted() is True
        is_disturbed = self._block.setting.is_disturbed or self._attenuation.is_disturbed
        return not is_blocked and not (self._is_lit and is_disturbed)

    def set_power(self, fraction: float) -> None:
        self._attenuation.reach(self._attenuation_db(fraction), self._clock.raise_if_interrupted)
        self._fraction = fraction

    def power_fraction(self) -> float:
        # On its way, it may be about to pass far more.
        found_db, fraction = self._attenuation.await_rest(), self._fraction
        if fraction and abs(found_db - self._attenuation_db(fraction)) <= self._options.tolerance_db:
            return fraction
        if math.isnan(found_db):
            raise DeviceError("its attenuator gives no reading; set it once in its own software")
        return min(math.pow(10.0, (self._options.full_power_db - found_db) / 10.0), 1.0)

    def is_interlock_closed(self) -> bool:
        return True

    def require_unmoved(self) -> None:
        """A dark frame must be dark. While there is light, `is_emitting` tells."""
        if not self._is_lit:
            self._block.require_unmoved()

    def make_safe(self) -> None:
        self._fraction = None
        self._block.stop()
        self.set_emission(False)

    def close(self) -> None:
        self._held.close()

    def _attenuation_db(self, fraction: float) -> float:
        return self._options.full_power_db - 10.0 * math.log10(fraction)


ATTENUATED_SOURCE = Backend(AttenuatedSourceOptions, AttenuatedSource)
