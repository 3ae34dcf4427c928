"""A further device, such as a shutter or a focus stage.

Fill in each method, and name the class in the bench file:

    devices:
      shutter: {backend: python, file: ../devices/shutter.py, class: Shutter, address: localhost}

The other keys there, such as `address`, go to `__init__`. Then try it:

    labctl check --bench FILE --conformance

Every method must return only when the device has finished, and must give up after a deadline. On a fault,
raise labctl.errors.DeviceError with the cause and the cure. Any exception makes the whole bench safe.
"""

from labctl.bench.backend import BackendContext


class Shutter:
    def __init__(self, context: BackendContext, address: str) -> None:
        """Connect, and move nothing."""
        # `context.settings` is the bench file. Wait with `context.clock.sleep`, which a stop cuts short.
        self.context = context
        self.address = address

    def describe(self) -> str:
        """The make, model and serial number, for the run's records."""
        return f"our shutter at {self.address}"

    def set_open(self, is_open: bool) -> None:
        """Any method is yours to name. A script calls `lab.devices["shutter"].set_open(True)`."""
        raise NotImplementedError

    def on_emission(self, on: bool) -> None:
        """Optional. Called when labctl switches the laser, so that the built-in procedures get light."""
        self.set_open(on)

    def get_state(self) -> bool:
        """Optional, with `set_state`. Numbers, text, lists or dicts from which a resume can put it back."""
        raise NotImplementedError

    def set_state(self, state: bool) -> None:
        """Go back to what `get_state` gave."""
        self.set_open(state)

    def make_safe(self) -> None:
        """Close.

        It is called on connecting, at every ending, and from another thread during any other method.
        It must not wait for that method, nor on `context.clock`.
        """
        self.set_open(False)

    def close(self) -> None:
        """Release the connection."""
