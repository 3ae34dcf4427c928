"""Takes the place of Boston Micromachines' `bmc`, which returns its failures as codes."""

from collections.abc import Sequence

import numpy as np

from labctl_simulators.emulators.calls import Caller, pack

NO_ERR = 0
_SERIAL_NUMBER, _NOT_OPEN, _ALREADY_OPEN, _USB_WRITE = 4, 29, 30, 34
_TEXT = {
    NO_ERR: "no error",
    _SERIAL_NUMBER: "invalid serial number",
    12: "timeout",
    25: "bad argument",
    _NOT_OPEN: "not open",
    _ALREADY_OPEN: "already open",
    _USB_WRITE: "USB write failed",
}


class BmcDm:
    def __init__(self) -> None:
        self._caller: Caller | None = None
        self._values: list[float] = []

    def open_dm(self, serial: str) -> int:
        if self._caller is not None:
            return _ALREADY_OPEN
        try:
            self._caller = Caller(serial)
            self._values = [0.0] * self._caller.call("channels")
        except OSError:
            return _SERIAL_NUMBER
        return NO_ERR

    def num_actuators(self) -> int:
        return len(self._values)

    def send_data(self, values: Sequence[float]) -> int:
        if self._caller is None:
            return _NOT_OPEN
        try:
            code: int = self._caller.call("send", pack(np.array(values, dtype=float)))
        except OSError:
            return _USB_WRITE
        if code == NO_ERR:
            self._values = list(values)
        return code

    def get_actuator_data(self) -> tuple[float, ...]:
        return tuple(self._values)

    def error_string(self, code: int) -> str:
        return _TEXT.get(code, "unknown error")

    def close_dm(self) -> int:
        """Like the vendor's, it sets every channel to 0 V."""
        if self._caller is None:
            return _NOT_OPEN
        self.send_data([0.0] * len(self._values))
        self._caller.close()
        self._caller = None
        return NO_ERR
