"""The `simulated` backend of each role. All the roles of a bench share one SimulatedBench."""

from labctl.bench.backend import Backend, BackendContext
from labctl.bench.devices import Device
from labctl.bench.file.section import Section


class NoOptions(Section):
    """A simulated device is set in the `simulation` section."""


def _open(options: NoOptions, context: BackendContext) -> Device:
    from labctl_simulators.bench import SimulatedBench

    if "simulation" not in context.shared:
        context.shared["simulation"] = SimulatedBench(
            context.settings, context.seed, context.clock, context.attempt
        )
    device: Device = getattr(context.shared["simulation"], context.role)
    return device


MIRROR = CAMERA = STAGE = LASER = MONITOR = Backend(NoOptions, _open)
