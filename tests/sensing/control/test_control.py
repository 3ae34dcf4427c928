import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labctl.sensing.companion import fit_amplitudes
from labctl.sensing.control.efc import Controller, usable
from labctl.sensing.control.pairwise import FieldBelief, is_one_sided
from labctl.sensing.crossing import fit_crossing
from tests.sensing.synthetic import speckles


def test_pairwise_probing_finds_the_field_under_incoherent_light_and_unequal_probes():
    generator = np.random.default_rng(0)
    field, belief = speckles(generator, 30, 1e-9), FieldBelief.around(np.zeros(30, complex), 1e-3)
    for phase in (1, 1j):
        probes = 1e-4 * phase * np.array([[1], [-1]]) + speckles(generator, (2, 30), 1e-11)
        belief = belief.updated(probes, abs(field + probes) ** 2 + 1e-8, np.full((2, 30), 1e-24))
    np.testing.assert_allclose(belief.field, field, rtol=1e-5)


def test_an_unusable_pixel_keeps_its_estimate():
    belief = FieldBelief.around(np.array([2e-5j]), 1e-9)
    after = belief.updated(
        np.array([[1e-4], [-1e-4]]) + 0j, np.array([[1.0], [0.0]]), np.full((2, 1), np.inf)
    )
    assert after.field == belief.field


def test_the_controller_is_tikhonovs_solution_on_live_and_tied_actuators():
    generator = np.random.default_rng(1)
    jacobian, wanted = speckles(generator, (6, 20), 1.0), speckles(generator, 6, 1.0)
    live = np.arange(20) != 3
    command = Controller(np.eye(6), [usable(jacobian, live, [[5, 6, 9]])]).solve(wanted, -9)
    np.testing.assert_allclose(jacobian @ command, wanted, atol=1e-6)
    assert command[3] == 0
    assert command[5] == pytest.approx(command[6]) == command[9]

    stacked = np.vstack([jacobian.real, jacobian.imag])
    damping = 0.1 * np.linalg.norm(stacked, 2) ** 2
    expected = np.linalg.solve(
        stacked.T @ stacked + damping * np.eye(20), stacked.T @ [*wanted.real, *wanted.imag]
    )
    np.testing.assert_allclose(
        Controller(np.eye(6), [usable(jacobian, live | True)]).solve(wanted, -1), expected, atol=0.01
    )


@given(st.floats(-60, 60), st.floats(0, 0.1))
def test_a_scan_finds_the_minimum_of_maluss_law(crossed_deg, floor):
    angles_deg = 90 + np.linspace(-4, 4, 9)
    crossing = fit_crossing(angles_deg, floor + np.sin(np.radians(angles_deg - 90 - crossed_deg)) ** 2)
    assert crossing.angle_deg == pytest.approx(90 + crossed_deg, abs=1e-6)


def test_a_sources_amplitude_ignores_a_flat_background_and_has_its_stated_scatter():
    generator = np.random.default_rng(2)
    template = np.exp(-(np.linspace(-4, 4, 40) ** 2))[None]
    covariance = np.eye(40) + np.exp(-(np.subtract.outer(np.arange(40), np.arange(40)) ** 2) / 20)
    maps = generator.multivariate_normal(7 * template[0] + 3, covariance, 4000)
    amplitudes, sigmas = np.array([fit_amplitudes(each, covariance, template) for each in maps])[..., 0].T
    assert amplitudes.mean() == pytest.approx(7, abs=6 * sigmas[0] / np.sqrt(len(maps)))
    assert amplitudes.std() == pytest.approx(sigmas[0], rel=0.07)


def test_a_slanted_half_annulus_is_on_one_side_to_within_a_speckle():
    places = np.argwhere(np.ones((81, 81))) / 6.8 - [5.93, 5.81]
    ring = places[np.abs(np.hypot(*places.T) - 4.4) < 1.2]
    assert not is_one_sided(ring, 1.0)
    for angle_rad in np.arange(0, 6.3, 0.1):
        assert is_one_sided(ring[ring @ [np.sin(angle_rad), np.cos(angle_rad)] > 0], 1.0)
