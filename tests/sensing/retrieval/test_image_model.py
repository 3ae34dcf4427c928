from dataclasses import replace

import numpy as np
import pytest

from labctl.bench.loading import load_bench
from labctl.instrument.nominal import propagated_model
from labctl.sensing.retrieval.fitted_optics import FittedOptics
from labctl.sensing.retrieval.image_model import CLOSE, EXACT, ROUGH, ImageModel, ImageStack


@pytest.mark.parametrize("surface", ["phasor", "face-sheet"])
@pytest.mark.parametrize("rotation_rad", [0.0, 0.02])
def test_images_match_the_vector_model_and_gradients_match_finite_differences(
    small_bench, surface, rotation_rad
):
    generator = np.random.default_rng(0)
    nominal = propagated_model(load_bench(small_bench, {"mirror.surface": surface}))
    optics = FittedOptics.nominal(nominal, 1e8)
    screens, screen_change = 0.1 * generator.standard_normal((2, *optics.screens.shape))
    gain_change = 0.1 * generator.standard_normal(256)
    optics = replace(optics, screens=screens, orientation="rotate-270", rotation_rad=rotation_rad)
    commands, ones = 0.5 * generator.standard_normal((3, 256)), np.ones((3, 7, 7))
    stack = ImageStack(commands, np.arange(33, 40), np.arange(37, 44), ones, 4 * ones, ones, np.ones(3))
    model, weights = ImageModel(nominal, optics, stack), generator.standard_normal(ones.shape)

    expected = np.sqrt(1e8 * abs(optics.applied_to(nominal).fields(commands)[0]) ** 2 + 4)
    np.testing.assert_allclose(model.roots(screens, optics.gains).reshape(3, -1), expected, rtol=1e-3)

    by_screens, by_gains = model.gradients(weights)
    # Steps with a part along the gradient, so that the slope stands clear of single precision's rounding.
    screen_change += 0.4 * by_screens / by_screens.std()
    gain_change += 0.4 * by_gains / by_gains.std()
    for screen_step, gain_step in ((screen_change, 0 * gain_change), (0 * screens, gain_change)):
        ahead, behind = (
            model.roots(screens + t * screen_step, optics.gains + t * gain_step) for t in (0.002, -0.002)
        )
        slope = np.sum(by_screens * screen_step) + by_gains @ gain_step
        assert slope == pytest.approx(np.sum((ahead - behind) * weights) / 0.004, rel=0.03)


@pytest.mark.parametrize("bench", ["laboratory", "vortex"])
def test_coarse_models_are_near_the_exact_one(bench):
    nominal = propagated_model(load_bench(bench))
    optics, ones = FittedOptics.nominal(nominal, 1e8), np.ones((1, 20, 20))
    commands = 0.5 * np.random.default_rng(0).standard_normal((1, optics.gains.size))
    rows, columns = (round(star) + np.arange(10, 30) for star in optics.star_pixel)
    stack = ImageStack(commands, rows, columns, ones, ones, ones, np.ones(1))
    rough, close, exact = (
        ImageModel(nominal, optics, stack, sampling).roots(optics.screens, optics.gains)
        for sampling in (ROUGH, CLOSE, EXACT)
    )
    assert np.linalg.norm(rough - exact) < 0.02 * np.linalg.norm(exact)
    assert np.linalg.norm(close - exact) < 0.005 * np.linalg.norm(exact)
