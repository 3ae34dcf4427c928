"""The guard of a further device, such as a shutter. It knows no limits, but records every call."""

import functools
import json
from typing import Any

from labctl.bench.devices import Device
from labctl.bench.guard.supervisor import Guard, Supervisor
from labctl.errors import DeviceError


class GuardedDevice(Guard[Device]):
    def __init__(self, name: str, device: Device, supervisor: Supervisor) -> None:
        super().__init__(name, device, supervisor)
        #: Empty in the safe state. Otherwise its own `state`, or, if it gives none, its `last_call`.
        self.known: dict[str, Any] = {}
        self.follows_laser = hasattr(device, "on_emission")

    def __getattr__(self, name: str) -> Any:
        if name[0] == "_" or not callable(getattr(self._device, name, None)):
            raise AttributeError(f"{self.role} has no method {name}")
        return functools.partial(self._call, name)

    def _call(self, name: str, /, *arguments: Any, **keywords: Any) -> Any:
        with self._command():
            if self.follows_laser:
                # Any of a shutter's methods may be the one that opens it.
                self.look_for_change()
                self._supervisor.hold.refuse(f"{self.role}.{name}")
            return self._send(name, *arguments, **keywords)

    def follow_laser(self, on: bool) -> None:
        """For the laser's guard, which also switches off after a stop."""
        self.look_for_change()
        known = self.known
        self._send("on_emission", on)
        # A resume switches the laser again, so this call needs no warning.
        self.known = known if "last_call" in self.known else self.known

    def look_for_change(self) -> None:
        """Place the hold if a person has worked it, since following the laser would undo that."""
        if "state" in (known := self.known):
            with self._talking():
                state = self._read_state()
            # The safe state may have overtaken the reading.
            if state != known["state"] and self.known is known:
                self._supervisor.hold.place(f"the {self.role} changed")
                self.known = {"state": state}

    def return_to(self, known: dict[str, Any]) -> None:
        if "state" in known:
            self._call("set_state", known["state"])
        elif self.known and not known:
            self.make_safe()

    def enter_safe_state(self) -> None:
        self.known = {}
        super().enter_safe_state()

    def _read_state(self) -> Any:
        device: Any = self._device
        return json.loads(json.dumps(device.get_state(), default=_as_list))

    def _send(self, name: str, /, *arguments: Any, **keywords: Any) -> Any:
        device: Any = self._device
        with self._talking():
            result = getattr(device, name)(*arguments, **keywords)
            if hasattr(device, "get_state") and hasattr(device, "set_state"):
                self.known = {"state": self._read_state()}
            else:
                self.known = {"last_call": name}
        self._supervisor.note_move()
        self._tell(name, **_for_journal({"arguments": arguments, "keywords": keywords, "result": result}))
        return result


def _as_list(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise DeviceError(f"get_state gave a {type(value).__name__}. Return numbers, text, lists and dicts")
    return value.tolist()


def _for_journal(value: Any) -> Any:
    """A large array or an object is only named."""
    if hasattr(value, "tolist") and hasattr(value, "size"):
        return _for_journal(value.tolist()) if value.size <= 64 else f"an array of shape {value.shape}"
    if isinstance(value, dict):
        return {str(key): _for_journal(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_journal(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else repr(value)[:200]
