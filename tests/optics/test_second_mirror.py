from dataclasses import replace

import numpy as np
import pytest

from benchmarks.hcipy_bench import HcipyBench
from labctl.bench.band import Band
from labctl.bench.clock import SimulatedClock
from labctl.bench.layout.mirrors import each_surface, joined_surface
from labctl.bench.loading import load_bench
from labctl.instrument.nominal import commands_rad, model_hash, propagated_model
from labctl.optics.mirror import Actuation
from labctl_simulators.bench import SimulatedBench
from tests.steps.running import BENCHES

GENERATOR = np.random.default_rng(0)
FIRST_M, SECOND_M = (25e-9 * GENERATOR.standard_normal((across, across)) for across in (16, 18))
VORTEX = {"optics.focal_mask": {"kind": "vortex", "charge": 4}}


def bench(distance_m, changes=None):
    changes = {"second_mirror.distance_m": distance_m, "simulation": None, **(changes or {})}
    return load_bench(BENCHES / "small-all-round.yaml", changes | {"mirror.dead_actuators": []})


def error(ours, theirs):
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


def by_hcipy(hcipy, settings, first_m, second_m):
    """On a much wider grid than the model's."""
    optics, second = settings.optics, settings.second_mirror
    wide = settings.model_copy(
        update={"second_mirror": second.model_copy(update={"distance_m": 3 * second.distance_m})}
    )
    theirs = HcipyBench(hcipy, wide, occulter_sampling=4)
    beam = theirs.aperture(hcipy.Wavefront(theirs.grid.ones())).electric_field
    theirs.aperture = lambda wavefront: wavefront
    in_metres = theirs.grid.scaled(optics.aperture.width_m)
    fresnel = hcipy.FresnelPropagator(in_metres, second.distance_m, num_oversampling=1)

    def reflected(wavefront, mirror, surface_m):
        sigma = mirror.gaussian_sigma_pitches
        pokes = hcipy.make_gaussian_influence_functions(
            in_metres, mirror.actuators_across, mirror.pitch_m, np.exp(-0.5 / sigma**2), cutoff=4
        )
        device = hcipy.DeformableMirror(pokes)
        device.actuators = surface_m.ravel() / (2 * np.pi * sigma**2)
        return device(wavefront)

    steps = [
        lambda wavefront: reflected(wavefront, settings.mirror, first_m),
        lambda wavefront: fresnel.backward(reflected(fresnel(wavefront), second, second_m)),
    ]
    wavefront = hcipy.Wavefront(hcipy.Field(beam, in_metres), optics.wavelength_m)
    for step in steps[:: 1 if second.distance_m > 0 else -1]:
        wavefront = step(wavefront)
    return theirs.fields(np.asarray(wavefront.electric_field))


@pytest.mark.parametrize(("distance_m", "changes"), [(0.2, {}), (-0.15, {}), (-0.15, VORTEX)])
def test_both_fields_agree_with_hcipy(witness, distance_m, changes):
    settings = bench(distance_m, changes)
    model = propagated_model(settings)
    theirs = by_hcipy(witness("hcipy"), settings, FIRST_M, SECOND_M)[:, *model.pixels.T]
    ours = model.fields(commands_rad(settings, joined_surface([FIRST_M, SECOND_M])))
    for field, expected in zip(ours, theirs, strict=True):
        assert error(field, expected) < 1e-3


@pytest.mark.parametrize("distance_m", [0.2, -0.15])
def test_the_simulated_light_agrees_with_the_model(distance_m):
    settings, surface_m = bench(distance_m), joined_surface([FIRST_M, SECOND_M])
    model = propagated_model(settings)
    true = SimulatedBench(settings, 0, SimulatedClock()).true_fields(surface_m, False, model.pixels)
    assert error(model.fields(commands_rad(settings, surface_m))[0], true[0]) < 1e-3


@pytest.mark.parametrize("distance_m", [0.2, -0.15])
def test_a_ripple_turns_into_amplitude_as_talbot_says(distance_m):
    model, cycles = propagated_model(bench(distance_m)), 4
    ripple = 1e-3 * np.cos(2 * np.pi * cycles * model.second.geometry.positions[:, 1])
    line = model.coronagraph.coordinates
    field = model.passage(np.r_[np.zeros(256), ripple], np.ones((line.size,) * 2, complex)).field
    middle = np.ix_(*[abs(line) < 0.25] * 2)
    swing = np.mean(((field - 1) * np.cos(2 * np.pi * cycles * line))[middle])
    turn_rad = np.pi * cycles**2 * 1e-6 * distance_m / 4.5e-3**2
    assert np.angle(swing / 1j) == pytest.approx(turn_rad, rel=0.03)


@pytest.mark.parametrize("distance_m", [0.2, -0.15])
def test_both_jacobians_agree_with_finite_differences(distance_m):
    settings = bench(distance_m)
    model, command_rad = (
        propagated_model(settings),
        commands_rad(settings, joined_surface([FIRST_M, SECOND_M])),
    )
    geometry = replace(
        model.second.geometry, orientation="flip-x", shift_pitches=(0.2, -0.4), rotation_rad=0.01
    )
    actuation = Actuation(1 + 2e6 * SECOND_M.ravel()[::-1], (0.2, -0.05, 0.03, 0.01, 0, 0.02), 0.05)
    model = replace(model, second=replace(model.second, geometry=geometry, actuation=actuation))
    changes = np.random.default_rng(1).standard_normal((2, command_rad.size))
    changes[0, 256:] = changes[1, :256] = 0
    slopes = np.subtract(*(model.fields(command_rad + step * changes)[0] for step in (1e-3, -1e-3))) / 2e-3
    jacobians = model.jacobians(command_rad)
    for ours, slope in zip(changes @ (model.basis @ np.hstack(jacobians)).T, slopes, strict=True):
        assert error(ours, slope) < 2e-4
    assert np.array_equal(jacobians[0], model.jacobian(command_rad))


def test_one_array_holds_both_surfaces_and_the_first_alone_leaves_the_second_flat():
    settings = bench(0.2)
    first_m, second_m = each_surface(joined_surface([FIRST_M, SECOND_M]), settings)
    assert np.array_equal(first_m, FIRST_M) and np.array_equal(second_m, SECOND_M)
    model, flat = propagated_model(settings), joined_surface(each_surface(FIRST_M, settings))
    np.testing.assert_allclose(*(model.fields(commands_rad(settings, each)) for each in (FIRST_M, flat)))


def test_all_bands_share_one_grid_and_the_distance_is_part_of_the_model():
    own, other = (propagated_model(bench(0.2).in_band(Band(each, 0.0))) for each in (1e-6, 1.4e-6))
    assert np.array_equal(own.coronagraph.coordinates, other.coronagraph.coordinates)
    assert other.second.distance == pytest.approx(1.4 * own.second.distance)
    assert model_hash(bench(0.2)) != model_hash(bench(0.201))
