import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labctl.bench.file.device_sections import MirrorSettings
from labctl.bench.limits import check_limits, project_onto_limits
from labctl.errors import LimitError

ACTUATORS = st.tuples(st.integers(0, 5), st.integers(0, 5))


def mirror(**changes):
    limits = {"max_stroke_m": 5e-7, "max_neighbour_difference_m": 2e-7} | changes
    return MirrorSettings(device={"backend": "simulated"}, actuators_across=6, pitch_m=1e-3, **limits)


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
