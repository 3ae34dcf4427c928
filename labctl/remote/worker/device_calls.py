"""One client's call to one guarded device."""

from typing import Any

import numpy as np

from labctl.bench.assembly import Bench
from labctl.bench.devices import Region
from labctl.remote.worker.reporter import Reporter


def call_device(bench: Bench, role: str, action: str, arguments: dict[str, Any], reporter: Reporter) -> Any:
    """The server has checked the action and its arguments against its table of methods."""
    if action == "expose":
        return _expose(bench, reporter, **arguments)
    if action == "read_surface_m":
        return bench.mirror.surface_m
    if action == "needs_homing":
        stage = getattr(bench, role)
        stage.angle_deg()
        return stage.state.reported_deg is None
    result = getattr(getattr(bench, role), action)(**arguments)
    if action == "apply":
        reporter.announce("mirror", {"surface_m": bench.mirror.surface_m, "command_id": None})
    return result


def _expose(bench: Bench, reporter: Reporter, exposure_s: float, region: list[int] | None) -> dict[str, Any]:
    asked_s = bench.clock.now_s()
    area = Region(0, 0, *bench.settings.camera.shape) if region is None else Region(*region)
    frame = bench.camera.expose(exposure_s, area)
    # The driver may fill its buffer again while this is still being sent.
    counts = np.array(frame.counts, order="C")
    counts.flags.writeable = False
    facts = {"exposure_s": frame.exposure_s, "region": list(frame.region), "counts": counts}
    reporter.announce("frame", {"name": None, "purpose": "", "power_w": None, **facts})
    return {**facts, "start_delay_s": frame.started_s - asked_s}
