"""From counts to the cross field: the three estimators of docs/estimator.md, stage by stage."""

from dataclasses import replace

import numpy as np

from labctl.sensing.regression import error_bars, unknowns, verdict
from labctl.sensing.regression.cycles import at_the_end
from labctl.sensing.regression.estimate import Estimate
from labctl.sensing.regression.folding import Linear, fold, is_cycled, solve_linear
from labctl.sensing.regression.joint_fit import Fit, converged, start, with_probe_errors
from labctl.sensing.regression.judgements import ANGLE_PRIOR_DEG
from labctl.sensing.regression.likelihood import Exposures
from labctl.sensing.regression.measurement import Measurement
from labctl.sensing.regression.multistart import Solutions, solve_cross
from labctl.sensing.regression.stops import Pairs, is_open
from labctl.sensing.regression.unknowns import Shared


def regress(
    measurement: Measurement, *, starts: int = 24, fit_dominant: bool = False, fit_angle: bool = False
) -> Estimate:
    """Fit the cross field in each pixel by Poisson maximum likelihood, by whichever estimator suits.

    `fit_dominant` fits the dominant field with it. `fit_angle` fits the analyzer's angle at each stop, and
    the polarizers' leakage and ellipticity. With `fit_dominant`, pairs of probes at more than two stops are
    taken as cycles, whose angles are always fitted.
    """
    pairs = Pairs(measurement)
    if fit_dominant and is_cycled(pairs) and (linear := solve_linear(pairs)).cycles.known.any():
        return from_cycles(pairs, linear, starts)
    exposures = Exposures.of(measurement)
    solutions = solve_cross(exposures, starts)
    if not (fit_dominant or fit_angle or is_open(pairs.angle_rad).any()):
        alone = converged(
            start(exposures, unknowns.cross_alone(measurement, solutions.cross), solutions.cross)
        )
        if not alone.misfit().is_significant:
            return from_exact_model(pairs, alone, solutions)
    listed = unknowns.of_one_visit(pairs, solutions.cross, fit_dominant=fit_dominant, fit_angle=fit_angle)
    return from_one_visit(pairs, start(exposures, listed, solutions.cross), starts)


def from_exact_model(pairs: Pairs, fit: Fit, solutions: Solutions) -> Estimate:
    """The paper's estimator: α is the only unknown, and the counts bear that out."""
    estimate = error_bars.estimate_of(pairs, fit, solutions, as_modelled=fit.misfit())
    return verdict.on_one_visit(error_bars.with_unseen_turning(estimate, pairs), pairs, fit)


def from_one_visit(pairs: Pairs, fit: Fit, starts: int) -> Estimate:
    """Each angle was visited once, so the bench is taken to have held still."""
    fit, solutions = _at_the_best_solutions(fit, starts)
    as_modelled = fit.misfit()
    if as_modelled.is_significant or fit.unknowns.amplitudes_measured:
        fit = with_probe_errors(fit, most_dispersion=1.0)
    estimate = error_bars.estimate_of(pairs, fit, solutions, as_modelled=as_modelled)
    estimate = replace(estimate, angle_errors_deg=fit.shared_values(Shared.ANGLE) * ANGLE_PRIOR_DEG)
    return verdict.on_one_visit(error_bars.with_unseen_turning(estimate, pairs), pairs, fit)


def from_cycles(pairs: Pairs, linear: Linear, starts: int) -> Estimate:
    """The hole may drift, and change with the angle. The linear solution shows both, and starts the fit."""
    cycles, folded = linear.cycles, Pairs(fold(pairs, linear))
    first = start(Exposures.of(folded.measurement), unknowns.of_cycles(folded, cycles), cycles.cross)
    # Not on from the fit as modelled: with no probe errors to blame, a misfit drags its angles astray.
    fit = with_probe_errors(first, most_dispersion=np.inf)
    solutions = solve_cross(fit.corrected_exposures(), starts)
    as_modelled = converged(first.of(first.sample)).misfit()
    estimate = error_bars.estimate_of(folded, fit, solutions, as_modelled)
    estimate = replace(
        error_bars.with_motion(estimate, cycles),
        cross=at_the_end(estimate.cross, cycles, pairs.measurement.pixels),
        flags=estimate.flags | error_bars.saturation_flags(pairs),
        angle_errors_deg=np.degrees(linear.stops.angle_rad - linear.stops.commanded_rad),
    )
    return verdict.on_cycles(estimate, folded, fit, cycles)


def _at_the_best_solutions(fit: Fit, starts: int) -> tuple[Fit, Solutions]:
    """Correcting the angles can change which of a pixel's solutions is best, and that in turn the angles."""
    for _ in range(2):
        fit = converged(fit)
        solutions = solve_cross(fit.corrected_exposures(), starts)
        moved = np.abs(solutions.cross - fit.cross) > 0.1 * np.median(np.abs(fit.cross))
        if not moved.any():
            break
        fit = fit.with_cross(np.where(moved, solutions.cross, fit.cross))
    return converged(fit), solutions
