"""A tunable filter of your own, behind the laser.

Fill in each method, and name the class in the bench file, with the range that the guard must keep it to:

    filter:
      device: {backend: python, file: ../devices/filter.py, class: Filter, address: localhost}
      min_wavelength_m: 500.0e-9
      max_wavelength_m: 800.0e-9

The other keys of `device`, such as `address`, go to `__init__`. Then try it:

    labctl check --bench FILE --conformance --move-hardware

Every method must return only when the device has finished, and must give up after a deadline. On a fault,
raise labctl.errors.DeviceError with the cause and the cure. Any exception makes the whole bench safe.
"""

from labctl.bench.backend import BackendContext


class Filter:
    def __init__(self, context: BackendContext, address: str) -> None:
        """Connect, and move nothing."""
        # `context.settings` is the bench file. Wait with `context.clock.sleep`, which a stop cuts short.
        self.context = context
        self.address = address

    def describe(self) -> str:
        """The make, model and serial number, for the run's records."""
        return f"our filter at {self.address}"

    def set_band(self, centre_m: float, width_m: float) -> None:
        """`width_m` is the full width. If the edges move separately, move the leading one first."""
        raise NotImplementedError

    def band(self) -> tuple[float, float] | None:
        """(centre_m, width_m), as the filter reports them. None if it passes no known band."""
        raise NotImplementedError

    def close(self) -> None:
        """Release the connection."""
