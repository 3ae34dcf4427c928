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


class Channels:
    """The streams of one sum, in their own unit. The two mirrors of a pair share them.

    `receipt` is written once `total` has been passed on.
    """

    def __init__(self, streams: Sequence[Stream], own: str, total: Stream, receipt: Stream) -> None:
        self.watched = {stream.name: Watched(stream) for stream in streams}
        self.own, self.total, self.receipt = own, total, receipt
        self.require_named(own)
        #: What labctl last wrote.
        self.ours: RealArray = np.zeros(total.read().shape)
        #: The most that was in labctl's channel before.
        self.found = float(np.abs(self.read(self.watched[own].stream)).max())
        #: The others, as they were when last found written.
        self.held = self.others_now()
        # A write and the note of its count are one step, or the safe state would pass for another program.
        self.lock = threading.RLock()

    def require_named(self, *names: str) -> None:
        if unknown := set(names) - self.watched.keys():
            raise InputError(f"it has no channel {min(unknown)}; choose from {', '.join(self.watched)}")

    def read(self, stream: Stream) -> RealArray:
        values = stream.read()
        if values.shape != self.ours.shape or values.dtype.kind != "f":
            raise DeviceError(
                f"{stream.name} holds {values.dtype} of shape {values.shape}, and not real numbers of shape "
                f"{self.ours.shape}; check that it is this mirror's"
            )
        return values.astype(float)

    def others_now(self) -> dict[str, RealArray]:
        return {name: self.read(each.stream) for name, each in self.watched.items() if name != self.own}

    def written_by_others(self) -> list[str]:
        with self.lock:
            if written := [name for name, channel in self.watched.items() if channel.was_written()]:
                self.held = self.others_now()
        return written

    def write(self, places: IntegerArray, values: RealArray) -> int:
        """Returns the receipt's count from before."""
        with self.lock:
            try:
                count = self.receipt.count()
            except Remade:
                count = -1
            self.ours.flat[places] = values
            self.watched[self.own].write(self.ours)
        return count

    def close(self) -> None:
        for stream in (self.total, *(channel.stream for channel in self.watched.values())):
            stream.close()


class ChannelMirror:
    """`places` gives each actuator's index in a stream's flattened array, or -1 where the grid has none."""

    #: The sum may have its mean taken out, or a bias added.
    may_have_bias = True

    def __init__(
        self,
        options: ChannelOptions,
        context: BackendContext,
        channels: Channels,
        *,
        flats: Sequence[str],
        places: IntegerArray,
        metres_per_unit: float,
    ) -> None:
        self._options, self._clock, self._channels = options, context.clock, channels
        self._places, self._metres_per_unit, self._flats = places, metres_per_unit, flats
        channels.require_named(*flats)
        if channels.own in flats:
            raise InputError(
                f"{channels.own} holds the flat, which labctl would erase; give another `channel`"
            )
        require_lit_actuators(places >= 0, context.settings)
        self._responds: BooleanArray = places >= 0
        for actuator in context.settings.mirror.dead_actuators:
            self._responds[actuator] = False

    def describe(self) -> str:
        return (
            f"channel {self._channels.own}, in units of {self._metres_per_unit:g} m of surface; the safe "
            f"state zeroes it, and leaves {self._left()}"
        )

    def warnings(self) -> list[str]:
        warnings = []
        if self.others_m().any():
            warnings.append(f"It is not flat in its safe state, which leaves {self._left()}.")
        if found_m := self._channels.found * self._metres_per_unit:
            warnings.append(
                f"labctl erased up to {1e9 * found_m:.3g} nm in its channel, {self._channels.own}. "
                "Check that no other program uses it."
            )
        return warnings

    def others_m(self) -> RealArray:
        held = (values for name, values in self._channels.held.items() if name not in self._flats)
        return self._on_grid(sum(held, np.zeros_like(self._channels.ours)))

    def require_unmoved(self) -> None:
        if written := self._channels.written_by_others():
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
        self._channels.close()

    def _send(self, surface_m: RealArray, is_command: bool) -> None:
        """Returns when the program that sums the channels has passed it on."""
        present = self._places >= 0
        count = self._channels.write(self._places[present], surface_m[present] / self._metres_per_unit)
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
        channels = self._channels
        if channels.receipt.count() <= count:
            return "it did not follow; check that the program which sums its channels is running"
        # Before a command the others were found unchanged. The safe state takes them as they come.
        others = channels.held if is_command else channels.others_now()
        error_m = self._on_grid(channels.read(channels.total) - sum(others.values(), channels.ours))
        if self.may_have_bias:
            error_m -= np.median(error_m[self._responds])
        error_m = np.where(self._responds, np.abs(error_m), 0.0)
        if (is_near := error_m <= self._options.tolerance_m).all():
            return None
        at = first_of(~is_near)
        return (
            f"actuator {at} of {channels.total.name} is {error_m[at]:.3g} m from the sum of the channels, "
            "over `tolerance_m`; look for an actuator that is clipped, and at the other channels"
        )

    def _on_grid(self, values: RealArray) -> RealArray:
        return np.where(self._places >= 0, values.take(self._places), 0.0) * self._metres_per_unit

    def _left(self) -> str:
        peaks_m = {name: abs(self._on_grid(values)).max() for name, values in self._channels.held.items()}
        held = [
            f"{name} (the flat)" if name in self._flats else f"{name} (up to {1e9 * peak_m:.3g} nm)"
            for name, peak_m in peaks_m.items()
            if peak_m
        ]
        return ", ".join(held) or "the other channels, which are empty"
