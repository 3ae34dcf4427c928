"""`labctl calibrations`."""

import datetime
import time
from typing import Annotated

import typer

from labctl.cli.commands import app


@app.command()
def calibrations(
    bench: Annotated[str, typer.Option(help="A built-in bench or a YAML file.")],
    seed: Annotated[int, typer.Option(help="Which simulated bench.")] = 0,
) -> None:
    """List a bench's stored calibrations, their ages, and whether a run would use them."""
    from labctl.bench.file.conditions import conditions_of
    from labctl.bench.loading import load_bench
    from labctl.cli.tables import format_table
    from labctl.engine.bookkeeping.provenance import bench_fingerprint
    from labctl.records.calibrations import CalibrationStore
    from labctl.steps.calibration.kinds import KINDS, find

    settings = load_bench(bench)
    store = CalibrationStore(settings, conditions_of(settings, seed), bench_fingerprint(settings, seed))
    switched_off = None if settings.calibration.enabled else "calibration.enabled is false"
    rows = []
    for kind in KINDS:
        found = find(store, kind, time.time())
        taken = found.stored and f"{datetime.datetime.fromtimestamp(found.stored.taken_s):%Y-%m-%d %H:%M}"
        age = None if found.age_h is None else f"{found.age_h:.1f} h"
        objection = found.objection or switched_off
        rows.append([kind.name, taken, age, f"no: {objection}" if objection else "yes"])
    print(format_table(("kind", "taken", "age", "would be used"), rows))
    print(f"A run first checks each on fresh frames. They are kept in {store.root}.")
