"""Puts the devices back, for a resume or after a person's stop, and says what may not be as it was."""

from collections.abc import Callable
from typing import Any

from labctl.bench.assembly import Bench, BenchState
from labctl.engine.bookkeeping.recorder import Recorder
from labctl.errors import LimitError, UnsafeError

#: These calls measure the light, and so are made again if it was stopped meanwhile.
_MEASURING = ("take_frame", "monitor.read_power_w")


def restore(bench: Bench, state: BenchState, caution: Callable[[str], None]) -> None:
    for name, known in state.devices.items():
        if "state" not in known:
            caution(
                f"The {name} was not put back in a resume: it has been made safe since {known['last_call']} "
                "was called. Give its class get_state and set_state."
            )
    homings = {stage: stage.homings for stage in (bench.polarizer, bench.analyzer)}
    try:
        bench.restore(state)
    finally:
        for stage, before in homings.items():
            if stage.homings != before:
                caution(
                    f"The {stage.role} was homed again in a resume, so its zero may have moved since "
                    "the crossed position was found."
                )


def heeding_hold(bench: Bench, name: str, action: Callable[[], Any], wait: Callable[[], None]) -> Any:
    """Make a procedure's call, but never while a person's stop stands."""
    while True:
        wait()
        try:
            value = action()
        except LimitError:
            if not bench.hold.reason:
                raise
            continue
        if name not in _MEASURING:
            return value
        bench.laser.look_for_stop()
        if not bench.hold.reason:
            return value


def describe_hold(bench: Bench) -> str:
    return f"The light was held, because {bench.hold.reason}. Someone may have disturbed the bench."


def wait_out_hold(recorder: Recorder, caution: Callable[[str], None]) -> None:
    """If a person has stopped the light, bring it back at a person's word, or end the run."""
    bench, laser, control = recorder.bench, recorder.bench.laser, recorder.control
    if not bench.hold.reason:
        return
    caution(describe_hold(bench))
    state = bench.commanded_state()

    def ask(text: str) -> str:
        laser.require_interlock()
        # The answer may take all night, and the stop may have been only a turn of the knob.
        laser.set_emission(False)
        return recorder.ask(text)

    if not (control.has_operator and bench.hold.is_waived(ask)):
        raise UnsafeError(f"{bench.hold.reason}. Resume the run when everyone is clear of the beam.")
    laser.lift_hold()
    bench.restore(state)
