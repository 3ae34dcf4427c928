"""The mathematics of the Jones pupil, against HCIPy and closed forms."""

import numpy as np
import pytest

from labctl.optics.propagation import centred_grid
from labctl.optics.zernike import noll_orders, zernike_fit, zernike_maps
from labctl.sensing.retrieval.jones_pupil import JonesPupil, pauli_parts, terms_of
from labctl.sensing.retrieval.offset_images import Angles, angles_from_light, slope_and_curvature

LINE = centred_grid(64, 1 / 64)


def test_zernikes_are_those_of_hcipy(witness):
    hcipy = witness("hcipy")
    theirs = hcipy.make_zernike_basis(22, 1, hcipy.make_pupil_grid(64, 1), radial_cutoff=False)
    assert np.allclose(zernike_maps(22, LINE), [mode.shaped for mode in theirs], atol=1e-9)
    assert [noll_orders(index) for index in range(1, 38)] == [*map(hcipy.noll_to_zernike, range(1, 38))]


def test_coefficients_come_from_the_seen_part_alone():
    seen = np.hypot(LINE, LINE[:, None]) < 0.4
    values = np.where(seen, 3 * 4 * LINE + np.sqrt(6) * 8 * LINE * LINE[:, None], 99)
    assert np.allclose(np.tensordot(zernike_fit(6, LINE, seen), values), [0, 3, 0, 0, 1, 0], atol=1e-9)


@pytest.mark.parametrize(("axis_deg", "part"), [(0, 0), (45, 1)])
def test_a_wedged_retarder_shifts_its_two_beams_apart(witness, axis_deg, part):
    hcipy = witness("hcipy")
    grid = hcipy.make_pupil_grid(64, 1)
    plate = hcipy.LinearRetarder(hcipy.Field(2 * np.pi * 1e-3 * grid.y, grid), np.radians(axis_deg))
    matrices = np.asarray(plate.jones_matrix).reshape(2, 2, 64, 64)
    pupil = JonesPupil(1e-6, matrices, np.ones((64, 64), bool), np.zeros((3, 2, 2)), np.zeros((0, 3, 2, 2)))
    expected = np.zeros((3, 2))
    expected[part, 0] = 1e-3
    assert np.allclose(pupil.beam_shifts(pupil.terms), expected, atol=1e-8)


def test_diattenuation_and_retardance_are_those_of_the_polar_decomposition():
    from scipy.linalg import polar

    generator = np.random.default_rng(0)
    matrix = (2 - 1j) * (np.eye(2) + 1e-3 * generator.standard_normal((2, 2, 2)) @ [1, 1j])
    retarder, diattenuator = polar(matrix)
    low, high = np.linalg.eigvalsh(diattenuator) ** 2
    parts = pauli_parts(terms_of(matrix))
    assert np.linalg.norm(parts.real) == pytest.approx((high - low) / (high + low), rel=0.01)
    assert np.linalg.norm(parts.imag) == pytest.approx(
        np.ptp(np.angle(np.linalg.eigvals(retarder))), rel=0.01
    )


def test_the_slope_survives_stage_errors_a_retarder_and_a_turning_wavefront():
    generator = np.random.default_rng(0)
    dominant, cross, turning = generator.standard_normal((3, 1, 200, 200, 2)) @ [1, 1j]
    cross, commanded = 1e-3 * cross, np.radians([2.0, 1.0, -1.0, -2.0])

    def image(angle):
        return np.abs((angle + 0.02j) * (dominant + 0.5 * angle * turning) + cross) ** 2

    true = commanded + np.radians([0.05, -0.08, 0.06, -0.02])
    images = np.array([*map(image, true)])
    scale = 1 / np.sum(np.abs(dominant) ** 2)
    angles = angles_from_light(scale * images.sum(axis=(1, 2, 3)), scale * image(0).sum(), commanded)
    slope, _ = slope_and_curvature(images, np.ones_like(images), angles)
    assert np.degrees(angles.stops_rad) == pytest.approx(np.degrees(true), abs=0.01)
    expected = 2 * (dominant.conj() * cross).real
    assert np.std(slope.values - expected) < 0.03 * np.std(expected)


def test_the_slope_survives_a_wedge_that_walks_retarded_light():
    generator, line = np.random.default_rng(0), centred_grid(24, 1 / 24)
    pupils = generator.standard_normal((4, 24, 24, 2)) @ [1, 1j]
    tilt, angles = 8e-3 * line[:, None], np.radians([2.0, 1.0, -1.0, -2.0])

    def field(factor):
        return np.fft.fft2(pupils * factor, (192, 192))

    def image(angle):
        return np.abs(field((angle + 0.02j + tilt) * np.exp(2j * np.pi * angle * line[:, None]))) ** 2

    images, scale = np.array([*map(image, angles)]), 1 / np.sum(np.abs(field(1)) ** 2)
    stops = angles_from_light(scale * images.sum(axis=(1, 2, 3)), scale * image(0).sum(), angles)
    slope, curvature = slope_and_curvature(images, np.ones_like(images), stops)
    error = slope.values - 2 * (field(1).conj() * field(tilt)).real
    # An error of angle adds some of the dominant image, which the fit allows for.
    error -= curvature.values * np.sum(error * curvature.values) / np.sum(curvature.values**2)
    # The walk alone would give 0.07, and what is left is 0.007.
    assert np.std(error) < 0.02 * np.std(slope.values)


def test_the_curvature_is_free_of_the_slope_that_a_wedge_walks_into_it():
    angles, place = np.radians([2.0, 1.0, -1.0, -2.0]), np.indices((40, 40)).sum(axis=0)[None]
    images = np.array(
        [a * 0.01 * np.sin((place - 5 * a) / 7) + a**2 * (2 + np.cos((place - 5 * a) / 5)) for a in angles]
    )
    _, curvature = slope_and_curvature(images, np.ones_like(images), Angles(angles, 0.0))
    # The walk alone would give 0.007.
    assert np.abs(curvature.values - 2 - np.cos(place / 5)).max() < 0.002
