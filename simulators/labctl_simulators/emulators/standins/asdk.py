"""Takes the place of ALPAO's `asdk`."""

from collections.abc import Sequence

import numpy as np

from labctl_simulators.emulators.calls import Caller, pack


class DM:
    def __init__(self, serial: str) -> None:
        self._caller = Caller(serial)

    def Get(self, name: str) -> float:
        return {"NBOfActuator": float(self._caller.call("channels"))}[name]

    def Send(self, values: Sequence[float]) -> int:
        return -1 if self._caller.call("send", pack(np.array(values, dtype=float))) else 0

    def Reset(self) -> int:
        return self.Send([0.0] * int(self.Get("NBOfActuator")))

    def __del__(self) -> None:
        if hasattr(self, "_caller"):
            self._caller.close()
