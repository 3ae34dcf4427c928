"""A power monitor of your own, behind the first polarizer.

Fill in each method, and name the class in the bench file:

    monitor:
      device: {backend: python, file: ../devices/monitor.py, class: Monitor, address: localhost}

The other keys there, such as `address`, go to `__init__`. Then try it:

    labctl check --bench FILE --conformance

Every method must return only when the device has finished, and must give up after a deadline. On a fault,
raise labctl.errors.DeviceError with the cause and the cure. Any exception makes the whole bench safe.
"""

from labctl.bench.backend import BackendContext


class Monitor:
    def __init__(self, context: BackendContext, address: str) -> None:
        """Connect, and move nothing."""
        # `context.settings` is the bench file. Wait with `context.clock.sleep`, which a stop cuts short.
        self.context = context
        self.address = address

    def describe(self) -> str:
        """The make, model and serial number, for the run's records."""
        return f"our monitor at {self.address}"

    def read_power_w(self) -> float:
        """A fresh reading, in watts. It must be proportional to the beam, and near zero in the dark."""
        raise NotImplementedError

    def close(self) -> None:
        """Release the connection."""
