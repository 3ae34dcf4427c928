"""A light source of your own.

Fill in each method, and name the class in the bench file:

    laser:
      device: {backend: python, file: ../devices/laser.py, class: Laser, address: localhost}

The other keys there, such as `address`, go to `__init__`. Then try it:

    labctl check --bench FILE --conformance

Every method must return only when the device has finished, and must give up after a deadline. On a fault,
raise labctl.errors.DeviceError with the cause and the cure. Any exception makes the whole bench safe.
"""

from labctl.bench.backend import BackendContext


class Laser:
    def __init__(self, context: BackendContext, address: str) -> None:
        """Connect, and move nothing."""
        # `context.settings` is the bench file. Wait with `context.clock.sleep`, which a stop cuts short.
        self.context = context
        self.address = address

    def describe(self) -> str:
        """The make, model and serial number, for the run's records."""
        return f"our laser at {self.address}"

    def set_emission(self, on: bool) -> None:
        """Switch the light, or its shutter, on or off."""
        raise NotImplementedError

    def is_emitting(self) -> bool:
        """Ask the device."""
        raise NotImplementedError

    def set_power(self, fraction: float) -> None:
        """Set the power as a fraction of full scale."""
        raise NotImplementedError

    def power_fraction(self) -> float:
        """Ask the device. It must agree with what was set to within 0.001."""
        raise NotImplementedError

    def is_interlock_closed(self) -> bool:
        """Ask the device. Return True if it has no interlock."""
        raise NotImplementedError

    def make_safe(self) -> None:
        """Switch the light off.

        It is called on connecting, at every ending, and from another thread during any other method.
        It must not wait for that method, nor on `context.clock`.
        """
        raise NotImplementedError

    def close(self) -> None:
        """Release the connection."""
