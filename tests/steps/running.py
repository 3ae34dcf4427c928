from pathlib import Path

from labctl.engine.runner import run_procedure
from labctl.records.folder import RunFolder

BENCHES = Path(__file__).parent.parent / "benches"
#: The fewest frames, for a test that is not about accuracy.
BRIEF = {"pairs": 2, "photons": 1e14}


def run(
    out,
    bench="small",
    procedure="cross-polarization",
    seed=0,
    changes=None,
    on_event=None,
    control=None,
    **parameters,
):
    """The folder and summary of a run."""
    path = BENCHES / f"{bench}.yaml"
    outcome = run_procedure(
        procedure,
        path if path.exists() else bench,
        parameters=parameters,
        overrides=changes,
        seed=seed,
        out=out,
        report=False,
        on_event=on_event,
        control=control,
    )
    return RunFolder(outcome.folder), outcome.summary


def logged(folder, text):
    return [entry["text"] for entry in folder.journal() if entry["kind"] == "log" and text in entry["text"]]
