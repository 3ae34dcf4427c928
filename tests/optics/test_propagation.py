"""The quick transform against the sum that defines it."""

import numpy as np
import pytest

from labctl.optics.propagation import Lens, centred_grid


@pytest.mark.parametrize(("precision", "tolerance"), [(np.complex64, 1e-5), (np.complex128, 1e-12)])
def test_a_lens_is_the_plain_fourier_sum(precision, tolerance):
    generator, line = np.random.default_rng(0), centred_grid(40, 1 / 36)
    y, x = np.arange(-3.1, 9, 0.2), np.sort(generator.uniform(-5, 5, 70))
    field, image = (
        generator.standard_normal((2, *shape, 2)).view(complex)[..., 0]
        for shape in ((40, 40), (y.size, x.size))
    )
    along_y, along_x = (np.exp(-2j * np.pi * np.outer(each, line)) for each in (y, x))
    lens = Lens(y, x, line, precision)
    for found, plain in (
        (lens(field.astype(precision)), along_y @ field @ along_x.T),
        (lens.transposed(image.astype(precision)), along_y.T @ image @ along_x),
    ):
        assert np.abs(found - plain).max() < tolerance * np.abs(plain).max()
