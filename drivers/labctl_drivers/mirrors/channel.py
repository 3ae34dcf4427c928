"""A mirror that is the sum of several programs' channels, one of which is labctl's."""

import threading
from collections.abc import Sequence

import numpy as np
from pydantic import Field

from labctl.arrays import BooleanArray, IntegerArray, RealArray
from labctl.bench.backend import BackendContext
from labctl.bench.file.section import Section
from labctl.errors import DeviceError, InputError, LimitError
from labctl_drivers.links.streams import Remade, Stream, Watched, wait_until
from labctl_drivers.mirrors.common import require_lit_actuators
from labctl_drivers.mirrors.map_files import first_of


class ChannelOptions(Section):
    tolerance_m: float = Field(default=1e-9, gt=0.0, le=1e-7)
    """How far the total that is read back may be from the channels' sum. It must cover a converter's step."""
    timeout_s: float = Field(default=5.0, gt=0.0, le=600.0)
    """The wait for that total."""


class ChannelMirror:
    """`places` gives each actuator's index in a stream's flattened array, or -1 where the grid has none.

    `receipt` is written once `total` has been passed on. By default it is `total` itself.
    """

    def __init__(
        self,
        options: ChannelOptions,
        context: BackendContext,
        *,
        channels: Sequence[Stream],
        own: str,
        flats: Sequence[str],
        total: Stream,
        receipt: Stream | None = None,
        places: IntegerArray,
        metres_per_unit: float,
    ) -> None:
        self._options, self._clock, self._total = options, context.clock, total
        self._receipt = receipt or total
        self._places, self._metres_per_unit, self._flats = places, metres_per_unit, flats
        self._channels = {channel.name: Watched(channel) for channel in channels}
        if unknown := {own, *flats} - self._channels.keys():
            raise InputError(
                f"the mirror has no channel {min(unknown)}; choose from {', '.join(self._channels)}"
            )
        if own in flats:
            raise InputError(f"{own} holds the flat, which labctl would erase; give it another `channel`")
        require_lit_actuators(places >= 0, context.settings)
        self._responds: BooleanArray = places >= 0
        for actuator in context.settings.mirror.dead_actuators:
            self._responds[actuator] = False
        self._own = self._channels[own]
        self._shape = total.read().shape
        # A write and the note of its count are one step, or the safe state would pass for another program.
        self._lock = threading.RLock()
        self._read_channels()
        self._found_m = float(np.abs(self._own_m).max())

    def describe(self) -> str:
        return (
            f"channel {self._own.stream.name}, in units of {self._metres_per_unit:g} m of surface; the safe "
            f"state zeroes it, and leaves {self._left()}"
        )

    def warnings(self) -> list[str]:
        warnings = []
        if self.others_m().any():
            warnings.append(f"It is not flat in its safe state, which leaves {self._left()}.")
        if self._found_m != 0.0:
            warnings.append(
                f"labctl erased up to {1e9 * self._found_m:.3g} nm in its channel, {self._own.stream.name}. "
                "Check that no other program uses it."
            )
        return warnings

    def others_m(self) -> RealArray:
        return self._sum_m(*self._flats)

    def require_unmoved(self) -> None:
        with self._lock:
            if written := [name for name, channel in self._channels.items() if channel.was_written()]:
                self._read_channels()
                raise DeviceError(
                    f"another program wrote to {', '.join(written)}; stop it, and put back what was there "
                    f"before you resume. The safe state leaves {self._left()}"
                )

    def apply(self, surface_m: RealArray) -> None:
        if np.shape(surface_m) != self._places.shape or not np.isfinite(surface_m).all():
            raise LimitError(f"mirror command refused: send finite heights of shape {self._places.shape}")
        self._send(surface_m, is_command=True)

    def make_safe(self) -> None:
        self._send(np.zeros(self._places.shape), is_command=False)

    def close(self) -> None:
        for stream in (self._total, *(channel.stream for channel in self._channels.values())):
            stream.close()

    def _send(self, surface_m: RealArray, is_command: bool) -> None:
        """Returns when the program that sums the channels has passed it on."""
        present, values = self._places >= 0, np.zeros(self._shape)
        values.flat[self._places[present]] = surface_m[present] / self._metres_per_unit
        with self._lock:
            try:
                count = self._receipt.count()
            except Remade:
                count = -1
            self._own.write(values)
            self._own_m = np.where(present, surface_m, 0.0)
        problem: str | None = None

        def has_arrived() -> bool:
            nonlocal problem
            try:
                problem = self._problem(count, is_command)
            except Remade as error:
                problem = str(error)
            return problem is None

        if not wait_until(has_arrived, self._options.timeout_s, self._clock if is_command else None):
            self.require_unmoved()
            raise DeviceError(problem)

    def _problem(self, count: int, is_command: bool) -> str | None:
        if self._receipt.count() <= count:
            return "it did not follow; check that the program which sums its channels is running"
        # Before a command the others were found unchanged. The safe state takes them as they come.
        others_m = self._sum_m() if is_command else sum(self._others_now_m().values())
        error_m = self._on_grid(self._total) - others_m - self._own_m
        # The sum may have its mean taken out, or a bias added.
        error_m = np.where(self._responds, np.abs(error_m - np.median(error_m[self._responds])), 0.0)
        if (is_near := error_m <= self._options.tolerance_m).all():
            return None
        at = first_of(~is_near)
        return (
            f"actuator {at} of {self._total.name} is {error_m[at]:.3g} m from the sum of the channels, over "
            "`tolerance_m`; look for an actuator that is clipped, and at the other channels"
        )

    def _read_channels(self) -> None:
        self._held_m, self._own_m = self._others_now_m(), self._on_grid(self._own.stream)

    def _others_now_m(self) -> dict[str, RealArray]:
        return {
            name: self._on_grid(each.stream) for name, each in self._channels.items() if each != self._own
        }

    def _on_grid(self, stream: Stream) -> RealArray:
        values = stream.read()
        if values.shape != self._shape or values.dtype.kind != "f":
            raise DeviceError(
                f"{stream.name} holds {values.dtype} of shape {values.shape}, and not real numbers of shape "
                f"{self._shape}; check that it is this mirror's"
            )
        return (
            np.where(self._places >= 0, values.astype(float).take(self._places), 0.0) * self._metres_per_unit
        )

    def _sum_m(self, *without: str) -> RealArray:
        held_m = (each_m for name, each_m in self._held_m.items() if name not in without)
        return sum(held_m, np.zeros(self._places.shape))

    def _left(self) -> str:
        held = [
            f"{name} (the flat)"
            if name in self._flats
            else f"{name} (up to {1e9 * abs(each_m).max():.3g} nm)"
            for name, each_m in self._held_m.items()
            if each_m.any()
        ]
        return ", ".join(held) or "the other channels, which are empty"
