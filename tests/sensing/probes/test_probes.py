from itertools import combinations

import numpy as np
import pytest

from labctl.bench.loading import load_bench
from labctl.instrument.nominal import matrix_model
from labctl.sensing.probes.choice import allowed_fields, choose_probes, fisher_terms
from labctl.sensing.probes.design import ProbeCost, design_probes
from tests.sensing.synthetic import speckles


@pytest.fixture(scope="module")
def model(small_bench):
    return matrix_model(load_bench(small_bench))


@pytest.fixture(scope="module")
def cost(model):
    flat = np.zeros(256)
    hole = speckles(np.random.default_rng(0), 49, 1e-10)
    return ProbeCost(model.basis, model.jacobian(flat) / 1j, model.cross_jacobian(flat) / 1j, hole)


def test_the_cost_is_the_papers(model, cost):
    command = 0.03 * np.random.default_rng(1).standard_normal(256)
    dominant, cross = np.subtract(model.fields(command), model.fields(0 * command))
    expected = 2e-3 * np.maximum(abs(cost.dominant + dominant) ** 2 - 1e-6, 0).sum() - np.sum(abs(cross) ** 2)
    assert cost(command[None])[0] == pytest.approx([expected], rel=1e-4, abs=0)


@pytest.mark.parametrize("size_rad", [0.003, 0.03, 0.5])
def test_the_gradient_agrees_with_finite_differences(cost, size_rad):
    command = size_rad * np.random.default_rng(2).standard_normal((1, 256))
    steps = 1e-6 * np.eye(256)
    expected = (cost(command + steps)[0] - cost(command - steps)[0]) / 2e-6
    np.testing.assert_allclose(cost(command)[1][0], expected, atol=1e-5 * np.abs(expected).max())


def test_designed_probes_are_strong_bounded_and_keep_the_hole_dim(model, cost):
    bounds = np.full(256, np.pi / 4)
    bounds[100] = 0
    probes = design_probes(cost, 0.2 * np.random.default_rng(3).standard_normal((8, 256)), bounds)
    dominant, cross = np.subtract(model.fields(probes), model.fields(0 * probes))
    assert (np.abs(probes) <= bounds).all()
    # The penalty is soft: the brightest pixel ends at (1.2 ± 0.08) · 1e-6.
    assert np.max(abs(cost.dominant + dominant) ** 2) < 1.7e-6
    # A plain ripple of that dominant intensity stirs a cross intensity of about 1e-11.
    assert np.mean(abs(cross) ** 2, axis=1).min() > 2e-11


@pytest.mark.parametrize(("seed", "count"), [(0, 2), (1, 3), (2, 3), (3, 4)])
def test_the_choice_is_that_of_trying_every_set(seed, count):
    generator = np.random.default_rng(seed)
    probes, leaks = speckles(generator, (11, 15), 2e-11), 5e-12 * generator.random((11, 15))
    fields = allowed_fields(1e-11 * generator.random(15), phases=6)

    def worst(chosen):
        total = fields + np.vstack([0 * probes[0], probes[list(chosen)]])[..., None]
        slopes = 2 * np.stack([total.real, total.imag], axis=-1)
        means = abs(total) ** 2 + np.vstack([0 * leaks[0], leaks[list(chosen)]])[..., None]
        fisher = np.einsum("pmai,pmaj,pma->maij", slopes, slopes, 1 / means)
        return np.einsum("maii->mai", np.linalg.inv(fisher)).max()

    given = fisher_terms(fields, np.zeros((1, 15)), np.zeros((1, 15)))[:, 0]
    expected = min(combinations(range(11), count), key=worst)
    assert choose_probes(fisher_terms(fields, probes, leaks), given, count) == list(expected)


def test_too_many_sets_to_try_still_gives_distinct_probes():
    generator = np.random.default_rng(4)
    fields = allowed_fields(np.full(5, 1e-11))
    terms = fisher_terms(fields, speckles(generator, (61, 5), 2e-11), np.full((61, 5), 1e-12))
    assert len(set(choose_probes(terms, terms[:, 0] * 0, 9))) == 9
