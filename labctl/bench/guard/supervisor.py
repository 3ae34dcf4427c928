"""What the guards of one bench share: the lock, the listener, the stop, and the way to the safe state."""

import contextlib
import math
import numbers
import threading
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import numpy as np

from labctl.bench.clock import Clock
from labctl.bench.devices import Device
from labctl.bench.guard.hold import Hold
from labctl.bench.settings import BenchSettings
from labctl.errors import Aborted, DeviceError, LabctlError, LimitError, describe_error

#: Told (role, action, details) after every command and reading.
Listener = Callable[[str, str, dict[str, Any]], None]
Backing = TypeVar("Backing", bound=Device)


class Supervisor:
    def __init__(self, settings: BenchSettings, clock: Clock, listener: Listener | None) -> None:
        self.settings = settings
        self.clock = clock
        self.listener = listener
        self.hold = Hold(settings)
        #: In the order in which they are made safe.
        self.guards: list[Guard[Any]] = []
        #: One call at a time, so that no thread raises the power between another's check and its move.
        self.lock = threading.RLock()
        #: Taken after `lock` to use the laser or a stage. The sentry takes it alone, even during an exposure.
        self.light_lock = threading.RLock()
        #: A failure that the sentry met, for the next command to raise.
        self.unreported: DeviceError | None = None
        #: No exposure may start before this time.
        self.settled_s = clock.now_s()
        #: Counts entries into the safe state, so that a command can tell that one overtook it.
        self.safe_entries = 0

    def tell(self, role: str, action: str, **details: Any) -> None:
        listener = self.listener
        if listener is not None:
            listener(role, action, details)

    def note_move(self, settle_s: float = 0.0) -> None:
        self.settled_s = max(self.settled_s, self.clock.now_s() + settle_s)

    def make_safe(self) -> list[str]:
        """Try every device, and return what failed. Takes no lock: it must overtake a call that is stuck."""
        self.safe_entries += 1
        failures = []
        interruption: BaseException | None = None
        for guard in self.guards:
            try:
                guard.enter_safe_state()
            except (Exception, Aborted) as error:
                failures.append(f"{guard.role}: {describe_error(error)}")
            except BaseException as error:  # A second Ctrl-C must not leave the rest as they are.
                interruption = error
                with contextlib.suppress(Exception):
                    guard.enter_safe_state()
        # The listener may be a journal on a full disk, which is no reason to hide the first error.
        with contextlib.suppress(Exception, Aborted):
            self.tell("bench", "make_safe", failures=failures)
        if interruption is not None:
            raise interruption
        return failures

    def raise_unreported(self) -> None:
        # The lock waits for a sentry that is still making the bench safe.
        with self.light_lock:
            failure, self.unreported = self.unreported, None
        if failure is not None:
            raise failure

    def stop_because(self, message: str, kind: type[DeviceError]) -> DeviceError:
        """Enter the safe state, and return the error to raise."""
        return kind(f"{message.rstrip('.')}. {describe_safety(self.make_safe())}")


class Guard(Generic[Backing]):
    """Any failure of the device behind it puts the whole bench in its safe state."""

    def __init__(self, role: str, device: Backing, supervisor: Supervisor) -> None:
        self.role = role
        self._device = device
        self._supervisor = supervisor

    def describe(self) -> str:
        with self._alone(), self._talking():
            return self._device.describe()

    def make_safe(self) -> None:
        with self._talking():
            self.enter_safe_state()
        self._tell("make_safe")

    def close(self) -> None:
        """Does nothing: the bench that opened the device closes it."""

    def enter_safe_state(self) -> None:
        """For the supervisor: like `make_safe`, but a failure has no effect on other devices."""
        self._device.make_safe()

    def require_unmoved(self) -> None:
        """Raise DeviceError, from the safe state, if the device can tell that another program moved it."""
        if check := getattr(self._device, "require_unmoved", None):
            with self._alone(), self._talking():
                check()

    def _tell(self, action: str, **details: Any) -> None:
        self._supervisor.tell(self.role, action, **details)

    @contextlib.contextmanager
    def _alone(self) -> Iterator[None]:
        supervisor = self._supervisor
        is_polled = self.role in ("laser", "polarizer", "analyzer")
        with supervisor.lock, supervisor.light_lock if is_polled else contextlib.nullcontext():
            yield

    @contextlib.contextmanager
    def _command(self) -> Iterator[None]:
        """Refuses to start after an emergency stop, and undoes a command that the safe state overtook."""
        supervisor = self._supervisor
        with self._alone():
            entries = supervisor.safe_entries
            supervisor.clock.raise_if_interrupted()
            supervisor.raise_unreported()
            try:
                yield
                if supervisor.safe_entries != entries or supervisor.clock.is_interrupted:
                    raise Aborted("emergency stop")
            except Aborted:
                supervisor.make_safe()
                if not supervisor.clock.is_interrupted:
                    supervisor.raise_unreported()
                raise

    @contextlib.contextmanager
    def _talking(self, kind: type[DeviceError] = DeviceError) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, LabctlError) and not isinstance(error, DeviceError):
                raise
            if self._supervisor.clock.is_interrupted:
                self._supervisor.make_safe()
                raise Aborted("emergency stop") from error
            if isinstance(error, DeviceError) and kind is DeviceError:
                kind = type(error)
            raise self._supervisor.stop_because(f"{self.role}: {describe_error(error)}", kind) from error

    def _number(self, value: float, name: str) -> float:
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise LimitError(f"{self.role} command refused: {name} is {value!r}; give a finite number")
        return float(value)

    def _switch(self, value: bool, name: str) -> bool:
        # The text "false" is true to Python, and would switch a laser on.
        if not isinstance(value, bool | np.bool_):
            raise LimitError(f"{self.role} command refused: {name} is {value!r}; give true or false")
        return bool(value)


def describe_safety(failures: list[str]) -> str:
    if not failures:
        return "The bench is in its safe state."
    roles = ", ".join(failure.partition(":")[0] for failure in failures)
    return f"The safe state is NOT confirmed for: {roles}. Check at the bench."
