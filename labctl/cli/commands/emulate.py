"""`labctl emulate`."""

import signal
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from labctl.cli.commands import app
from labctl.errors import InputError

_STAGE_HELP = "ROTATOR+INSERTER: ell14, kdc101, k10cr1, k10cr2 or esp301, then ell6, ell9, mff101 or esp301."


@app.command()
def emulate(
    bench: Annotated[str | None, typer.Option(help="The simulated bench behind the emulators.")] = None,
    write: Annotated[Path | None, typer.Option(help="The bench file to write, once they are ready.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Draws the bench's aberrations and noise.")] = 0,
    real_time_factor: Annotated[
        float | None,
        typer.Option(
            min=0.0, max=1.0, help="1 sits out each exposure and move. By default, as the bench says."
        ),
    ] = None,
    mirror: Annotated[
        str, typer.Option(help="boston or alpao. Two Boston mirrors share a controller.")
    ] = "boston",
    camera: Annotated[str, typer.Option(help="micro-manager or basler.")] = "micro-manager",
    polarizer: Annotated[str, typer.Option(help=_STAGE_HELP)] = "ell14+ell6",
    analyzer: Annotated[str, typer.Option(help=_STAGE_HELP)] = "kdc101+mff101",
    laser: Annotated[str, typer.Option(help="extreme, fianium or evo.")] = "extreme",
    filter_: Annotated[
        str | None,
        typer.Option("--filter", help="varia or select. By default, one that suits a bench with a filter."),
    ] = None,
    quirk: Annotated[
        list[str] | None,
        typer.Option(help="Something awkward for a device to do, such as exposure-steps. May be repeated."),
    ] = None,
    score: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Instead, score a run against its emulator, still up.")
    ] = None,
) -> None:
    """Serve emulated instruments for the real drivers, until Ctrl-C.

    Light and drift are computed for the whole of each exposure and move, while the journal and the laser's
    watchdog count real seconds. Cameras are triggered, so none sends stale frames. basler needs pypylon, and
    has at most 16 bits. A filter needs optics.bandwidth.
    """
    if score is not None and bench is None and write is None:
        _score(score)
        return
    if score is not None or bench is None or write is None:
        raise InputError("give --bench and --write to start the emulators, or --score alone to score a run.")
    from labctl.bench.loading import load_bench
    from labctl.cli.terminal import shown

    settings = load_bench(bench, {} if real_time_factor is None else {"real_time_factor": real_time_factor})
    models = {
        "mirror": mirror,
        "camera": camera,
        "polarizer": polarizer,
        "analyzer": analyzer,
        "laser": laser,
        **({"filter": filter_} if filter_ else {}),
    }
    for number in (signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
        signal.signal(number, signal.default_int_handler)
    try:
        with _simulation("emulate")(settings, write, seed, models, quirk or ()):
            print(
                f"Emulating {settings.name}. Use --bench {shown(write)} in another terminal; Ctrl-C ends.",
                flush=True,
            )
            while True:
                time.sleep(0.5)
    except KeyboardInterrupt:
        return


def _score(path: Path) -> None:
    """Adds what a simulated run gets at its end: truth.fits, the scores, and the report that shows them."""
    from labctl.bench.settings import BenchSettings
    from labctl.engine.running.ending import merged, score_results
    from labctl.engine.running.ownership import own_folder
    from labctl.records.folder import RunFolder
    from labctl.report.writing import try_report

    folder = RunFolder(path)
    bench = BenchSettings.model_validate(folder.description()["bench"])
    with own_folder(path, "labctl emulate --score"):
        if (summary := folder.summary()).get("status") != "completed":
            raise InputError(f"the run {path} has not completed; finish it with `labctl resume`.")
        truth = _simulation("emulated-truth")(bench.name, folder.journal_path.stat().st_mtime)
        scores = score_results(folder, truth, bench, {})
        folder.write_summary(summary := merged(summary, scores))
        if folder.report_path.exists():
            try_report(folder, summary)
    for label, figures in {"": scores, **scores.pop("bands", {})}.items():
        for name, value in figures.items():
            print(f"{label} {name}: {value:.4g}".lstrip())


def _simulation(name: str) -> Any:
    """Only the simulators know the truth, so they are reached by name."""
    from importlib.metadata import entry_points

    return entry_points(group="labctl.simulation")[name].load()
