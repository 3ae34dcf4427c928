"""Holds devices for a command that is not a run, and leaves them safe however it ends."""

import contextlib
import functools
import os
import signal
from collections.abc import Iterator

import typer

from labctl import system
from labctl.bench.assembly import open_bench
from labctl.bench.loading import load_bench
from labctl.cli.terminal import ask_at_terminal
from labctl.engine.control import Control
from labctl.engine.running.ownership import own_bench
from labctl.engine.running.signals import Interrupts
from labctl.errors import Aborted
from labctl.remote import Client
from labctl.remote.direct import Devices, LocalDevices, ServedDevices


@contextlib.contextmanager
def at_bench(bench: str, purpose: str, seed: int) -> Iterator[Devices]:
    """Under the bench's lock. A signal raises Aborted, once the bench is safe."""
    settings = load_bench(bench)
    control = Control()
    control.passes_signals_on = False
    interrupts = Interrupts(control, settings, has_steps=False)
    ask = functools.partial(ask_at_terminal, control)
    opening = open_bench(settings, seed=seed, ask=ask)
    with own_bench(settings, purpose), interrupts.watching(), interrupts.guarding(opening) as opened:
        for warning in opened.warnings:
            typer.echo(f"warning: {warning}", err=True)
        if opened.hold.reason and os.isatty(0) and opened.hold.is_waived(ask):
            opened.laser.lift_hold()
        yield LocalDevices(opened)


@contextlib.contextmanager
def through_server(client: Client) -> Iterator[Devices]:
    """Closes the client, which makes the devices that it claimed safe. A signal raises Aborted."""

    def stop(number: int, frame: object) -> None:
        # No second signal may cut the release short.
        for each in stops:
            signal.signal(each, signal.SIG_IGN)
        raise Aborted(f"stopped by {system.signal_name(number)}")

    stops = system.stop_signals()
    with system.handling(stops, stop), system.staying_awake(), client:
        yield ServedDevices(client)
