"""The `simulated` backend of each role. All the roles of a bench share one SimulatedBench."""

from labctl.bench.backend import Backend, BackendContext
from labctl.bench.band import TuningRange
from labctl.bench.devices import Device
from labctl.bench.file.section import Section
from labctl.bench.settings import BenchSettings


class NoOptions(Section):
    """A simulated device is set in the `simulation` section."""


def _open(options: NoOptions, context: BackendContext) -> Device:
    from labctl_simulators.bench import SimulatedBench

    if "simulation" not in context.shared:
        settings = context.whole_settings or context.settings
        context.shared["simulation"] = SimulatedBench(settings, context.seed, context.clock, context.attempt)
    device: Device = getattr(context.shared["simulation"], context.role)
    return device


def _tuning_range(options: NoOptions, settings: BenchSettings) -> TuningRange:
    wavelength_m = settings.optics.wavelength_m
    return TuningRange(0.7 * wavelength_m, 1.4 * wavelength_m, 0.0, 0.2 * wavelength_m)


FILTER = Backend(NoOptions, _open, tuning=_tuning_range)
MIRROR = CAMERA = STAGE = LASER = MONITOR = Backend(NoOptions, _open)
