import numpy as np
import pytest

from labctl.sensing.pointing import speckle_shift


def speckles(seed, shift_pixels, per_lambda_over_d):
    """A rough round pupil's halo, by a sum of plane waves that can be put anywhere."""
    line = np.linspace(-0.5, 0.5, 48)
    pupil = (
        np.random.default_rng(seed).standard_normal((48, 48, 2))
        @ [1, 1j]
        * (np.hypot(line[:, None], line) < 0.5)
    )
    rows, columns = (
        np.exp(
            -2j
            * np.pi
            * np.outer((np.arange(round(count * per_lambda_over_d)) - shift) / per_lambda_over_d, line)
        )
        for count, shift in zip((22, 26), shift_pixels, strict=True)
    )
    return np.abs(rows @ pupil @ columns.T) ** 2


@pytest.mark.parametrize("per_lambda_over_d", [2.5, 7.0])
@pytest.mark.parametrize("shift", [(0.0, 0.0), (0.03, -0.05), (-0.4, 0.1), (2.3, -1.6)])
def test_the_shift_is_found_whatever_the_flux_and_despite_gaps(per_lambda_over_d, shift):
    for seed in range(3):
        image = 7 * speckles(seed, per_lambda_over_d * np.array(shift), per_lambda_over_d)
        image[10:14, 20:23] = np.nan
        found = speckle_shift(speckles(seed, (0, 0), per_lambda_over_d), image, per_lambda_over_d)
        assert found.pixels / per_lambda_over_d == pytest.approx(
            shift, abs=min(0.04, 0.4 * np.hypot(*shift) + 1e-9)
        )
        assert found.likeness > 0.7


def test_other_speckles_noise_and_darkness_are_unlike():
    reference = speckles(0, (0, 0), 3)
    noise = np.random.default_rng(0).standard_normal(reference.shape)
    for image in (speckles(1, (0, 0), 3), noise, 0 * noise):
        assert speckle_shift(reference, image, 3).likeness < 0.25
