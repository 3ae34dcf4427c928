"""A deformable mirror of your own.

Fill in each method, and name the class in the bench file:

    mirror:
      device: {backend: python, file: ../devices/mirror.py, class: Mirror, address: localhost}

The other keys there, such as `address`, go to `__init__`. Then try it:

    labctl check --bench FILE --conformance

Every method must return only when the device has finished, and must give up after a deadline. On a fault,
raise labctl.errors.DeviceError with the cause and the cure. Any exception makes the whole bench safe.
"""

import numpy as np
from numpy.typing import NDArray

from labctl.bench.backend import BackendContext


class Mirror:
    def __init__(self, context: BackendContext, address: str) -> None:
        """Connect, and move nothing."""
        # `context.settings` is the bench file. Wait with `context.clock.sleep`, which a stop cuts short.
        self.context = context
        self.address = address

    def describe(self) -> str:
        """The make, model and serial number, for the run's records."""
        return f"our mirror at {self.address}"

    def apply(self, surface_m: NDArray[np.float64]) -> None:
        """Set each actuator's surface height from flat, in metres, as a square map [y, x].

        The optical path is twice this. Add your flat map here. labctl has checked the stroke and the
        neighbour limits in metres, but knows nothing of your volts. Refuse what is out of range,
        and never clip.
        """
        raise NotImplementedError

    def make_safe(self) -> None:
        """Send the flat.

        It is called on connecting, at every ending, and from another thread during any other method.
        It must not wait for that method, nor on `context.clock`.
        """
        raise NotImplementedError

    def close(self) -> None:
        """Release the connection."""
