"""Separating the polarizers' maps from the bench's, on poses that are written here as sums of plane waves."""

import numpy as np
import pytest

from labctl.bench.loading import load_bench
from labctl.instrument.nominal import propagated_model
from labctl.sensing.fields import complex_noise
from labctl.sensing.retrieval.centres import find_centres
from labctl.sensing.retrieval.half_turn import difference, unmeasured_maps
from labctl.sensing.retrieval.polarizer_maps import Placement
from labctl.sensing.retrieval.pose_fit import PoseFit
from labctl.sensing.retrieval.separation import separate
from labctl.sensing.retrieval.sight import Sight
from tests.steps.running import BENCHES

MODES, NOISE = 22, 4e-7
ANGLES_DEG = (139, 90, -43, -157, -98, 41, 180, 0)


@pytest.fixture(scope="module")
def sight():
    return Sight(propagated_model(load_bench(BENCHES / "small-laboratory.yaml")).coronagraph, MODES / 2)


def rough(seed, rms):
    """A function of x + jy."""
    generator = np.random.default_rng(seed)
    waves = generator.uniform(-8, 8, (400, 2)) @ [1, 1j]
    heights = complex_noise(generator, (400,)) * (1 + abs(waves) ** 2) ** -0.6
    heights *= rms / np.linalg.norm(heights)
    return lambda place: np.exp(2j * np.pi * (place[..., None] * waves.conj()).real) @ heights


def poses(sight, angles_deg, rms=1e-4, centres=0j, seed=0):
    """With the first polarizer's map in the last pose."""
    place, generator = sight.coordinates + 1j * sight.coordinates[:, None], np.random.default_rng(seed)
    yx, xy, diagonal = (rough(10 * seed + each, 1e-4)(place) for each in range(3))
    fits = []
    for angle_deg, centre in zip(angles_deg, centres + np.zeros(len(angles_deg)), strict=True):
        turn = np.exp(1j * np.radians(angle_deg))
        bench = yx * turn.real**2 - xy * turn.imag**2 - diagonal * turn.real * turn.imag
        first, second = (
            rough(10 * seed + 3, rms)((place - centre) / turn),
            rough(10 * seed + 4, rms)(place / turn),
        )
        series = sight.series(np.array([bench + first + second, bench + first]))
        series = series + NOISE * complex_noise(generator, series.shape)
        fits.append(PoseFit(angle_deg, series, np.full(series.shape, NOISE**-2), 0 * series, 1e-4, 1.0))
    return fits, first


def test_a_placed_series_is_its_cosines_turned_and_moved():
    line, series = np.linspace(-0.4, 0.4, 9), np.zeros((1, 20, 20))
    series[0, 3, 7] = 1
    on_glass = (line + 1j * line[:, None] - 0.05j) * np.exp(-1j * np.radians(30)) / 1.4 + 0.5 + 0.5j
    expected = 2 * np.cos(3 * np.pi * on_glass.imag) * np.cos(7 * np.pi * on_glass.real)
    assert np.allclose(Placement(20, 1.4, line, [30.0], 0.05j)(series)[0, 0], expected, atol=3e-3)


def test_the_adjoints_are_true(sight):
    generator, count = np.random.default_rng(0), sight.coordinates.size
    placement = Placement(MODES, 1.3, sight.coordinates, [20.0, 75.0], 0.1)
    for forward, backward, shape in (
        (sight.seen, sight.adjoint, (2, count, count)),
        (placement, placement.adjoint, (3, MODES, MODES)),
    ):
        given = complex_noise(generator, shape)
        other = complex_noise(generator, forward(given).shape).astype(np.complex64)
        assert np.vdot(other, forward(given)) == pytest.approx(np.vdot(backward(other), given), rel=1e-3)


@pytest.mark.parametrize("slide", [0j, 0.1 - 0.05j])
def test_a_mount_off_centre_and_a_slide_are_found_and_the_map_is_recovered(sight, slide):
    is_slid = np.arange(8) >= 4
    true = 0.03 + 0.06j + slide * is_slid
    fits, first = poses(sight, ANGLES_DEG, centres=true)
    centres = {
        plate: find_centres(sight, fits, plate, is_slid & bool(slide and not plate)) for plate in (0, 1)
    }
    found = separate(sight, fits, centres)
    assert abs(found.model.centres[0] - true).max() < 0.003
    assert abs(found.model.centres[1]).max() < 0.01
    maps = found.maps(1e-6).in_beam(sight.coordinates)

    def scattered(values):
        return np.sqrt(np.mean(abs(sight.seen(np.array([values] * 2))[1]) ** 2))

    error, sigma = scattered(maps[0, 0, 0] - first), scattered(maps[0, 1:])
    # Without a slide, some of the map cannot be told from the bench's.
    assert error < (0.25 if slide else 0.5) * scattered(first)
    assert 0.4 < error / sigma < 2.5
    assert found.closure < 2


def test_poses_disagree_if_the_glass_turns_the_other_way(sight):
    fits, _ = poses(sight, [-each for each in ANGLES_DEG], rms=5e-4)
    mislabelled = [PoseFit(-each.turned_deg, *list(vars(each).values())[1:]) for each in fits]
    assert separate(sight, mislabelled, {0: np.zeros(8), 1: np.zeros(8)}).closure > 3


@pytest.mark.parametrize("seed", range(5))
def test_half_a_turn_shows_a_map_and_its_size_or_gives_a_limit(sight, seed):
    assert not difference(sight, poses(sight, (0, 180), rms=0, seed=seed)[0]).is_real
    for rms, matters in ((0, False), (1e-4, True)):
        maps = unmeasured_maps(sight, poses(sight, (0, 180), rms, seed=seed)[0], 1e-6, True)
        size = np.sqrt(np.mean(abs(maps.in_beam(sight.coordinates)[0, 1:]) ** 2))
        assert maps.matters == matters
        assert 0.3e-4 < size < 3e-4 if matters else size < 0.5e-4
