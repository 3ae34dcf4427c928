"""Calls into a vendor's library, which offers no deadlines of its own and may expect a single thread."""

import concurrent.futures
import importlib
import queue
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

from labctl.bench.clock import Clock
from labctl.errors import DeviceError, LabctlError

Result = TypeVar("Result")


def import_vendor(module: str, cure: str) -> Any:
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:
        raise DeviceError(f"cannot import {module} ({error}); {cure}") from error


class VendorThread:
    """Runs calls one by one, in order. One that never returns strands this thread, not the caller.

    A call that is given up stays in line, so a flat sent after a stuck command is still the last word.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._calls: queue.SimpleQueue[tuple[Callable[[], Any], concurrent.futures.Future[Any]] | None]
        self._calls = queue.SimpleQueue()
        # An executor's threads are joined at exit, where a stuck one would hang the process.
        threading.Thread(target=self._serve, name=name, daemon=True).start()

    def call(self, function: Callable[[], Result], timeout_s: float, clock: Clock | None = None) -> Result:
        """With a clock, an emergency stop ends the wait."""
        future: concurrent.futures.Future[Result] = concurrent.futures.Future()
        self._calls.put((function, future))
        deadline_s = time.monotonic() + timeout_s
        while not concurrent.futures.wait([future], min(timeout_s, 0.02)).done:
            if clock is not None:
                clock.raise_if_interrupted()
            if time.monotonic() > deadline_s:
                raise DeviceError(
                    f"{self._name} gave no answer in {timeout_s:.3g} s; check its cable and power"
                )
        try:
            return future.result()
        except LabctlError:
            raise
        except Exception as error:  # No vendor documents what its library raises.
            text = " ".join(str(error).split()) or type(error).__name__
            raise DeviceError(f"{self._name} failed ({text}); check its cable, power and settings") from error

    def finish(self, last_call: Callable[[], object], timeout_s: float) -> None:
        try:
            self.call(last_call, timeout_s)
        finally:
            self._calls.put(None)

    def _serve(self) -> None:
        while (item := self._calls.get()) is not None:
            function, future = item
            try:
                future.set_result(function())
            except BaseException as error:
                future.set_exception(error)
