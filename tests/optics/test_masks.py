"""Each focal mask and pupil mask against HCIPy, closed forms and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from benchmarks.hcipy_bench import HcipyBench
from labctl.bench.band import Band
from labctl.bench.layout.design import design_of
from labctl.bench.layout.geometry import check_hole
from labctl.bench.loading import load_bench
from labctl.errors import InputError
from labctl.instrument.nominal import propagated_model
from labctl.optics.propagation import centred_grid
from tests.steps.running import BENCHES

SMALL = BENCHES / "small-vortex.yaml"
#: λ/D in the mask's plane.
RESOLUTION_M = 0.45 * 1e-6 / 4.5e-3
COMMAND_RAD = 0.3 * np.random.default_rng(0).standard_normal(256)
LENS = [{"kind": "lens", "focal_length_m": 0.45}]
LENSES = {"optics.train": {"to_mask": LENS, "to_stop": LENS, "to_camera": []}}


def error(ours, theirs):
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


def written(path, values):
    fits.writeto(path, np.array([values.real, values.imag]) if np.iscomplexobj(values) else values)
    return path


def mask_file(folder, transmission, rows, columns, per_lambda_over_d):
    y, x = centred_grid(rows, 1 / per_lambda_over_d)[:, None], centred_grid(columns, 1 / per_lambda_over_d)
    path = written(folder / "mask.fits", transmission(y, x))
    return {"optics.focal_mask": {"kind": "file", "path": path, "sample_m": RESOLUTION_M / per_lambda_over_d}}


def hybrid(y, x):
    """A grey spot with a dimple off its centre, so that no flip or transposition passes for it."""
    return np.where(np.hypot(y, x) < 2, 0.05 + 0.3j * np.exp(-((x - 0.7) ** 2) - (y + 0.3) ** 2), 1)


def wrapped(y, x):
    """A vortex whose phase runs unevenly with bearing, and has a dimple at the centre."""
    bearing = np.arctan2(y, x)
    return np.exp(1j * (2 * bearing + 0.8 * np.sin(2 * bearing) + np.exp(-(x**2) - (y - 0.5) ** 2)))


def through(hcipy, settings, mask):
    """How far our two fields in the hole are from HCIPy's."""
    model, bench = propagated_model(settings), HcipyBench(hcipy, settings, mask=mask)
    theirs = bench.fields(bench.mirror_field(COMMAND_RAD))[:, *model.pixels.T]
    return [error(*pair) for pair in zip(model.fields(COMMAND_RAD), theirs, strict=True)]


def sampled(hcipy, transmission, width, per_lambda_over_d):
    focal = hcipy.make_uniform_grid([round(width * per_lambda_over_d)] * 2, [width] * 2)
    return hcipy.Field(transmission(focal.y, focal.x) + 0j, focal)


def opaque_beyond(hcipy, mask):
    def element(grid):
        to_focus = hcipy.FraunhoferPropagator(grid, mask.grid)
        return lambda wavefront: to_focus.backward(hcipy.Apodizer(mask)(to_focus(wavefront)))

    return element


@pytest.mark.parametrize("charge", [2, -4, 6])
def test_a_vortex_agrees_with_hcipy(witness, charge):
    hcipy = witness("hcipy")
    settings = load_bench(SMALL, {"optics.focal_mask.charge": charge, "optics.samples_per_actuator": 4})
    assert max(through(hcipy, settings, lambda grid: hcipy.VortexCoronagraph(grid, charge))) < 1e-3


def test_four_quadrants_agree_with_hcipy(witness):
    # HCIPy's own class samples the transitions coarsely far from the star, so it is given a fine grid.
    hcipy = witness("hcipy")
    mask = sampled(hcipy, lambda y, x: np.sign(x * y), 45, 48)
    settings = load_bench(SMALL, {"optics.focal_mask": {"kind": "four-quadrant"}})
    assert max(through(hcipy, settings, opaque_beyond(hcipy, mask))) < 1e-3


def test_a_wrapped_vortex_from_a_file_goes_on_beyond_its_image(witness, tmp_path):
    hcipy = witness("hcipy")
    settings = load_bench(SMALL, mask_file(tmp_path, wrapped, 512, 576, 64))

    def mask(grid):
        return hcipy.MultiScaleCoronagraph(grid, lambda at: wrapped(at.y, at.x))

    assert max(through(hcipy, settings, mask)) < 1e-3


@pytest.mark.parametrize("per_lambda_over_d", [6, 20])
def test_a_hybrid_lyot_mask_from_a_file_agrees_with_hcipy(witness, tmp_path, per_lambda_over_d):
    hcipy = witness("hcipy")
    changes = mask_file(tmp_path, hybrid, 5 * per_lambda_over_d, 6 * per_lambda_over_d, per_lambda_over_d)
    settings = load_bench(SMALL, changes)
    mask = sampled(hcipy, hybrid, 5, per_lambda_over_d)
    assert max(through(hcipy, settings, lambda grid: hcipy.LyotCoronagraph(grid, mask))) < 1e-3


def test_a_field_stop_agrees_with_hcipy(witness):
    hcipy = witness("hcipy")
    stop = {"shape": "circle", "width_m": 11 * RESOLUTION_M, "edge_m": RESOLUTION_M}

    def stopped(y, x):
        edge = np.cos(np.pi / 2 * np.clip(np.hypot(y, x) - 5.5, 0, 1)) ** 2
        return edge * np.exp(2j * np.arctan2(y, x))

    mask, settings = (
        sampled(hcipy, stopped, 14, 64),
        load_bench(SMALL, {"optics.field_stop": stop, "optics.focal_mask.charge": 2}),
    )
    assert max(through(hcipy, settings, opaque_beyond(hcipy, mask))) < 1e-3


@pytest.mark.parametrize("charge", [2, 6])
def test_a_vortex_puts_out_an_ideal_pupil(charge):
    model = propagated_model(load_bench("vortex", LENSES | {"optics.focal_mask.charge": charge}))
    assert np.abs(model.fields(np.zeros(34**2))[0]).max() ** 2 < 1e-10


@pytest.mark.parametrize("transmission", [hybrid, wrapped])
def test_jacobians_and_matrices_follow_the_fields(tmp_path, transmission):
    changes = mask_file(tmp_path, transmission, 40, 48, 6)
    model = propagated_model(load_bench(SMALL, changes | {"mirror.orientation": "rotate-90"}))
    nudge_rad = 1e-3 * np.random.default_rng(1).standard_normal(256)
    slopes = np.subtract(model.fields(COMMAND_RAD + nudge_rad), model.fields(COMMAND_RAD - nudge_rad)) / 2
    for jacobian, slope in zip((model.jacobian, model.cross_jacobian), slopes, strict=True):
        assert error(model.basis @ jacobian(COMMAND_RAD) @ nudge_rad, slope) < 1e-3
    phasors = replace(model, mirror=replace(model.mirror, surface="phasor"))
    for pair in zip(phasors.matrices().fields(COMMAND_RAD), phasors.fields(COMMAND_RAD), strict=True):
        assert error(*pair) < 1e-4


def test_a_mask_from_a_file_shrinks_in_lambda_over_d_as_the_wavelength_grows(tmp_path):
    settings = load_bench(SMALL, mask_file(tmp_path, lambda y, x: 1.0 * (np.hypot(y, x) > 2), 120, 120, 20))
    widths = [
        design_of(each.optics).focal_plane.mask.opaque.width
        for each in (settings, settings.in_band(Band(1.25e-6, 0.0)))
    ]
    assert widths == pytest.approx([4, 3.2], rel=0.03)


def test_an_obscured_pupil_is_hcipys_whether_drawn_or_read(witness, tmp_path):
    hcipy = witness("hcipy")
    shapes = [hcipy.make_obstructed_circular_aperture(1.0, 0.3)]
    shapes += [hcipy.make_spider_infinite([0, 0], bearing_deg, 0.04) for bearing_deg in (20, 130)]

    def theirs(grid, count):
        return hcipy.evaluate_supersampled(
            lambda at: hcipy.Field(np.prod([each(at) for each in shapes], axis=0), at), grid, count
        )

    path = written(
        tmp_path / "pupil.fits", np.array(theirs(hcipy.make_pupil_grid(250, 1.25), 3)).reshape(250, -1)
    )
    expected = np.array(theirs(hcipy.make_pupil_grid(48, 1.2), 16)).reshape(48, 48)
    for keys in (
        {"obscuration_m": 0.3 * 4.5e-3, "struts_deg": [20, 130], "strut_width_m": 0.04 * 4.5e-3},
        {"shape": "file", "path": path, "sample_m": 4.5e-3 / 200},
    ):
        aperture = design_of(load_bench(SMALL, {"optics.aperture": keys}).optics).aperture
        assert error(aperture.sample(centred_grid(48, 1 / 40)), expected) < 0.02


def test_an_apodizer_multiplies_the_aperture_and_the_peak_stays_one():
    settings = load_bench("apodized")
    optics = propagated_model(settings).coronagraph
    place = np.abs(optics.coordinates - 0.4).argmin()
    radius_m = 9.3e-3 * np.hypot(optics.coordinates[place], optics.coordinates[62])
    assert optics.aperture[62, place] == pytest.approx(np.cos(np.pi / 2 * (radius_m - 1.5e-3) / 4.5e-3) ** 2)
    assert np.sum(optics.exit[0] * optics.entrance[:, 0]) == pytest.approx(1)


DISC = 1.0 * (np.hypot(*np.indices((64, 64)) - 31.5) < 32)


@pytest.mark.parametrize(
    ("key", "values", "sample_m", "cause"),
    [
        ("focal_mask", 0 * DISC, 1e-5, "passes no light"),
        ("focal_mask", np.where(DISC, 1j, np.nan), 1e-5, "NaN|not finite"),
        ("focal_mask", 255 * DISC, 1e-5, "more than 1"),
        ("focal_mask", 1 - DISC, 0.25, "λ/D a sample.*metres"),
        ("focal_mask", 1 - DISC, 1e-6, "λ/D across.*metres"),
        ("focal_mask", 1 - DISC, 2e-5, "behind the occulter"),
        ("aperture", DISC, 35e-6, "times its width_m"),
        ("aperture", DISC - 0.5, None, "negative"),
        ("apodizer", 0 * DISC, None, "passes no light"),
        ("lyot_stop", DISC, 1e-3, "beam widths across"),
        ("lyot_stop", np.ones((3, 64, 64)), None, "one image"),
    ],
)
def test_a_bad_image_is_refused_with_its_file_and_cause(tmp_path, key, values, sample_m, cause):
    keys = {"kind": "file"} if key == "focal_mask" else {"shape": "file", "width_m": 4.5e-3}
    keys |= {"path": written(tmp_path / "bad.fits", values), "sample_m": sample_m}
    with pytest.raises(InputError, match=cause) as refusal:
        check_hole(load_bench(SMALL, {f"optics.{key}": keys}))
    assert "bad.fits" in str(refusal.value)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"optics.focal_mask.charge": 3}, "even"),
        ({"optics.focal_mask": {"kind": "file"}}, "takes path and sample_m"),
        ({"optics.train.to_stop": []}, "odd number"),
        ({"optics.aperture.shape": "file"}, "go together"),
        ({"optics.field_stop": {"shape": "circle", "width_m": 8 * RESOLUTION_M}}, "field stop is clear only"),
        ({"optics.aperture.obscuration_m": 4.3e-3}, "almost no light"),
    ],
)
def test_impossible_optics_are_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        check_hole(load_bench(SMALL, changes))


def test_the_mask_that_was_written_last_holds():
    design = design_of(load_bench(SMALL, {"optics.occulter.width_m": 3 * RESOLUTION_M}).optics)
    assert design.focal_plane.mask.opaque.width == pytest.approx(3)
    design = design_of(load_bench("paper", {"optics.focal_mask": {"kind": "vortex", "charge": 2}}).optics)
    assert design.focal_plane.mask.charge == 2
