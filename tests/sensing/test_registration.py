import numpy as np
import pytest

from labctl.sensing.photon_transfer import clear_of, electrons_per_count, loss_per_count
from labctl.sensing.registration import SmoothImages


def speckle_image(seed, scale, size=30):
    """A function of the shift and the pixel's width: a closed form, since the image is a sum of waves."""
    generator = np.random.default_rng(seed)
    frequencies = generator.uniform(-0.42, 0.42, (2, 30)) / scale
    sizes = np.exp(2j * np.pi * generator.random(30)) / np.sqrt(30)
    beats = (frequencies[:, :, None] - frequencies[:, None, :]).reshape(2, -1)
    places = np.moveaxis(np.indices((size, size + 3)), 0, -1)

    def image(shift=0.0, width=0.0):
        waves = np.exp(2j * np.pi * (places + shift) @ beats)
        return (waves @ (np.outer(sizes, sizes.conj()).ravel() * np.sinc(width * beats).prod(axis=0))).real

    return image


@pytest.mark.parametrize("scale", [2.5, 5.0, 12.0])
def test_an_image_is_moved_and_sharpened_across_its_gaps(scale):
    image, shift = speckle_image(0, scale), np.array([0.4, -0.25])
    taken, usable = image(width=1.0), np.random.default_rng(1).random((30, 33)) > 0.02
    fit = SmoothImages(np.where(usable, taken, np.nan)[None], usable, 0.9 / scale)
    inside = np.s_[4:-4, 4:-4]
    error = (taken + fit.correction(0, shift, 1.0) - image(shift))[inside]
    assert error.std() < 0.02 * (taken - image(shift))[inside].std()


def test_gain_and_linearity_are_found_through_flicker_and_jitter():
    generator, image = np.random.default_rng(0), speckle_image(1, 4.0, 90)
    centre, step = image(), 0.05
    slopes = np.array([image(step * axis) - image(-step * axis) for axis in np.eye(2)]) / (2 * step)

    def frames(electrons):
        moved = centre + np.tensordot(0.02 * generator.standard_normal((6, 2)), slopes, 1)
        mean = electrons * np.maximum(moved, 0) * (1 + 0.01 * generator.standard_normal((6, 1, 1)))
        counts = generator.poisson(mean) / 1.7
        return counts * (1 - 4e-7 * counts) + 2 * generator.standard_normal(counts.shape)

    bright, faint = frames(1.2e4), frames(3e3)
    lit = clear_of(np.zeros(centre.shape, bool)) & (bright.mean(axis=0) > 200)
    loss, sigma = loss_per_count(bright.mean(axis=0), faint.mean(axis=0), lit)
    assert sigma < 5e-8
    assert loss == pytest.approx(4e-7, abs=6 * sigma)
    assert electrons_per_count(bright * (1 + loss * bright), lit, 2.0) == pytest.approx(1.7, rel=0.06)
