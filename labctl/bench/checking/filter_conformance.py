"""The conformance suite's tests of a tunable filter."""

from labctl.bench.assembly import Bench
from labctl.bench.band import Band
from labctl.errors import DeviceError, LimitError


def refuses_bad_bands(bench: Bench) -> None:
    assert bench.filter is not None
    allowed, own, before = bench.filter.tuning_range(), bench.settings.band, bench.filter.band()
    allowed.require(own)
    for band in (own._replace(centre_m=1.01 * allowed.max_wavelength_m), own._replace(width_m=-1e-8)):
        try:
            bench.filter.set_band(*band)
        except LimitError:
            continue
        raise DeviceError(f"a band at {band}, was accepted")
    if bench.filter.band() != before:
        raise DeviceError("it moved")


def tunes(bench: Bench) -> None:
    """By more than a width each way, so that each edge must pass where the other was."""
    assert bench.filter is not None
    allowed, (centre_m, width_m) = bench.filter.tuning_range(), bench.settings.band
    step_m = max(1.2 * width_m, 0.01 * centre_m)
    for wanted_m in (centre_m + step_m, centre_m - step_m, centre_m):
        # The guard reads each band back.
        reachable_m = min(wanted_m, allowed.max_wavelength_m - width_m / 2)
        bench.filter.set_band(max(reachable_m, allowed.min_wavelength_m + width_m / 2), width_m)
    before = bench.filter.band()
    bench.filter.make_safe()
    if (after := bench.filter.band()) not in (before, None):
        raise DeviceError(f"make_safe changed its band to {after and Band(*after)}")


def passes_light(bench: Bench) -> None:
    assert bench.filter is not None
    bench.filter.return_to(bench.settings.band)
    bench.laser.set_power(bench.settings.laser.min_power_fraction)
    bench.laser.set_emission(True)
    if not (power_w := bench.monitor.read_power_w()) > bench.settings.monitor.min_power_w:
        raise DeviceError(f"the monitor reads {power_w:.3g} W. Check the filter's shutters and its density")
