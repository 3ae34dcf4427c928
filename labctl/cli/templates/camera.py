"""A camera of your own.

Fill in each method, and name the class in the bench file:

    camera:
      device: {backend: python, file: ../devices/camera.py, class: Camera, address: localhost}

The other keys there, such as `address`, go to `__init__`. Then try it:

    labctl check --bench FILE --conformance

Every method must return only when the device has finished, and must give up after a deadline. On a fault,
raise labctl.errors.DeviceError with the cause and the cure. Any exception makes the whole bench safe.
"""

import numpy as np
from numpy.typing import NDArray

from labctl.bench.backend import BackendContext
from labctl.bench.devices import Region


class Camera:
    def __init__(self, context: BackendContext, address: str) -> None:
        """Connect, and move nothing."""
        # `context.settings` is the bench file. Wait with `context.clock.sleep`, which a stop cuts short.
        self.context = context
        self.address = address

    def describe(self) -> str:
        """The make, model and serial number, for the run's records."""
        return f"our camera at {self.address}"

    def expose(self, exposure_s: float, region: Region) -> NDArray[np.uint16]:
        """Raw counts [y, x], of the region or of the whole detector, which labctl then crops.

        The exposure must begin after this call. If the camera runs freely, as into shared memory, throw
        away the frame that is under way. If the camera rounds the exposure time, return a
        labctl.bench.devices.Frame, which holds the true time.
        """
        raise NotImplementedError

    def make_safe(self) -> None:
        """Stop exposing.

        It is called on connecting, at every ending, and from another thread during any other method.
        It must not wait for that method, nor on `context.clock`.
        """

    def close(self) -> None:
        """Release the connection."""
