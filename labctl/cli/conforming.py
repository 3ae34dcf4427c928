"""`labctl check --conformance` on the terminal."""

import sys

import typer

from labctl.bench.assembly import ROLES, Bench, open_bench
from labctl.bench.checking.conformance import Check, checks
from labctl.bench.settings import BenchSettings
from labctl.cli.terminal import ask_at_terminal
from labctl.engine.control import ABORTED_STATUS, Control
from labctl.engine.running.signals import Interrupts
from labctl.errors import Aborted, DeviceError, describe_error


def check_conformance(settings: BenchSettings, may_move: bool) -> None:
    """Prints a line for each test. The caller holds the bench's lock."""
    control = Control()
    control.passes_signals_on = False
    interrupts = Interrupts(control, settings, has_steps=False)
    listed = checks(tuple(name for name in settings.device_sections if name not in ROLES))
    chosen = [check for check in listed if may_move or not check.moves]
    opening = open_bench(settings, ask=lambda text: ask_at_terminal(control, text))
    failed = 0
    print()
    try:
        with interrupts.watching(), interrupts.guarding(opening) as bench:
            for check in chosen:
                failed += not _passes(check, bench)
                # One test lifts its own emergency stop, and must not lift the operator's.
                control.raise_if_aborted()
    except Aborted as stop:
        print(f"aborted: {stop}. The bench is in its safe state.", file=sys.stderr)
        raise typer.Exit(ABORTED_STATUS) from None
    if len(chosen) < len(listed):
        print(f"{len(listed) - len(chosen)} more tests move devices or light the laser. Add --move-hardware.")
    if failed:
        raise DeviceError(
            f"{failed} of {len(chosen)} conformance tests failed. Each line says what was seen."
        )


def _passes(check: Check, bench: Bench) -> bool:
    if need := check.lacking(bench):
        print(f"skipped {check.name}: it needs {need}")
        return True
    try:
        check.run(bench)
    except Exception as error:
        print(f"FAILED  {check.name}: {describe_error(error)}", flush=True)
        return False
    print(f"ok      {check.name}", flush=True)
    return True
