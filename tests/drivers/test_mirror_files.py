"""The forms in which laboratories keep a mirror's maps. Each must give the same volts."""

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from labctl.bench.file.device_sections import MirrorSettings
from labctl.errors import InputError
from labctl_drivers.mirrors.boston_options import BostonOptions, read_maps
from tests.drivers.spellings import spelt_and_read

MASK = np.ones((12, 12), bool)
MASK[::11, ::11] = False
FLAT_V, GAIN_M = np.random.default_rng(0).uniform((90, 5e-9), (120, 9e-9), (140, 2)).T
SURFACE_M = np.random.default_rng(1).uniform(-1e-7, 1e-7, (12, 12))
COMMAND_V = FLAT_V + SURFACE_M[MASK] / GAIN_M
OTHER = np.full(140, 77.0)


def grid(vector, rest=0.0):
    values = np.full((12, 12), rest)
    values[MASK] = vector
    return values


def changed(vector, value):
    values = grid(vector)
    values[2, 5] = value
    return values


def on_channels(length, blocks):
    values = np.zeros(length)
    for first, block in blocks.items():
        values[first : first + 140] = block
    return values


def as_text(values, **style):
    return lambda path: np.savetxt(path, values, **style)


def as_mat(**variables):
    return lambda path: savemat(path, variables, appendmat=False)


def as_fits(values, **cards):
    return lambda path: fits.writeto(path, values, fits.Header(cards))


def as_extensions(**images):
    units = [fits.ImageHDU(values, name=name) for name, values in images.items()]
    return lambda path: fits.HDUList([fits.PrimaryHDU(), *units]).writeto(path)


def maps(folder, mirror=(), **keys):
    keys = {"mask": 1.0 * MASK, "flat": FLAT_V, "gain": GAIN_M, "full_scale_v": 200} | keys
    for name, value in keys.items():
        if isinstance(value, np.ndarray) or callable(value):
            keys[name] = folder / name
            (value if callable(value) else as_fits(value))(keys[name])
    limits = {"max_stroke_m": 2.5e-7, "max_neighbour_difference_m": 2e-7, **dict(mirror)}
    settings = MirrorSettings(device={"backend": "boston"}, actuators_across=12, pitch_m=4e-4, **limits)
    return read_maps(BostonOptions(serial="1", **keys), settings)


FORMS = {
    "grids": {"flat": grid(FLAT_V, np.nan), "gain": grid(GAIN_M, 7e-9)},
    "a mask with a third axis": {"mask": MASK[None].astype(np.uint8)},
    "no mask": {"mask": None},
    "no mask, and padding": {"mask": None, "flat": on_channels(4096, {0: FLAT_V})},
    "fractions as text": {"flat": as_text(FLAT_V / 200, newline="\r\n")},
    "a grid as CSV": {"flat": as_text(grid(FLAT_V), delimiter=",", header="volts")},
    "a heading": {"flat": as_text(FLAT_V, header="flat at 50 % bias, in volts", comments="")},
    "percent": {"flat": as_fits(FLAT_V / 2, BUNIT="percent")},
    "percent by its name": {"flat": as_mat(flat_percent=FLAT_V / 2, command=OTHER)},
    "percent by the key": {"flat": FLAT_V / 2, "flat_unit": "percent"},
    "the actuators' numbers above": {"flat": np.array([np.arange(1.0, 141), FLAT_V])},
    "channels from 0, with 0 in the gaps": {"mask": grid(np.arange(140)), "mask_counts_from": 0},
    "a header's gain for full scale": {"gain": as_fits(GAIN_M * 200e6, BUNIT="um/full-scale")},
    "a gain's unit as FITS writes it": {"gain": as_fits(GAIN_M * 1e9, BUNIT="nm V-1")},
    "a gain's unit in its heading": {"gain": as_text(GAIN_M * 1e9, header="gain at 140 V (nm/V)")},
    "fractions as FITS": {"flat": FLAT_V / 200},
    "fractions in MATLAB": {"flat": as_mat(dm_flat=FLAT_V[:, None] / 200, taken=[1.0, 2.0], note="x")},
    "one MATLAB file for all": dict.fromkeys(
        ("mask", "flat", "gain"), as_mat(mask=MASK, flat=grid(FLAT_V), gain=GAIN_M)
    ),
    "padding": {"flat": on_channels(4096, {0: FLAT_V})},
    "padding, for a second mirror": {"flat": on_channels(4096, {0: FLAT_V}), "first_channel": 1024},
    "the first of a pair": {"flat": as_extensions(DM_MAP=np.ones((3, 3)), COMMAND=np.r_[FLAT_V, OTHER])},
    "the second of a pair": {"flat": np.r_[OTHER, FLAT_V], "first_channel": 160},
    "a pair in another order": {"flat": np.r_[OTHER, FLAT_V], "mirror_index": 1},
    "a cube": {"flat": np.array([grid(OTHER), grid(OTHER), grid(FLAT_V)]), "mirror_index": 2},
    "every channel": {"flat": on_channels(2048, {0: OTHER, 1024: FLAT_V}), "first_channel": 1024},
    "a gain's unit in its header": {"gain": as_fits(GAIN_M * 1e9, BUNIT="nm/V")},
    "a gain's unit spelt out": {"gain": as_fits(GAIN_M, UNITS="meter/volt")},
    "a gain for full scale": {"gain": GAIN_M * 200e6, "gain_unit": "um/full-scale"},
    "a gain from pokes": {"gain": GAIN_M * (2 / 3) ** 2, "gain_for": "poke"},
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_volts(tmp_path, form):
    np.testing.assert_allclose(maps(tmp_path, **FORMS[form]).command(SURFACE_M), COMMAND_V, rtol=1e-12)


@pytest.mark.parametrize(("first", "none"), [(1, 0), (0, -1), (0, np.nan), (1, -1)])
@pytest.mark.parametrize("as_grids", [False, True])
def test_a_mask_of_channel_numbers_is_the_order(tmp_path, first, none, as_grids):
    # Six channels between them drive nothing.
    channels = np.random.default_rng(2).permutation(np.delete(np.arange(146), range(50, 56)))
    order = np.argsort(channels)
    files = (
        {"flat": grid(FLAT_V), "gain": grid(GAIN_M)}
        if as_grids
        else {"flat": FLAT_V[order], "gain": GAIN_M[order]}
    )
    volts = maps(tmp_path, mask=grid(channels + first, float(none)), **files).command(SURFACE_M)
    np.testing.assert_allclose(volts[channels], COMMAND_V)
    assert len(volts) == 146 and not volts[50:56].any()


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(st.sampled_from([(6, 32), (7, 37), (8, 64), (12, 140)]), st.integers(0, 2**32))
def test_maps_in_any_spelling_give_the_same_volts_or_are_refused(tmp_path_factory, size, seed):
    (across, count), generator = size, np.random.default_rng(seed)
    squared = np.sum((np.indices((across, across)) - (across - 1) / 2) ** 2, axis=0)
    mask = squared <= np.sort(squared, axis=None)[count - 1]
    flat_v, gain_m = generator.uniform((60, 5e-9), (140, 9e-9), (count, 2)).T
    trial = spelt_and_read(tmp_path_factory.mktemp("maps"), generator, mask, flat_v, gain_m)
    assert trial.outcome == "right" or (trial.outcome == "refused" and trial.may_be_refused), trial


@pytest.mark.parametrize("influence", ["gaussian", "file"])
def test_a_gain_from_pokes_is_scaled_by_the_sum_of_the_neighbours_pushes(tmp_path, influence):
    line = np.exp(-0.5 * (np.arange(-40, 41) / 10 / 0.63) ** 2)
    fits.writeto(tmp_path / "influence.fits", np.outer(line, line))
    mirror = {"influence": "gaussian", "gaussian_sigma_pitches": 0.63}
    if influence == "file":
        mirror = {"influence_file": tmp_path / "influence.fits", "influence_samples_per_pitch": 10}
    drive = maps(tmp_path, mirror, gain=4e-9, gain_for="poke").drive
    assert drive.gain_m[5, 5] == pytest.approx(4e-9 * line[::10].sum() ** 2, rel=0.005)


def test_a_quadratic_response_has_the_stated_gain_at_the_stated_voltage(tmp_path):
    read = maps(tmp_path, flat=np.full(140, 100.0), gain=1e-8, response="quadratic", gain_at_v=140)
    # The deflection is 1e-8 · V² / 280.
    np.testing.assert_allclose(read.command(np.full((12, 12), 1e-8 * (120**2 - 100**2) / 280)), 120.0)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"gain": changed(GAIN_M, np.nan)}, r"\(2, 5\) is not a number"),
        ({"gain": GAIN_M * 1e9}, "give metres"),
        ({"gain": GAIN_M / 1e3}, "half the actuators can go only"),
        ({"flat": changed(FLAT_V, -1)}, r"\(2, 5\) is flat at -1"),
        ({"flat": changed(FLAT_V, 190), "max_v": 180}, "flat at 190, outside 0 to 180"),
        ({"flat": np.ones(97)}, "give 140 values"),
        ({"flat": np.full(952, 100.0)}, "give 140 values"),
        ({"flat": on_channels(4096, {0: np.r_[FLAT_V[:97], np.zeros(43)]})}, "43 actuators are flat at 0 V"),
        ({"flat": on_channels(2048, {1024: FLAT_V})}, "140 actuators are flat at 0 V"),
        ({"flat": grid(FLAT_V), "mask": None}, "4 actuators are flat at 0 V.*give the `mask`"),
        ({"flat": np.array([grid(FLAT_V)] * 3)}, "holds 3 mirrors; set `mirror_index`"),
        ({"flat": as_fits(FLAT_V / 200, BUNIT="V")}, "set `flat_unit`"),
        ({"flat": changed(FLAT_V / 200, 1.004)}, r"\(2, 5\) is flat at 200.8"),
        ({"flat": as_fits(FLAT_V, BUNIT="DAC")}, "says dac.*volts or percent; set `flat_unit`"),
        ({"flat": as_fits(FLAT_V / 2, BUNIT="%"), "flat_unit": "volts"}, "says percent, and `flat_unit`"),
        ({"flat": lambda path: path.write_text("50.5%\n" * 140)}, "line 1: 50.5% is not a plain number"),
        ({"flat": as_text(np.c_[FLAT_V, OTHER], fmt="%d,%d", header="a,b")}, "decimal comma, or two columns"),
        ({"flat": as_text(np.c_[FLAT_V, OTHER].reshape(1, -1), fmt="%d", delimiter=",")}, "`mirror_index`"),
        ({"flat": np.array([np.arange(140.0)[::-1], FLAT_V]), "first_channel": 160}, "actuators' numbers"),
        ({"flat": grid(np.arange(1, 141))}, "actuators' numbers"),
        ({"flat": on_channels(4096, {0: np.r_[FLAT_V[1:], 0]})}, "every value may be out of place"),
        ({"flat": as_extensions(DM1=FLAT_V, DM2=OTHER)}, "holds dm1, dm2"),
        ({"gain": as_fits(GAIN_M, BUNIT="V/m")}, "says v/m.*`gain_unit`"),
        ({"mask": grid(np.arange(140))}, r"count from 1, or from 0, with channel 0 at \(0, 1\).*counts_from"),
        ({"mask": grid(np.arange(140) + 1024)}, "count from 1, or from 0"),
        ({"flat": lambda path: path.write_text("n/a" + ",99.5" * 139 + "\n1,2")}, "line 1: n/a is not"),
        ({"mask": grid(np.ones(140), -1.0)}, "an actuator or a gap"),
        ({"flat": as_mat(one=FLAT_V, other=OTHER)}, "save one real array, named flat"),
        (
            {"flat": 40.0 + 100 * (np.indices((12, 12)).sum(0) % 2), "max_neighbour_difference_v": 50},
            "differ by 100 V",
        ),
        ({"mask": np.ones((16, 16))}, "actuators_across"),
        ({"mask": changed(np.arange(1, 141), 7)}, "some repeat"),
    ],
)
def test_bad_maps_are_refused_before_the_mirror_is_opened(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        maps(tmp_path, **keys)
