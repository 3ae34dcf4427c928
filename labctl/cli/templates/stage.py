"""A polarizer's stage of your own, for either role.

Fill in each method, and name the class in the bench file:

    analyzer:
      device: {backend: python, file: ../devices/stage.py, class: Stage, address: localhost}

The other keys there, such as `address`, go to `__init__`. Then try it:

    labctl check --bench FILE --conformance

Every method must return only when the device has finished, and must give up after a deadline. On a fault,
raise labctl.errors.DeviceError with the cause and the cure. Any exception makes the whole bench safe.
"""

from labctl.bench.backend import BackendContext


class Stage:
    def __init__(self, context: BackendContext, address: str) -> None:
        """Connect, and move nothing. `context.role` is polarizer or analyzer."""
        # `context.settings` is the bench file. Wait with `context.clock.sleep`, which a stop cuts short.
        self.context = context
        self.address = address

    def describe(self) -> str:
        """The make, model and serial number, for the run's records."""
        return f"our stage at {self.address}"

    def set_inserted(self, inserted: bool) -> None:
        """Move the polarizer into or out of the beam. To do it by hand, call `context.ask(text)`."""
        raise NotImplementedError

    def is_inserted(self) -> bool | None:
        """None when it is not known. The laser's power cap trusts this answer."""
        raise NotImplementedError

    def rotate(self, angle_deg: float) -> None:
        """Turn to an absolute stage angle, which may be negative, without going the long way round."""
        raise NotImplementedError

    def angle_deg(self) -> float:
        """The angle that the stage reports, not the one last commanded."""
        raise NotImplementedError

    def home(self) -> None:
        """Find the stage's zero, and end there."""
        raise NotImplementedError

    def make_safe(self) -> None:
        """Stop where it is.

        It is called on connecting, at every ending, and from another thread during any other method.
        It must not wait for that method, nor on `context.clock`.
        """
        raise NotImplementedError

    def close(self) -> None:
        """Release the connection."""
