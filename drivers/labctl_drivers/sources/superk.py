"""NKT Photonics SuperK EXTREME, FIANIUM and EVO."""

import contextlib
import threading
import time
from typing import Literal, NamedTuple

from pydantic import Field

from labctl.bench.backend import Backend, BackendContext
from labctl.bench.file.section import Section
from labctl.errors import Aborted, DeviceError, LimitError, UnsafeError
from labctl_drivers.links.line import Port, shared_link
from labctl_drivers.sources import interbus

_EMISSION, _MODE, _INTERLOCK, _WATCHDOG = 0x30, 0x31, 0x32, 0x36
_STATUS, _ERROR_CODE = 0x66, 0x67
_EMITTING = 0x1
_INTERLOCK_OK, _CIRCUIT_FAILURE = 2, 255
_MAY_BE_ON = "The laser may be on: look at its panel"
_STEPS = 1000


class _Model(NamedTuple):
    name: str
    emission_on: int
    #: The registers that set the power, for each mode in which they do.
    setpoints: dict[int | None, tuple[int, ...]]


_MODELS = {
    0x60: _Model("extreme", 3, {0: (0x38,), 1: (0x37,)}),
    0x88: _Model("fianium", 3, {0: (0x37,)}),
    # What the EVO's modes mean is not published, so both its power and its current are set.
    0x7D: _Model("evo", 2, {None: (0x21, 0x27)}),
}


class SuperKOptions(Section):
    """NKT's SuperK. The power is set in steps of 0.1 %, and the watchdog cannot be switched off.

    labctl never resets the interlock: a person does. If the laser cannot be reached or is of an unknown type,
    nothing is written to it, and it may still be on.
    """

    port: Port
    """A serial device, or socket://HOST:10001 for Ethernet."""
    address: int = Field(default=15, ge=1, le=160)
    """The main module's address."""
    model: Literal["extreme", "fianium", "evo"] | None = None
    """When given, any other is refused. An early FIANIUM answers as an extreme."""
    serial: str | None = None
    """When given, any other laser is refused."""
    handshake: bool = False
    """RTS/CTS."""
    watchdog_s: int = Field(default=10, ge=1, le=255)
    """The laser switches itself off this long after labctl last spoke to it."""
    timeout_s: float = Field(default=0.5, gt=0.0, le=60.0)
    """The wait for one reply."""
    emission_timeout_s: float = Field(default=30.0, gt=0.0, le=600.0)
    """The wait for emission to start."""


class SuperK:
    allows_polling = True

    def __init__(self, options: SuperKOptions, context: BackendContext) -> None:
        self._options = options
        self._clock = context.clock
        self._switched_off = threading.Event()
        self._closing = threading.Event()
        with contextlib.ExitStack() as links:
            line = ("Interbus", interbus.BAUD_RATE, options.handshake)
            try:
                self._link = links.enter_context(shared_link(context.shared, options.port, *line))
                self._module = interbus.Module(self._link, options.address, options.timeout_s)
                self._model = self._read_model()
            except DeviceError as error:
                # Registers differ from type to type, so nothing can safely be written to this one.
                raise DeviceError(f"{error}. {_MAY_BE_ON}") from error
            try:
                self._check_identity()
                self._arm_watchdog()
            except DeviceError as error:
                raise DeviceError(f"{error}. {self._leave_dark()}") from error
            self._links = links.pop_all()
        self._feeder = threading.Thread(target=self._feed_watchdog, name="superk-watchdog", daemon=True)
        self._feeder.start()

    def describe(self) -> str:
        return f"NKT SuperK {self._model.name.upper()} {self._serial}, watchdog {self._options.watchdog_s} s"

    def set_emission(self, on: bool) -> None:
        if not on:
            self.make_safe()
            return
        self._switched_off.clear()
        # A laser that was restarted meanwhile may have forgotten its watchdog.
        self._arm_watchdog()
        # Held over the retries too, so that none of them can follow another thread's switching off.
        with self._link.lock:
            self._raise_if_stopped()
            self._module.write(_EMISSION, self._model.emission_on, 1)
        deadline_s = time.monotonic() + self._options.emission_timeout_s
        while not self.is_emitting():
            self._raise_if_stopped()
            if not self.is_interlock_closed():
                raise UnsafeError("the interlock is open; close the door, check the key, and reset the laser")
            if time.monotonic() > deadline_s:
                code = self._module.read_number(_ERROR_CODE)
                self.make_safe()
                raise DeviceError(f"the SuperK did not start to emit (error code {code}); check its panel")
            self._clock.sleep(0.01)

    def is_emitting(self) -> bool:
        return bool(self._module.read_number(_STATUS) & _EMITTING)

    def set_power(self, fraction: float) -> None:
        if not 0.0 <= fraction <= 1.0:
            raise LimitError(f"laser power {fraction} refused: ask for 0 to 1")
        steps = round(fraction * _STEPS)
        for register in self._setpoints():
            self._module.write(register, steps, 2)
            if (reported := self._module.read_number(register, (2,))) != steps:
                raise DeviceError(
                    f"the SuperK holds {reported / 10:g} % when set to {steps / 10:g} %; "
                    "set laser.min_power_fraction and laser.max_power_fraction to its range"
                )

    def power_fraction(self) -> float:
        return max(self._module.read_number(register, (2,)) for register in self._setpoints()) / _STEPS

    def is_interlock_closed(self) -> bool:
        """False also while it awaits a reset, which is left to a person at the bench."""
        cause, state = divmod(self._module.read_number(_INTERLOCK, (2,)), 256)
        return state == _INTERLOCK_OK and cause != _CIRCUIT_FAILURE

    def make_safe(self) -> None:
        self._switched_off.set()
        try:
            deadline_s = time.monotonic() + 10.0 * self._options.timeout_s
            self._module.write(_EMISSION, 0, 1)
            while self.is_emitting():
                if time.monotonic() > deadline_s:
                    raise UnsafeError("the SuperK still emits after it was switched off; turn its key")
                time.sleep(0.01)
        except DeviceError:
            # Left unfed, the watchdog does what this could not.
            self._starving = True
            raise

    def close(self) -> None:
        """The watchdog stays armed."""
        self._closing.set()
        self._feeder.join()
        self._links.close()

    def _read_model(self) -> _Model:
        module_type = self._module.read_type()
        if module_type not in _MODELS:
            raise DeviceError(
                f"{self._module.name} has type {module_type:#x}, and is no SuperK EXTREME, FIANIUM or EVO; "
                "check `address`"
            )
        return _MODELS[module_type]

    def _leave_dark(self) -> str:
        """For a laser that is refused, and that nothing will watch. Returns what to tell the operator."""
        try:
            self.make_safe()
        except DeviceError:
            return _MAY_BE_ON
        return "That laser's emission was switched off"

    def _check_identity(self) -> None:
        module, options = self._module, self._options
        self._serial = module.read_serial()
        if options.model not in (None, self._model.name) or options.serial not in (None, self._serial):
            raise DeviceError(
                f"{module.name} is the {self._model.name} with serial {self._serial}; "
                "check `port`, `model` and `serial`"
            )

    def _setpoints(self) -> tuple[int, ...]:
        """Asks for the mode each time: the panel can change it, and the other setpoint does nothing."""
        setpoints = self._model.setpoints
        mode = None if None in setpoints else self._module.read_number(_MODE)
        if mode not in setpoints:
            raise DeviceError(
                f"the SuperK is in mode {mode}, where labctl cannot set its power; choose mode 0"
            )
        return setpoints[mode]

    def _arm_watchdog(self) -> None:
        self._module.write(_WATCHDOG, self._options.watchdog_s, 1)
        if self._module.read_number(_WATCHDOG) != self._options.watchdog_s:
            raise DeviceError("the SuperK does not keep its watchdog time; restart it")
        self._starving = False

    def _feed_watchdog(self) -> None:
        while not self._closing.wait(self._options.watchdog_s / 5.0):
            # A failure here shows at the next exposure, which asks for the interlock.
            if not self._starving:
                with contextlib.suppress(DeviceError):
                    self._module.read(_STATUS)

    def _raise_if_stopped(self) -> None:
        if self._switched_off.is_set():
            raise Aborted("the laser was switched off as it started")


SUPERK = Backend(SuperKOptions, SuperK)
