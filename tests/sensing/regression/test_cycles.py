"""Cycles of stops, on fields whose drift, turning and creep are known exactly."""

from dataclasses import replace

import numpy as np
import pytest

from labctl.sensing.regression.cross_field import regress
from labctl.sensing.regression.folding import solve_linear
from labctl.sensing.regression.measurement import Measurement
from labctl.sensing.regression.scoring import align_phase, score
from labctl.sensing.regression.stops import Pairs
from tests.sensing.synthetic import LEAKAGE, observe, speckles

PIXELS = np.argwhere(np.ones((14, 14)))


def smooth(generator, contrast):
    """A function from a shift in pixels to a speckle field with five pixels to a speckle."""
    frequencies, sizes = generator.uniform(-0.1, 0.1, (2, 40)), speckles(generator, 40, contrast / 40)
    return lambda shift=0.0: np.exp(2j * np.pi * (PIXELS - shift) @ frequencies) @ sizes


def cycled(
    seed,
    angles_deg=(1.2, 0.6, -0.6, -1.2),
    cycles=8,
    pairs=4,
    walk=0.0,
    turning=0.0,
    creep=0.0,
    stray=0.0,
    probe_error=0.0,
    jitter=0.0,
    cross_walk=0.0,
    by_probe=0.0,
    hole=1e-10,
    weak=0,
):
    """`walk` is the contrast gained at each stop, `turning` by a turn of 1°, and `jitter` in one exposure.

    `cross_walk` is what the cross field gains at each stop, and `by_probe` under every other pair of probes.
    The first probe hardly lights `weak` pixels.
    """
    generator, count = np.random.default_rng(seed), len(PIXELS)
    cross, dominant = smooth(generator, 2e-11), speckles(generator, count, hole)
    slope, bend = speckles(generator, count, turning), speckles(generator, count, turning / 50)
    probes = 2.5e-3 * np.exp(2j * np.pi * (generator.random(count) + np.arange(pairs)[:, None] / (2 * pairs)))
    probes[0, :weak] *= 1e-4
    true = probes * (1 + probe_error * generator.standard_normal(probes.shape))
    probes, true = (np.vstack([np.zeros(count), each, -each]) for each in (probes, true))
    stops = [angle for number in range(cycles) for angle in angles_deg[:: (-1) ** number]]
    stops.insert(len(angles_deg) // 2, 0.0)
    counts, walked = [], 0.0
    if by_probe:
        walked = np.outer([0, *[0, 1] * pairs], speckles(generator, count, by_probe))
    for number, angle_deg in enumerate(stops):
        dominant = dominant + speckles(generator, count, walk)
        true_deg = angle_deg + 0.1 + 0.05 * generator.standard_normal()
        field = dominant + slope * true_deg + bend * true_deg**2 + true
        if jitter:
            field = field + speckles(generator, field.shape, jitter)
        if cross_walk:
            walked = walked + speckles(generator, count, cross_walk)
        now = cross(creep * (number + 0.5) / len(stops)) + walked + 0 * true
        counts.append(
            observe(
                generator,
                field,
                now,
                np.full(len(probes), true_deg),
                np.full(len(probes), 2e13),
                background=2e13 * stray,
            )
        )
    tiled = np.tile(probes, (len(stops), 1))
    measurement = Measurement(
        counts=np.vstack(counts),
        photons=np.full(len(tiled), 2e13),
        dominant=np.zeros(count, complex),
        probe_dominant=tiled,
        probe_cross=0 * tiled,
        leakage=LEAKAGE,
        analyzer_angle_deg=np.repeat(stops, len(probes)),
        analyzer_stop=np.repeat(np.arange(len(stops)), len(probes)),
        pixels=PIXELS,
    )
    return measurement, cross(creep) + (0.0 if by_probe else walked)


def scored(measurement, truth):
    estimate = regress(measurement, fit_dominant=True)
    return estimate.summary() | score(estimate, truth) | {"doubts": " ".join(estimate.doubts)}


@pytest.mark.parametrize(
    "faults",
    [{}, {"walk": 1e-10}, {"turning": 5e-9}, {"creep": 0.1}, {"stray": 2e-11}, {"probe_error": 0.02}],
    ids=str,
)
def test_each_fault_is_taken_out_or_counted(faults):
    result = scored(*cycled(0, **faults))
    assert result["relative_error"] < 0.02
    # Probe errors are allowed for at about twice their effect. Over seeds, the ratio scatters by a tenth.
    assert (0.25 if "probe_error" in faults else 0.5) < result["error_over_sigma"] < 1.7
    assert result["result_trusted"]


def test_a_strip_that_one_probe_misses_spoils_no_other_pixel():
    measurement, truth = cycled(0, cycles=4, pairs=2, weak=7)
    linear = solve_linear(Pairs(measurement)).cycles
    assert linear.known.tolist() == [False] * 7 + [True] * (len(PIXELS) - 7)
    assert np.linalg.norm((linear.cross - truth)[7:]) < 0.05 * np.linalg.norm(truth)


def test_a_cross_field_that_walks_away_from_its_mean_widens_the_error_bars():
    result = scored(*cycled(0, cycles=12, cross_walk=5e-16))
    # Counted as scatter between the cycles alone, the walk gives about 4.
    assert 0.6 < result["error_over_sigma"] < 1.5


@pytest.mark.parametrize("seed", range(3))
def test_two_pairs_do_not_fit_a_phase_that_they_cannot_show(seed):
    result = scored(*cycled(seed, pairs=2, cycles=2, turning=5e-9))
    assert result["relative_error"] < 0.04
    assert result["error_over_sigma"] < 1.5


def test_jitter_between_exposures_is_not_taken_for_errors_of_the_probes():
    result = scored(*cycled(3, cycles=4, jitter=1e-8))
    # The jitter itself costs 5 to 9 %. Blamed on the probes, it costs over 40 %.
    assert result["relative_error"] < 0.2
    assert result["error_over_sigma"] < 1.5


def test_jitter_that_many_cycles_average_is_counted_and_one_cycle_of_it_is_doubted():
    result = scored(*cycled(3, cycles=4, jitter=1e-9))
    assert result["reduced_chi_square"] > 5
    assert result["error_budget"]["misfit"] > result["error_budget"]["noise"]
    assert result["error_over_sigma"] < 1.5
    assert result["result_trusted"]
    assert "jitter" in scored(*cycled(3, cycles=1, jitter=1e-9))["doubts"]


def test_a_field_that_differs_between_the_probes_widens_sigma_and_then_is_doubted():
    """No fitted error has this form. Without the halves, the larger fault passes for 2.8 σ."""
    slight, gross = (scored(*cycled(0, cycles=4, by_probe=size)) for size in (2e-14, 4e-13))
    assert slight["error_budget"]["halves"] > 0
    assert slight["result_trusted"]
    assert max(slight["error_over_sigma"], gross["error_over_sigma"]) < 2
    assert not gross["result_trusted"]


def test_turning_that_nobody_told_of_shows_against_the_light_at_crossed():
    result = scored(*cycled(2, angles_deg=(1.0, -1.0), turning=5e-9))
    assert result["error_over_sigma"] > 10
    assert "light at crossed" in result["doubts"]


def test_a_bright_hole_with_light_that_misleads_the_angles_is_not_taken_to_turn():
    measurement, truth = cycled(0, cycles=4, hole=1e-7, stray=2e-11)
    result = scored(measurement, truth)
    assert result["error_budget"].get("turning", 0) < result["relative_error"] / 2


@pytest.mark.parametrize("seed", range(2))
def test_a_field_near_the_noise_is_not_doubted_for_it(seed):
    measurement, truth = cycled(seed, cycles=4)
    thinned = np.random.default_rng(seed).binomial(measurement.counts.astype(int), 1e-4)
    result = scored(replace(measurement, counts=1.0 * thinned, photons=1e-4 * measurement.photons), truth)
    assert result["relative_error"] > 0.3
    assert result["error_over_sigma"] < 1.5
    assert result["result_trusted"], result["doubts"]


def test_the_terms_add_up_and_what_was_not_tested_is_said():
    four, two = (regress(cycled(0, cycles=count, pairs=count)[0], fit_dominant=True) for count in (4, 2))
    for estimate in (four, two):
        summary = estimate.summary()
        assert np.linalg.norm(list(summary["error_budget"].values())) == pytest.approx(
            summary["relative_sigma"]
        )
    assert ["halves of the probes" in str(each.checks) for each in (four, two)] == [True, False]
    assert ["More pairs would test" in str(each.assumptions) for each in (four, two)] == [False, True]


def test_a_wrong_leakage_is_measured_at_crossed():
    measurement, truth = cycled(1, turning=5e-9)
    assert scored(replace(measurement, leakage=LEAKAGE / 5), truth)["relative_error"] < 0.015


def test_two_angles_cannot_take_out_turning_and_say_so():
    measurement, truth = cycled(2, angles_deg=(2.0, -2.0), turning=5e-9)
    result = scored(replace(measurement, turning_per_deg=np.sqrt(5e-9)), truth)
    assert result["relative_error"] > 0.3
    assert 0.7 < result["error_over_sigma"] < 1.3
    assert "as the analyzer turns" in result["doubts"]


def test_drift_too_fast_to_allow_for_is_a_doubt_that_names_it():
    assert "drifted" in scored(*cycled(3, angles_deg=(3.0, -3.0), cycles=3, walk=1e-8))["doubts"]


def test_a_slope_of_the_phase_is_no_error():
    field = speckles(np.random.default_rng(0), len(PIXELS), 1.0)
    turned = field * np.exp(1j * (2.0 + PIXELS @ [0.03, -0.05]))
    np.testing.assert_allclose(align_phase(field, turned, PIXELS), turned, atol=1e-6)
