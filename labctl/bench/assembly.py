"""Turns a bench file into an open bench, and leaves it safe and closed on every way out."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from labctl.bench.backend import BackendContext, chosen_backend, inheritance_hint, mirror_drive
from labctl.bench.bench import Bench, BenchState
from labctl.bench.clock import Clock, SimulatedClock
from labctl.bench.devices import Device
from labctl.bench.guard.fatal_signals import FatalSignals
from labctl.bench.guard.light import StageState
from labctl.bench.guard.supervisor import Listener, describe_safety
from labctl.bench.settings import ROLES, BenchSettings
from labctl.errors import DeviceError, InputError, LabctlError, LimitError, UnsafeError, describe_error

__all__ = ["ROLES", "Bench", "BenchState", "StageState", "is_simulated", "open_bench"]


def is_simulated(settings: BenchSettings) -> bool:
    return {section.backend for section in settings.device_sections.values()} <= {"simulated", "none"}


def ask_at_terminal(request: str) -> str:
    if not (sys.stdin and sys.stdin.isatty()):
        raise InputError(f"no operator can be asked ({request}); run this from a terminal")
    return input(f"{request} Then press Enter: ")


@contextlib.contextmanager
def open_bench(
    settings: BenchSettings,
    *,
    seed: int = 0,
    attempt: int = 0,
    start_s: float | None = None,
    ask: Callable[[str], object] = ask_at_terminal,
    listener: Listener | None = None,
) -> Iterator[Bench]:
    """Connect every device, or report all that fail. The bench starts and ends in its safe state.

    Raises UnsafeError on the way out if a device could not be made safe.

    The bench has the guarded devices, `make_safe()` and `emergency_stop()`. Both return a line for each
    device that could not be made safe, and after the second every command raises Aborted until
    `clear_stop()`. It does not check that the bench is free. In the main thread it takes every stopping
    signal that the program does not handle: the bench is made safe, the block ends with Aborted, and the
    signal then ends the program.
    """
    clock = bench_clock(settings, start_s)
    shared: dict[str, Any] = {}
    with contextlib.ExitStack() as connections:
        signals = connections.enter_context(FatalSignals())
        devices, failures = {}, []
        for role in settings.device_sections:
            try:
                context = BackendContext(
                    role, settings, clock, seed=seed, attempt=attempt, ask=ask, shared=shared
                )
                devices[role] = connections.enter_context(connect(context))
            except Exception as error:
                failures.append(f"{role}: {describe_error(error)}{inheritance_hint(settings, role)}")
        if failures:
            raise DeviceError("cannot connect to " + "\nnor to ".join(failures))

        bench = Bench(settings, clock, devices, shared)
        # Simulated time passes only inside commands, so there is nothing to watch between them.
        if not is_simulated(settings):
            connections.enter_context(bench.sentry.on_duty())
        try:
            for stage in (bench.polarizer, bench.analyzer):
                stage.is_inserted()
                stage.angle_deg()
            bench.laser.power_fraction()
            if bench.filter and (band := bench.filter.band()):
                # Its last user may have left it beyond the meter's range.
                with contextlib.suppress(LimitError):
                    bench.monitor.set_wavelength(band.centre_m)
            bench.listener = listener
            with signals.stopping(bench.emergency_stop):
                yield bench
                bench.wind_down()
        except BaseException as error:
            failures = bench.make_safe()
            if failures and describe_safety(failures) not in str(error):
                cause = error if isinstance(error, LabctlError) else repr(error)
                raise UnsafeError(f"{cause}\n{_unsafe_message(failures)}") from error
            raise
        if failures := bench.make_safe():
            raise UnsafeError(_unsafe_message(failures))


def bench_clock(settings: BenchSettings, start_s: float | None = None) -> Clock:
    return SimulatedClock(start_s, settings.real_time_factor) if is_simulated(settings) else Clock()


@contextlib.contextmanager
def connect(context: BackendContext) -> Iterator[Device]:
    """One device with no guard, put in its safe state, and closed afterwards."""
    role, settings = context.role, context.settings
    backend, options = chosen_backend(role, settings.device_sections[role], context.kind)
    if context.kind == "mirror":
        context = replace(
            context, settings=settings.with_only(getattr(settings, role)), whole_settings=settings
        )
        # The guard's ranges must come from the same files as the driver's.
        mirror_drive(context.settings.mirror, reread=True)
    device = backend.open(options, context)
    try:
        device.make_safe()
        yield device
    finally:
        # A port that is already gone must not keep the other devices open.
        with contextlib.suppress(Exception):
            device.close()


def _unsafe_message(failures: list[str]) -> str:
    return f"{describe_safety(failures)} ({'; '.join(failures)})"
