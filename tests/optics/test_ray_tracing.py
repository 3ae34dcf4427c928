import numpy as np
import pytest

from labctl.optics.coatings import Coating, reflection_coefficients
from labctl.optics.propagation import centred_grid, fourier_matrix, transform
from labctl.optics.ray_tracing import carry_along, parabola_jones_pupil

SILVER = Coating(0.21 + 6.8j, [(1.45, 0.02)])
CONDUCTOR = Coating(1e9j)
LINE = centred_grid(128, 1 / 128)
X, Y = np.meshgrid(LINE, LINE)


def peak(pupil):
    to_focus = fourier_matrix(np.linspace(-2, 2, 201), LINE)
    return np.abs(transform(to_focus, pupil * (np.hypot(X, Y) < 0.5) + 0j, to_focus)).max()


def test_an_f3_lens_has_the_papers_cross_and_axial_fields():
    rays = np.stack([-X, -Y, np.full_like(X, 3.0)], axis=-1)
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    field = carry_along(np.array([1.0, 0, 0]), np.array([0, 0, 1.0]), rays)
    x, y, z = (peak(field[..., axis]) for axis in range(3))
    assert y / x == pytest.approx(1.8e-3, rel=0.2)
    assert z / x == pytest.approx(0.064, rel=0.2)


def test_an_f62_parabola_has_the_papers_cross_field():
    jones = parabola_jones_pupil(X * 8e-3, Y * 8e-3, 0.5, 20.0, SILVER)
    assert peak(jones[1, 0]) / peak(jones[0, 0]) == pytest.approx(0.5e-3, rel=0.05)


@pytest.mark.parametrize("angle_deg", [-45.0, 0.0, 20.0, 90.0])
def test_a_perfect_parabola_turns_the_field_by_the_first_order_formula(angle_deg):
    y_m = np.array([-1e-3, 0.0, 2e-3])
    jones = parabola_jones_pupil(np.zeros(3), y_m, 0.8, angle_deg, CONDUCTOR)
    turn = y_m / 0.8 * np.tan(np.radians(angle_deg) / 2)
    np.testing.assert_allclose(jones, [[np.cos(turn), -turn], [turn, np.cos(turn)]], atol=1e-7)


def test_glass_reflects_no_p_light_at_brewsters_angle():
    r_s, r_p = reflection_coefficients(Coating(1.5 + 0j), np.array([np.cos(np.arctan(1.5)), 1.0]))
    np.testing.assert_allclose(r_p, [0, 0.2], atol=1e-12)
    np.testing.assert_allclose(r_s, [-5 / 13, -0.2], atol=1e-12)


def test_a_quarter_wave_layer_of_the_right_index_reflects_nothing():
    coating = Coating(2.25 + 0j, [(1.5, 1 / 4 / 1.5)])
    np.testing.assert_allclose(reflection_coefficients(coating, np.ones(1)), 0, atol=1e-12)


def test_a_coated_metal_never_reflects_more_than_it_receives():
    coating = Coating(0.21 + 6.8j, [(1.45, 0.13), (2.1, 0.07)])
    reflectance = np.abs(reflection_coefficients(coating, np.linspace(0.05, 1, 20))) ** 2
    assert reflectance.max() < 1
