import numpy as np
import pytest

from labctl_simulators.pixels import sampling


@pytest.mark.parametrize("pixel_width", [0.0, 1.0])
@pytest.mark.parametrize("highest", [0.08, 0.17, 0.4])
def test_pixels_gather_every_wave_that_an_image_can_hold(highest, pixel_width):
    cycles = np.linspace(0, highest, 9)
    places, shares = sampling(7, 207, pixel_width, highest)
    gathered = shares @ np.exp(2j * np.pi * np.outer(places, cycles))
    at_centres = np.exp(2j * np.pi * np.outer(np.arange(7, 207), cycles))
    np.testing.assert_allclose(
        gathered, at_centres * np.cos(np.pi * cycles * pixel_width / 3**0.5), atol=1e-6
    )
