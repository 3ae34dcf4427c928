from dataclasses import replace

import numpy as np
import pytest

from labctl.sensing.probes.planning import Conditions, cycle_photons, plan_probing

QUIET = Conditions(
    cross_contrast=2e-11,
    leakage=5e-6,
    photons_per_s=2e13,
    drift_per_s=1e-17,
    turning=(0.0, 0.0),
    stage_scatter_rad=0.0,
    overhead_s=1.0,
)
PHOTONS = 1.6e16


def planned(**changes):
    seen = replace(QUIET, **changes)
    plan = plan_probing(seen, PHOTONS, None, None)
    return plan.angles_deg[1], plan.pair_contrast, cycle_photons(seen, plan, PHOTONS)


@pytest.mark.parametrize("changes", [{"drift_per_s": 1e-12}, {"turning": (4e-3, 1.0)}])
def test_a_restless_bench_gets_smaller_angles_and_probes_stronger_in_proportion(changes):
    (quiet_deg, quiet_contrast, _), (angle_deg, contrast, _) = planned(), planned(**changes)
    assert angle_deg < quiet_deg / 3
    assert contrast * angle_deg**2 == pytest.approx(quiet_contrast * quiet_deg**2, rel=0.05)


def test_faster_drift_gets_shorter_cycles_until_the_overhead_tells():
    slow, fast = (planned(drift_per_s=rate)[2] for rate in (4e-12, 1.6e-11))
    assert slow / fast == pytest.approx(2, rel=0.05)
    assert planned(drift_per_s=1e-6, overhead_s=30.0)[2] == pytest.approx(90 * QUIET.photons_per_s)


def test_the_angles_stand_clear_of_a_leaky_polarizer_and_a_coarse_stage():
    assert np.radians(planned(drift_per_s=1e-10, leakage=1e-4)[0]) ** 2 > 7e-4
    assert planned(drift_per_s=1e-10, stage_scatter_rad=np.radians(0.2))[0] >= 1.2


def test_what_is_given_is_kept():
    plan = plan_probing(replace(QUIET, drift_per_s=1e-10), PHOTONS, (5.7,), 2e-8)
    assert (plan.angles_deg, plan.shares, plan.pair_contrast) == ((5.7, -5.7), (0.5, 0.5), 2e-8)
