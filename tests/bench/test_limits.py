import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labctl.bench.backend import mirror_drive
from labctl.bench.file.device_sections import MirrorSettings
from labctl.bench.layout.geometry import live_actuators
from labctl.bench.limits import check_limits, project_onto_limits
from labctl.errors import LimitError

ACTUATORS = st.tuples(st.integers(0, 5), st.integers(0, 5))


def mirror(**changes):
    limits = {"max_stroke_m": 5e-7, "max_neighbour_difference_m": 2e-7} | changes
    return MirrorSettings(**{"device": {"backend": "simulated"}} | limits, actuators_across=6, pitch_m=1e-3)


def surface(heights_m):
    surface_m = np.zeros((6, 6))
    for actuator, height_m in heights_m.items():
        surface_m[actuator] = height_m
    return surface_m


@pytest.mark.parametrize(
    ("surface_m", "message"),
    [
        (surface({(1, 4): np.nan}), r"\(1, 4\) is NaN"),
        (surface({(1, 4): -np.inf}), "infinite"),
        (np.zeros(36), "shape"),
        (np.zeros((6, 6), complex), "real numbers"),
        (np.ma.masked_all((6, 6)), "real numbers"),
        ([[0.0], [0.0, 0.0]], "not an array"),
        (None, "real numbers"),
        (np.full((6, 6), -5.0001e-7), "max_stroke_m"),
        (np.full((6, 6), np.iinfo(np.int64).min), "max_stroke_m"),
        (surface({(2, 2): 1.1e-7, (2, 3): -1.1e-7}), r"\(2, 2\) and \(2, 3\) differ"),
        (surface({(2, 2): 1.1e-7, (3, 2): -1.1e-7}), r"\(2, 2\) and \(3, 2\) differ"),
        (surface({(2, 2): 1.1e-7, (3, 3): -1.1e-7}), r"\(2, 2\) and \(3, 3\) differ"),
        (surface({(2, 2): 1.1e-7, (3, 1): -1.1e-7}), r"\(2, 2\) and \(3, 1\) differ"),
        (surface({(0, 5): 1e-12}), r"\(0, 5\) is dead"),
        (surface({(5, 0): 1e-12}), "tied"),
    ],
)
def test_each_breach_is_refused_by_name(surface_m, message):
    with pytest.raises(LimitError, match=message):
        check_limits(surface_m, mirror(dead_actuators=[(0, 5)], tied_actuators=[[(5, 0), (4, 4)]]))


def test_a_surface_on_the_limits_is_left_as_it_is():
    for surface_m in (np.full((6, 6), 5e-7), surface({(3, 3): 2e-7})):
        np.testing.assert_array_equal(project_onto_limits(surface_m, mirror()), surface_m)


def test_a_spike_is_shared_with_its_neighbours_and_the_rest_is_untouched():
    expected_m = np.zeros((6, 6))
    expected_m[1:4, 1:4] = 0.5e-7
    expected_m[2, 2] = 2.5e-7
    np.testing.assert_allclose(project_onto_limits(surface({(2, 2): 3e-7}), mirror()), expected_m, atol=1e-15)


@given(
    seed=st.integers(0, 2**32 - 1),
    scale_m=st.sampled_from([1e-8, 2e-7, 1e-6, 1e30]),
    step_m=st.sampled_from([1e-9, 2e-7, 1e-5]),
    dead=st.lists(ACTUATORS, max_size=4),
    tied=st.lists(st.lists(ACTUATORS, min_size=2, max_size=3, unique=True), max_size=4),
)
def test_a_projection_obeys_every_rule(seed, scale_m, step_m, dead, tied):
    # Past validation, so that overlapping groups and dead members are tried too.
    rules = {"dead_actuators": tuple(dead), "tied_actuators": tuple(map(tuple, tied))}
    limits = mirror(max_neighbour_difference_m=step_m).model_copy(update=rules)
    wanted_m = scale_m * np.random.default_rng(seed).standard_normal((6, 6))
    untouched_m = wanted_m.copy()
    surface_m = project_onto_limits(wanted_m, limits)

    np.testing.assert_array_equal(wanted_m, untouched_m)
    np.testing.assert_array_equal(check_limits(surface_m, limits), surface_m)
    assert abs(surface_m).max() <= 5e-7
    for one, other in itertools.combinations(np.ndindex(6, 6), 2):
        if max(abs(one[0] - other[0]), abs(one[1] - other[1])) == 1:
            assert abs(surface_m[one] - surface_m[other]) <= step_m
    assert all(surface_m[actuator] == 0 for actuator in dead)
    assert all(surface_m[actuator] == surface_m[group[0]] for group in tied for actuator in group)


def boston(folder, mask, flat_v, gain_m, rules=(), **options):
    device = {"backend": "boston", "serial": "1", "full_scale_v": 200, "max_v": 180, **options}
    for name, values in {"mask": mask, "flat": flat_v, "gain": gain_m}.items():
        np.save(device.setdefault(name, folder / f"{name}.npy"), values)
    settings = mirror(device=device).model_copy(update=dict(rules))
    mirror_drive(settings, reread=True)
    return settings


def test_each_actuator_is_held_to_its_own_range_and_the_weakest_are_not_live(tmp_path):
    mask, gain_m = np.ones((6, 6)), np.full((6, 6), 1e-8)
    mask[0, 0], gain_m[2, 2], gain_m[4, 4], gain_m[5, 5] = 0, 1e-9, 1e-10, 0.0
    limits = boston(tmp_path, mask, np.full((6, 6), 140.0), gain_m)
    check_limits(surface({(0, 0): 1e-7, (2, 2): -1.39e-7}), limits)
    with pytest.raises(LimitError, match=r"\(2, 2\) is 4.1e-08 m from flat.* -1.4e-07 to 4e-08 m"):
        check_limits(surface({(2, 2): 4.1e-8}), limits)
    projected_m = project_onto_limits(surface({(2, 2): 1e-7, (0, 4): 1e-7}), limits)
    np.testing.assert_allclose(projected_m, surface({(2, 2): 4e-8, (0, 4): 1e-7}), atol=1e-15)
    assert np.flatnonzero(~live_actuators(limits)).tolist() == [0, 28, 35]


def test_the_limit_in_volts_counts_the_flat_and_takes_no_more_than_it_must(tmp_path):
    flat_v = 100.0 + surface({(2, 2): 20.0})
    limits = boston(tmp_path, np.ones((6, 6)), flat_v, np.full((6, 6), 5e-9), max_neighbour_difference_v=30)
    check_limits(surface({(2, 2): -1.9e-7}), limits)
    wanted_m = surface({(2, 2): 1e-7, (5, 5): 1e-7})
    with pytest.raises(LimitError, match="differ by 40 V, flat included"):
        check_limits(wanted_m, limits)
    np.testing.assert_allclose(
        project_onto_limits(wanted_m, limits), surface({(2, 2): 5e-8, (5, 5): 1e-7}), rtol=1e-3
    )


@given(
    seed=st.integers(0, 2**32 - 1),
    scale_m=st.sampled_from([1e-8, 2e-7, 1e30]),
    step_v=st.sampled_from([40.0, 60.0]),
    response=st.sampled_from(["linear", "quadratic"]),
    dead=st.lists(ACTUATORS, max_size=2),
    tied=st.lists(st.lists(ACTUATORS, min_size=2, max_size=3, unique=True), max_size=3),
)
def test_a_projection_obeys_the_ranges_and_the_volts(
    tmp_path_factory, seed, scale_m, step_v, response, dead, tied
):
    random = np.random.default_rng(seed)
    mask = random.random((6, 6)) < 0.8
    # Some flats are on the rail, and some steps are on the limit already. Gains have either sign.
    flat_v = random.choice([140.0, 150.0, 150.0, 161.7, 180.0], (6, 6))
    gain_m = random.choice([1e-8, 5e-9, -7e-9, 1e-10], (6, 6))
    # A mirror that is weak all over would be refused.
    usual = random.permutation(36).reshape(6, 6) < 22
    mask[usual], flat_v[usual], gain_m[usual] = True, np.minimum(flat_v[usual], 161.7), 1e-8
    rules = {"dead_actuators": tuple(dead), "tied_actuators": tuple(map(tuple, tied))}
    options = {"max_neighbour_difference_v": step_v, "response": response}
    limits = boston(tmp_path_factory.mktemp("maps"), mask, flat_v, gain_m, rules, **options)
    surface_m = project_onto_limits(scale_m * random.standard_normal((6, 6)), limits)

    check_limits(surface_m, limits)
    change_v = np.where(mask, surface_m / gain_m, 0.0)
    volts = flat_v + change_v if response == "linear" else np.sqrt(flat_v * (flat_v + 2 * change_v))
    assert volts.min() >= 0.0 and volts.max() <= 180.0
    for one, other in itertools.combinations(map(tuple, np.argwhere(mask)), 2):
        if max(abs(one[0] - other[0]), abs(one[1] - other[1])) == 1:
            assert abs(volts[one] - volts[other]) <= step_v + 1e-9
