"""On speckles from a plain Fourier transform of a round stop."""

import numpy as np
import pytest

from labctl.sensing.photometry.cosmic_rays import cosmic_rays
from labctl.sensing.photometry.flux import FluxReading, flux_at, flux_errors, is_reading_due
from labctl.sensing.photometry.ghost import Ghost, copies_in, find_ghost
from labctl.sensing.photometry.pixel_gains import fit_pixel_gains

SIZE = 96


def speckles(generator, count, scale=3):
    """Fields of unit mean intensity, with `scale` pixels for each λ/D."""
    line = np.fft.fftfreq(SIZE) * scale
    stop = np.hypot(line[:, None], line) < 0.45
    fields = np.fft.ifft2(stop * (generator.standard_normal((count, SIZE, SIZE, 2)) @ [1, 1j]))
    return fields / np.sqrt(np.mean(abs(fields) ** 2))


@pytest.mark.parametrize("doses", [(1.0, 1.0), (1.0, 3.0), (2.0, 1.0, 1.0, 1.0, 0.3)])
def test_cosmic_rays_are_taken_out_at_their_own_size(doses):
    generator, doses = np.random.default_rng(0), np.array(doses)
    frames = generator.poisson(3e3 * np.multiply.outer(doses, abs(speckles(generator, 1)[0]) ** 2))
    charge = np.zeros(frames.shape)
    charge[0, 10, 20:24] = charge[1, 0, 0] = charge[-1, 50, 70] = 8e3
    found = cosmic_rays(frames + charge, doses, 0.0)
    np.testing.assert_array_equal(found > 0, charge > 0)
    np.testing.assert_allclose(found, charge, atol=2.5e3)


@pytest.mark.parametrize("electrons", [0.05, 5.0, 2e4])
@pytest.mark.parametrize("scale", [2.5, 5])
def test_noise_and_speckles_that_change_are_not_cosmic_rays(electrons, scale):
    generator = np.random.default_rng(0)
    fields = speckles(generator, 1, scale) + 0.1 * speckles(generator, 2, scale)
    frames = generator.poisson(electrons * abs(fields) ** 2).astype(float)
    assert np.mean(cosmic_rays(frames, np.ones(2), 0.0) > 0) < 1e-3


def gains_found(scatter, scale):
    generator = np.random.default_rng(0)
    gains, fields = 1 + scatter * generator.standard_normal((SIZE, SIZE)), speckles(generator, 20, scale)
    fluxes = generator.uniform(0.9, 1.1, (20, 1, 1))
    seen = generator.poisson(5e3 * fluxes * gains * abs(fields + 0.03 * speckles(generator, 20, scale)) ** 2)
    is_usable = generator.random(seen.shape) > 0.01
    return gains, *fit_pixel_gains(seen * is_usable, 5e3 * abs(fields) ** 2 * is_usable, scale)


@pytest.mark.parametrize("scale", [1.5, 3, 6])
def test_pixel_gains_are_found_with_honest_errors_though_the_model_is_off(scale):
    gains, found, scatter = gains_found(0.02, scale)
    assert scatter == pytest.approx(0.02, rel=0.15)
    assert np.std(found.gains - gains) < 0.01
    assert np.std((found.gains - gains) / found.errors) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("scale", [1.5, 3, 6])
def test_even_pixels_are_left_alone(scale):
    _, found, scatter = gains_found(0.0, scale)
    assert scatter == 0
    assert (found.gains == 1).all() and not found.errors.any()


def test_the_errors_of_the_flux_between_readings_are_those_of_a_random_walk():
    generator, times_s = np.random.default_rng(0), np.arange(401.0)
    each, means = [], []
    for _ in range(600):
        flux = np.exp(3e-3 * generator.standard_normal(times_s.size).cumsum())
        readings = [FluxReading(times_s[index], flux[index]) for index in range(0, 401, 25)]
        misses, (errors, error) = flux_at(readings, times_s) / flux - 1, flux_errors(readings, times_s, flux)
        each.append(np.mean(misses**2) / np.mean(errors**2))
        means.append((misses.mean() / error) ** 2)
    # A gap keeps a change that is larger than the mean, which errs on the safe side.
    assert 0.5 < np.mean(each) < 1.1
    assert 0.4 < np.mean(means) < 1.1


def test_a_steady_flux_is_read_seldom_and_a_wandering_one_often():
    def count(ratios, reading_s=5.0):
        readings = [FluxReading(0.0, 1.0)]
        for cycle, ratio in enumerate(ratios, start=1):
            readings += [FluxReading(30.0 * cycle, ratio)] * is_reading_due(readings, 30.0 * cycle, reading_s)
        return len(readings)

    assert count(1 + 1e-3 * (-1.0) ** np.arange(40)) <= 4
    assert count(1 + 0.02 * (-1.0) ** np.arange(40)) == 41
    assert count(1 + 0.1 * np.arange(40), reading_s=20.0) == 14


def ghost_found(amplitude, offset):
    """The bench has amplitude errors of its own, and a wavefront error that turns, which the model lacks."""
    generator = np.random.default_rng(0)
    fields = speckles(generator, 8)
    own = 1 + 0.02 * generator.standard_normal((SIZE, SIZE))

    def copies(shift):
        turning = np.exp(0.01j * generator.standard_normal((SIZE, SIZE)))
        true = np.fft.ifft2(np.fft.fft2(fields) * own * turning)
        true = true + amplitude * np.roll(true, shift, axis=(1, 2))
        return copies_in(abs(true) ** 2, abs(fields) ** 2, fields, 40)

    return find_ghost(copies(offset), copies((-offset[1], offset[0])), np.arange(-40, 41) / 3)


@pytest.mark.parametrize("offset", [(15, -9), (-15, 9), (4, 20)])
def test_a_ghost_is_found_with_its_phase_and_on_its_own_side(offset):
    ghost, line = ghost_found(0.01 * np.exp(0.7j), offset), np.linspace(-0.4, 0.4, 30)
    true = 0.01 * np.exp(0.7j + 2j * np.pi * np.add.outer(offset[0] / 3 * line, offset[1] / 3 * line))
    mean = ghost.expected(ghost.screens(line).reshape(2, -1)).mean
    assert np.linalg.norm(mean - true.ravel()) < 0.3 * np.linalg.norm(true)


def test_no_ghost_is_found_where_there_is_none():
    assert ghost_found(0.0, (15, -9)) is None


def test_the_diffraction_of_a_square_stop_is_no_ghost():
    places = np.arange(-60, 61) / 3
    noise = 1e-4 * np.random.default_rng(0).standard_normal((121, 121))
    copies = 0.03 * np.outer(np.sinc(0.8 * places), np.sinc(0.8 * places)) + noise + 0j
    assert find_ghost(copies, 0 * copies, places) is None


def test_a_ghost_whose_side_is_unknown_has_half_of_it_in_the_error():
    field = Ghost(0.005, (6.0, 0.0), 0.5, 0.0).expected(np.array([[4.0], [0.0]]))
    assert field.mean == 2
    assert 2**2 < field.variance[0] < 2.2**2
