from dataclasses import replace

import numpy as np
import pytest

from labctl.bench.layout.geometry import check_hole, hole_pixels
from labctl.bench.loading import load_bench
from labctl.cli.commands.model import export
from labctl.errors import InputError
from labctl.instrument.nominal import matrix_model, model_hash, propagated_model
from labctl.locations import cache_folder
from labctl.optics.focal_plane import FocalPlane
from labctl.optics.low_rank import column_basis
from labctl.optics.masks import FocalMask
from labctl.optics.mirror import ORIENTATIONS, Actuation

COMMAND_RAD, CHANGE_RAD = 0.2 * np.random.default_rng(1).standard_normal((2, 256))


@pytest.mark.parametrize("orientation", ORIENTATIONS)
def test_the_matrices_give_what_propagation_gives(small_bench, orientation):
    model = propagated_model(load_bench(small_bench, {"mirror.orientation": orientation}))
    for ours, expected in zip(model.matrices().fields(COMMAND_RAD), model.fields(COMMAND_RAD), strict=True):
        assert np.linalg.norm(ours - expected) < 3e-6 * np.linalg.norm(expected)


def test_light_that_turns_to_y_before_the_optics_meets_their_retardance(small_bench):
    model = propagated_model(load_bench(small_bench))
    optics = model.coronagraph
    model = replace(model, coronagraph=replace(optics, exit=optics.exit * np.exp([0, 0.3j])[:, None, None]))
    share = np.random.default_rng(0).standard_normal(optics.aperture.shape)
    (expected,) = model.jones_fields(COMMAND_RAD, [np.multiply.outer([[0, 0], [1, 0]], share)])[:, 1, 0]
    found = model.scattered_fields(COMMAND_RAD, share, 0 * share)
    assert np.linalg.norm(found - expected) < 1e-3 * np.linalg.norm(expected)


def test_the_eight_orientations_differ_and_turn_from_x_towards_y():
    grid = np.arange(9).reshape(3, 3)
    assert len({turn(grid).tobytes() for turn in ORIENTATIONS.values()}) == 8
    on_plus_x = grid[1, 2]
    assert ORIENTATIONS["rotate-90"](grid)[2, 1] == on_plus_x
    assert ORIENTATIONS["flip-x"](grid)[1, 0] == on_plus_x


def test_a_ripple_throws_a_spot_where_fourier_theory_puts_it(small_bench):
    model = propagated_model(load_bench(small_bench, {"mirror.surface": "face-sheet"}))
    y, x = model.mirror.positions.T
    ripple = 0.01 * np.cos(2 * np.pi * (11 / 3 * y + 13 / 3 * x))
    change = model.fields(ripple)[0] - model.fields(0 * ripple)[0]
    brightest = np.abs(change).argmax()
    assert model.pixels[brightest].tolist() == [24 + 11, 28 + 13]
    spline_response = (np.sinc(11 / 3 / 16) * np.sinc(13 / 3 / 16)) ** 4
    assert change[brightest] == pytest.approx(0.005j * spline_response, rel=0.05)


@pytest.mark.parametrize(
    ("surface", "rotation_deg", "tolerance"),
    [("phasor", 0, 2e-4), ("face-sheet", 0, 2e-4), ("face-sheet", 0.5, 0.05)],
)
def test_jacobians_agree_with_finite_differences(small_bench, surface, rotation_deg, tolerance):
    model = propagated_model(
        load_bench(small_bench, {"mirror.surface": surface, "mirror.orientation": "rotate-90"})
    )
    mirror = replace(model.mirror, shift_pitches=(0.2, -0.1), rotation_rad=np.radians(rotation_deg))
    model = replace(
        model,
        mirror=mirror,
        actuation=Actuation(1 + CHANGE_RAD[::-1] / 4, (0.2, -0.05, 0.03, 0.01, 0, 0.02), 0.05),
    )
    # The Jacobian of a rotated mirror is approximate, by 3 % on average and by 5 % along some directions.
    changes = 0.2 * np.random.default_rng(2).standard_normal((32, 256))
    slopes = np.subtract(*(model.fields(COMMAND_RAD + step * changes) for step in (1e-3, -1e-3))) / 2e-3
    for jacobian, slope in zip((model.jacobian, model.cross_jacobian), slopes, strict=True):
        ours = changes @ (model.basis @ jacobian(COMMAND_RAD)).T
        assert np.linalg.norm(ours - slope) < tolerance * np.linalg.norm(slope)


def test_a_turned_mirror_puts_each_actuator_where_its_position_says(small_bench):
    mirror = propagated_model(load_bench(small_bench)).mirror
    mirror = replace(mirror, orientation="transpose", shift_pitches=(0.3, -0.2), rotation_rad=0.1)
    poke = mirror.interpolate(np.eye(256)[4 * 16 + 10])
    centroid = np.array([poke.sum(axis=1), poke.sum(axis=0)]) @ mirror.coordinates / poke.sum()
    np.testing.assert_allclose(centroid, mirror.positions[4 * 16 + 10], atol=1e-4)


def test_the_papers_hole_is_441_pixels_from_22_to_42():
    pixels = hole_pixels(load_bench("paper")) - 128
    assert (len(pixels), pixels.min(), pixels.max()) == (441, 22, 42)


def test_annular_holes_have_the_area_of_their_shape():
    def count(shape):
        return len(
            hole_pixels(load_bench("paper", {"hole": {"shape": shape, "radius_lambda_over_d": [5, 12]}}))
        )

    assert count("annulus") == pytest.approx(np.pi * (60**2 - 25**2), rel=0.01)
    assert count("half-annulus") == (count("annulus") - 2 * 36) // 2


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"hole.x_lambda_over_d": [10, 17]}, "reaches only 16.5"),
        ({"hole.x_lambda_over_d": [0, 4], "hole.y_lambda_over_d": [1, 4]}, "behind the occulter"),
        ({"camera.shape": [64, 64]}, "edge of the detector"),
        ({"hole.x_lambda_over_d": [5.01, 5.02]}, "no pixel"),
        ({"mirror.pitch_m": 0.04}, "mirror.pitch_m.*metres"),
        ({"optics.occulter.width_m": 0.24}, "optics.occulter.*metres"),
    ],
)
def test_an_impossible_hole_is_refused_with_its_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        check_hole(load_bench("paper", changes))


def test_the_cache_follows_its_inputs_and_survives_damage(small_bench):
    settings = load_bench(small_bench)
    built = matrix_model(settings)
    (path,) = cache_folder().glob("models/*.npz")
    written = path.stat().st_mtime_ns
    np.testing.assert_array_equal(matrix_model(settings).cross, built.cross)
    assert path.stat().st_mtime_ns == written

    content = bytearray(path.read_bytes())
    content[len(content) // 4] ^= 0x40
    for damaged in (content, content[:1000], b""):
        path.write_bytes(damaged)
        np.testing.assert_array_equal(matrix_model(settings).dominant, built.dominant)

    assert model_hash(load_bench(small_bench, {"laser.max_power_fraction": 0.5})) == model_hash(settings)
    for change in ({"optics.coating.metal_index": 0.3}, {"camera.star_pixel": [24.5, 28]}):
        assert model_hash(load_bench(small_bench, change)) != model_hash(settings)


def test_export_writes_the_exchange_file_and_never_overwrites(small_bench, tmp_path):
    export(str(small_bench), tmp_path / "model.npz")
    with np.load(tmp_path / "model.npz") as model:
        assert model["dominant"].shape == model["cross"].shape == (49, 256)
        assert model["pixels"][0].tolist() == [33, 37]
    with pytest.raises(InputError, match="exists"):
        export(str(small_bench), tmp_path / "model.npz")


@pytest.mark.parametrize("surface", ["phasor", "face-sheet"])
def test_an_unocculted_peak_is_one(small_bench, surface):
    model = propagated_model(load_bench(small_bench, {"mirror.surface": surface}))
    no_spot = FocalPlane(FocalMask())
    model = replace(
        model, coronagraph=replace(model.coronagraph, focal_plane=no_spot), pixels=np.array([[24, 28]])
    )
    assert model.fields(np.zeros(256))[0] == pytest.approx([1])


def test_the_basis_leaves_out_the_rounding_of_either_matrix():
    generator = np.random.default_rng(2)
    modes = generator.standard_normal((300, 20))
    matrices = [
        (size * modes @ generator.standard_normal((20, 400))).astype(np.complex64) for size in (1, 1e-3)
    ]
    assert column_basis(matrices).shape == (300, 20)
