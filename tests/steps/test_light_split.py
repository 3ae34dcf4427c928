from types import SimpleNamespace

import numpy as np

from labctl.steps.probing.light_split import _chromatic_light


def test_a_band_leaves_the_variance_of_its_field_whatever_its_mean():
    """For a field that is linear across a flat band, that is (slope · width)² / 12."""
    width, slope, mean = 0.03, np.array([2e-3, 1e-3j]), np.array([1e-5, -4e-5j])
    nodes, weights = np.polynomial.legendre.leggauss(3)

    def at(node):
        return SimpleNamespace(dominant_field=lambda _: mean + slope * node * width / 2)

    instrument = at(0.0)
    instrument.sidebands = [(None, weights[index] / 2, at(nodes[index])) for index in (0, 2)]
    assert np.allclose(_chromatic_light(instrument, None), np.abs(slope * width) ** 2 / 12, atol=0)
