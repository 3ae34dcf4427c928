"""The emulated bench's truth, for scoring a finished run. No driver and no stand-in asks for it."""

from typing import Any

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray
from labctl.errors import InputError
from labctl_simulators.emulators.calls import Callee, Caller, pack, serial_for, unpack
from labctl_simulators.emulators.light_path import LightPath


class TruthWindow(Callee):
    def __init__(self, path: LightPath) -> None:
        self._path = path

    def bench_name(self) -> str:
        """Ends in this window's port, so that a run's record leads back to the emulator that served it."""
        return f"{self._path.settings.name[:60]}-emulated-{self.wire.tcp_port}"

    def on_true_fields(
        self,
        surface_m: dict[str, Any],
        inserted: bool,
        pixels: dict[str, Any],
        at_s: float,
        wavelength_m: float | None,
    ) -> Any:
        if self._path.turned_s["polarizer"] > at_s:
            raise OSError("its polarizer has turned since the run")
        with self._path.lock:
            fields = self._path.bench.true_fields(
                unpack(surface_m), inserted, unpack(pixels), None, wavelength_m
            )
        return pack(np.array(fields))


class EmulatedTruth:
    """The truth of the emulator that served a run, as it was at `ended_s`."""

    def __init__(self, bench_name: str, ended_s: float) -> None:
        _, marker, port = bench_name.rpartition("-emulated-")
        if not (marker and port.isdigit()):
            raise InputError(
                f"the bench {bench_name} was not written by `labctl emulate`, so it has no truth"
            )
        self._serial, self._ended_s = serial_for(int(port)), ended_s

    def true_fields(
        self,
        surface_m: RealArray,
        polarizers_in: bool,
        pixels: IntegerArray,
        at_s: float | None = None,
        wavelength_m: float | None = None,
    ) -> tuple[ComplexArray, ComplexArray]:
        """`at_s` is not used: a run's clock is not the emulator's, which skips."""
        try:
            caller = Caller(self._serial, timeout_s=60.0)
            try:
                answer = caller.call(
                    "true_fields", pack(surface_m), polarizers_in, pack(pixels), self._ended_s, wavelength_m
                )
            finally:
                caller.close()
        except (OSError, ValueError) as error:
            raise InputError(
                f"the emulator cannot give this run's truth ({error}); "
                "score a run while its emulator is still up, and before the next run"
            ) from error
        dominant, cross = unpack(answer)
        return dominant, cross
