"""Puts the devices back for a resume, and says what may not be as it was."""

from collections.abc import Callable

from labctl.bench.assembly import Bench, BenchState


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
