from dataclasses import replace

import numpy as np
import pytest

from labctl.bench.clock import SimulatedClock
from labctl.bench.devices import Region
from labctl.bench.loading import load_bench
from labctl.instrument.calibrated import Instrument, Response
from labctl.instrument.nominal import propagated_model
from labctl.instrument.photometry import CameraCalibration
from labctl.sensing.retrieval.fitted_optics import FittedOptics
from labctl.sensing.retrieval.image_model import EXACT, ImageStack
from labctl.sensing.retrieval.sidebands import image_model
from labctl_simulators.bench import SimulatedBench

SURFACE_M = 40e-9 * np.random.default_rng(0).standard_normal((16, 16))


@pytest.fixture
def broad(small_bench):
    clean = {"simulation.speckles": {"dominant_contrast": 0, "cross_contrast": 0}}
    settings = load_bench(small_bench, clean | {"optics.bandwidth": 0.12, "mirror.surface": "face-sheet"})
    nominal = propagated_model(settings)
    camera = CameraCalibration.ideal(settings.camera)
    instrument = Instrument(settings, nominal, camera, Response(1.0), nominal.pixels)
    ones = np.ones((1, *settings.camera.shape))
    stack = ImageStack(
        commands_rad=instrument.radians(SURFACE_M[None]),
        rows=np.arange(ones.shape[1]),
        columns=np.arange(ones.shape[2]),
        roots=ones,
        pedestal=1e-3 * ones,
        weights=ones,
        doses=np.ones(1),
        sidebands=tuple((ratio, weight, other.nominal) for ratio, weight, other in instrument.sidebands),
    )
    return settings, nominal, FittedOptics.nominal(nominal, 1e11), stack


def test_the_model_of_a_band_gives_the_simulators_finer_image(broad):
    settings, nominal, optics, stack = broad
    bench = SimulatedBench(settings, 0, SimulatedClock())
    bench.laser.set_power(1.0)
    bench.laser.set_emission(True)
    bench.mirror.apply(SURFACE_M)
    exposure_s = 1e11 / settings.camera.peak_electrons_per_joule / bench.monitor.read_power_w()
    counts = bench.camera.expose(exposure_s, Region(0, 0, *settings.camera.shape)).counts

    def error(stack):
        image = image_model(nominal, optics, stack, EXACT).roots(optics.screens, optics.gains)[0] ** 2
        return np.linalg.norm(image - counts) / np.linalg.norm(counts)

    assert error(stack) < 5e-3 < 3e-2 < error(replace(stack, sidebands=()))


def test_its_gradients_are_those_of_its_images(broad):
    _, nominal, optics, stack = broad
    generator, model = np.random.default_rng(1), image_model(nominal, optics, stack, EXACT)
    steps = [0.01 * generator.standard_normal(each.shape) for each in (optics.screens, optics.gains)]
    plus, minus = (
        model.roots(optics.screens + sign * steps[0], optics.gains + sign * steps[1]) for sign in (1, -1)
    )
    model.roots(optics.screens, optics.gains)
    weights = (plus - minus).astype(float)
    predicted = sum(np.sum(slope * step) for slope, step in zip(model.gradients(weights), steps, strict=True))
    assert predicted == pytest.approx(np.sum(weights**2) / 2, rel=1e-2)
