"""Probe design, the choice of three, and the regression, each against the plain recipe.

The plain one is timed on a sample and scaled: 10,000 of one candidate's 500,000 evaluations, 41 triples, and
45 pixels. All use the hole and counts of one `paper` run, and the best triple is checked against all 35,990.
`python -m benchmarks.recipe` gives one plain candidate all of the paper's 500,000 evaluations.
"""

import itertools
import math
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.plain_recipe import PAPER_EVALUATIONS, PlainDesign, fit_pixel, worst_variance
from benchmarks.table import Row
from benchmarks.timing import timed
from labctl.arrays import RealArray
from labctl.bench.loading import load_bench
from labctl.engine.runner import run_procedure
from labctl.instrument.nominal import matrix_model
from labctl.optics.mirror import radians_per_metre
from labctl.records.folder import RunFolder
from labctl.sensing.fields import intensity
from labctl.sensing.probes.choice import allowed_fields, choose_probes, fisher_terms, variance_bound
from labctl.sensing.probes.design import ProbeCost, design_probes
from labctl.sensing.regression.cross_field import regress
from labctl.sensing.regression.measurement import Measurement
from labctl.steps import Hole

CANDIDATES = 61
SAMPLED_EVALUATIONS = 10_000


class Problem:
    """The hole and the counts of one run on `paper`."""

    def __init__(self) -> None:
        settings = load_bench("paper")
        with tempfile.TemporaryDirectory() as scratch:
            folder = RunFolder(
                run_procedure("cross-polarization", settings, out=Path(scratch, "run"), report=False).folder
            )
            self.hole, self.measurement = (
                folder.load("polarized_hole", Hole),
                folder.load("measurement", Measurement),
            )
        self.model = matrix_model(settings)
        self.hole_rad = self.hole.surface_m.ravel() * radians_per_metre(settings.optics.wavelength_m)
        phasors = np.exp(1j * self.hole_rad)
        self.plain = PlainDesign(self.model.dominant * phasors, self.model.cross * phasors, self.hole.field)
        self.starts_rad = 0.2 * np.random.default_rng(0).standard_normal((CANDIDATES, self.hole_rad.size))

    def design(self) -> RealArray:
        model, hole_rad = self.model, self.hole_rad
        cost = ProbeCost(
            model.basis, model.jacobian(hole_rad) / 1j, model.cross_jacobian(hole_rad) / 1j, self.hole.field
        )
        return design_probes(cost, self.starts_rad, np.full(hole_rad.size, np.pi / 4))


def design_row(problem: Problem, evaluations: int) -> tuple[Row, RealArray]:
    ours_s, probes_rad = timed(problem.design)
    sample_s, plain_rad = timed(lambda: problem.plain.descend(problem.starts_rad[0], evaluations), 1)
    ratio = sample_s * PAPER_EVALUATIONS / evaluations * CANDIDATES / ours_s
    costs, plain_cost = (
        [problem.plain.cost(probe)[0] for probe in probes_rad],
        problem.plain.cost(plain_rad)[0],
    )
    measured = (
        f"{ratio:,.0f} × plain (scaled); cost {np.median(costs):.2e} (worst {max(costs):.2e}) against "
        f"{plain_cost:.2e} after {evaluations:,} evaluations"
    )
    return Row(
        "Design 61 probes", measured, "≥ 5,000 ×, cost no worse", ratio >= 5000 and max(costs) <= plain_cost
    ), probes_rad


def choice_row(problem: Problem, probes_rad: RealArray) -> Row:
    measurement, model = problem.measurement, problem.model
    dominant, cross = (
        np.array(model.fields(problem.hole_rad + probes_rad))
        - np.array(model.fields(problem.hole_rad))[:, None]
    )
    leak = measurement.leakage * intensity(problem.hole.field + dominant)
    fields = allowed_fields(measurement.counts[0] / measurement.photons[0])

    def information() -> tuple[RealArray, RealArray]:
        return fisher_terms(fields, cross, leak), fisher_terms(fields, 0 * cross[:1], 0 * leak[:1])[:, 0]

    ours_s, chosen = timed(lambda: choose_probes(*information(), 3), 7)
    sample = [chosen, *itertools.islice(itertools.combinations(range(CANDIDATES), 3), 0, None, 900)]
    sample_s, plain = timed(lambda: [worst_variance(triple, fields, cross, leak) for triple in sample], 1)
    ratio = sample_s / len(sample) * math.comb(CANDIDATES, 3) / ours_s

    # Every triple, with no pruning; the plain sample checks the arithmetic.
    terms, given = (part.astype(float) for part in information())
    worst = {
        (first, second, second + 1 + offset): value
        for first, second in itertools.combinations(range(CANDIDATES - 1), 2)
        for offset, value in enumerate(
            variance_bound(
                (given + terms[:, first] + terms[:, second])[:, None] + terms[:, second + 1 :]
            ).max(axis=1)
        )
    }
    is_same = min(worst, key=worst.__getitem__) == tuple(chosen) and math.isclose(
        plain[0], min(worst.values()), rel_tol=1e-3
    )
    measured = f"{ratio:,.0f} × plain (scaled); {'the same' if is_same else 'ANOTHER'} triple"
    return Row(
        "Choose the best of 35,990 triples", measured, "≥ 20,000 ×, the same", ratio >= 20_000 and is_same
    )


def regression_row(measurement: Measurement) -> Row:
    ours_s, estimate = timed(lambda: regress(measurement), 7)
    sample = np.arange(0, estimate.cross.size, 10)
    sample_s, plain = timed(lambda: [fit_pixel(measurement, pixel) for pixel in sample.tolist()], 1)
    ratio = sample_s / sample.size * estimate.cross.size / ours_s
    apart = float(np.max(np.abs(plain - estimate.cross[sample]) / estimate.sigma_re[sample]))
    measured = f"{ratio:,.0f} × plain (scaled); optima within {apart:.0e} σ"
    return Row(
        "Regress 441 pixels from 24 starts",
        measured,
        "≥ 1,000 ×, the same optimum",
        ratio >= 1000 and apart < 0.01,
    )


def rows() -> list[Row]:
    problem = Problem()
    design, probes_rad = design_row(problem, SAMPLED_EVALUATIONS)
    return [design, choice_row(problem, probes_rad), regression_row(problem.measurement)]


if __name__ == "__main__":
    print(design_row(Problem(), PAPER_EVALUATIONS)[0].measured)
