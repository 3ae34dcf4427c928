"""The cross field fitted together with what else the model may have wrong, by Fisher scoring.

Equations 6 and 7 of docs/estimator.md.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.cores import side_by_side
from labctl.sensing.regression.judgements import WIDE_PRIOR
from labctl.sensing.regression.likelihood import Exposures, Misfit, deviance
from labctl.sensing.regression.mean_counts import CountModel
from labctl.sensing.regression.unknowns import PROBE_ERRORS, Own, Shared, Unknowns

#: Prior widths, in units of each unknown's direction. Probe errors start with next to none.
_WIDTHS = {Own.CROSS: 1e4, Own.DOMINANT: 3.0, Own.TURNING: 1.0, Own.INCOHERENT: 1e5, Own.STRAY: 1e3}
_FIXED = 1e-9
_MAX_ITERATIONS = 30
#: Pixels in a block, which keeps the slopes small, and in the sample that shows what all pixels share.
_BLOCK_PIXELS, _SAMPLE_PIXELS = 128, 600


@dataclass(frozen=True)
class Fit:
    model: CountModel
    #: M × Q, and G in units of their prior widths.
    own: RealArray
    shared: RealArray
    #: The prior width of each kind of own unknown.
    widths: RealArray
    #: From the last step. M × Q: the share of each own unknown that the counts settle, and not its prior.
    determined: RealArray
    #: M × 2 × 2 × 2: the covariance of α's two parts, in all and from noise alone.
    covariances: RealArray
    #: The kinds whose widths were found from the data. Their priors then count as data.
    learnt: tuple[Own, ...] = ()
    #: The counts' variance over that of their photons. The probe errors' true widths are its root wider.
    dispersion: float = 1.0

    @property
    def unknowns(self) -> Unknowns:
        return self.model.unknowns

    @property
    def precision(self) -> RealArray:
        return np.asarray(self.widths[self.unknowns.kinds] ** -2.0)

    @property
    def cross(self) -> ComplexArray:
        return self.value(Own.CROSS)

    @property
    def sample(self) -> slice:
        """A hole has far fewer speckles than pixels."""
        return slice(None, None, max(round(len(self.own) / _SAMPLE_PIXELS), 1))

    def of(self, pixels: slice) -> "Fit":
        """Before a step."""
        return replace(self, model=self.model.of(pixels), own=self.own[pixels])

    def value(self, kind: Own) -> ComplexArray:
        """M: what the unknowns of one kind add."""
        return np.asarray((self.own * self.unknowns.direction)[:, self.unknowns.kinds == kind].sum(axis=1))

    def shared_values(self, kind: Shared) -> RealArray:
        return np.asarray(self.shared[self.unknowns.shared_kinds == kind])

    def probe_error(self, *kinds: Own) -> float:
        """The relative rms of these errors together, each named once for each of its parts."""
        learnt = [self.widths[kind] for kind in kinds if kind in self.learnt]
        return float(np.linalg.norm(learnt) * np.sqrt(self.dispersion))

    def with_cross(self, cross: ComplexArray) -> "Fit":
        scaled = cross / self.unknowns.direction[:, 0]
        return replace(self, own=np.c_[scaled.real, scaled.imag, self.own[:, 2:]])

    def corrected_exposures(self) -> Exposures:
        """The exposures with every unknown but α at its fitted value."""
        light = self.model.light(self.own, self.shared)
        return replace(light.exposures, offset=light.exposures.offset + np.maximum(light.unstirred, 0))

    def misfit(self) -> Misfit:
        as_data = np.isin(self.unknowns.kinds, self.learnt)
        degrees = self.model.given.usable.sum(axis=1) - self.determined[:, ~as_data].sum(axis=1)
        return Misfit(
            _deviances(self, self.own) + self.own**2 @ (self.precision * as_data), np.maximum(degrees, 0)
        )


def start(exposures: Exposures, unknowns: Unknowns, cross: ComplexArray) -> Fit:
    """With the probes as modelled, but for amplitudes that the exposures measure."""
    widths = np.array([_WIDTHS.get(kind, _FIXED) for kind in Own])
    if unknowns.amplitudes_measured:
        widths[Own.AMPLITUDE] = WIDE_PRIOR
    own, shared, not_yet = (
        np.zeros(unknowns.direction.shape),
        np.zeros(unknowns.shared_kinds.size),
        np.zeros(0),
    )
    return Fit(CountModel(exposures, unknowns), own, shared, widths, not_yet, not_yet).with_cross(cross)


def converged(fit: Fit) -> Fit:
    for _ in range(_MAX_ITERATIONS):
        fit, gain = _step(fit)
        if abs(gain) < 1e-3:
            break
    return fit


def with_probe_errors(fit: Fit, most_dispersion: float) -> Fit:
    """Fit on, with each kind of probe error as wide as the data show it to be (MacKay's fixed point).

    A misfit of up to `most_dispersion` is taken for noise between exposures, and not blamed on the probes.
    """
    learnt = tuple(kind for kind in PROBE_ERRORS if kind in fit.unknowns.kinds)
    widths = np.where(np.isin(list(Own), learnt), 0.03, fit.widths)
    few, own = replace(fit.of(fit.sample), learnt=learnt, widths=widths), fit.own.copy()
    for _ in range(_MAX_ITERATIONS):
        before, gain = _step(few)
        few = _with_learnt_widths(before, most_dispersion)
        if gain < 0.05 and np.allclose(few.widths, before.widths, rtol=0.03, atol=3e-5):
            break
    own[fit.sample] = few.own
    return converged(replace(few, model=fit.model, own=own))


def _with_learnt_widths(fit: Fit, most_dispersion: float) -> Fit:
    misfit, determined, widths = fit.misfit(), fit.determined, fit.widths.copy()
    # A cosmic ray in one pixel says nothing of the model.
    ordinary = ~misfit.outliers()
    dispersion = min(float(np.fmax(misfit.of(ordinary).reduced, 1.0)), most_dispersion)
    for kind in fit.learnt:
        chosen = np.ix_(ordinary, fit.unknowns.kinds == kind)
        variance = np.sum(fit.own[chosen] ** 2) / max(determined[chosen].sum(), 1e-12)
        widths[kind] = np.clip(np.sqrt(variance / dispersion), 1e-5, 10.0)
    # Intensities show a probe's phase poorly, if at all, and what spoils an amplitude seldom spares it.
    if fit.unknowns.amplitudes_measured:
        seen = widths[Own.PHASE] if Shared.PROBE_PHASE in fit.unknowns.shared_kinds else 0.0
        widths[Own.PHASE] = max(seen, widths[Own.AMPLITUDE])
    return replace(fit, widths=widths, dispersion=dispersion)


class _Equations(NamedTuple):
    """Of some pixels, with their own unknowns eliminated."""

    determined: RealArray
    covariances: RealArray
    #: M × Q and M × Q × G: their own step if the shared unknowns stay, and how it gives way to those.
    alone: RealArray
    response: RealArray
    #: 1 × G × G and 1 × G: what they add to the equations of the shared unknowns.
    normal: RealArray
    pull: RealArray


def _equations(fit: Fit) -> _Equations:
    light = fit.model.light(fit.own, fit.shared)
    weight = (fit.model.given.usable / np.sqrt(light.mean))[..., None]
    own, shared = (np.multiply(each, weight, order="C") for each in fit.model.slopes(light))
    residual = (fit.model.given.counts - light.mean)[..., None] * weight
    fisher = own.swapaxes(1, 2) @ own
    curvature = fisher + np.diag(fit.precision)
    # The unknowns' scales differ by many decades.
    norms = np.sqrt(np.einsum("mii->mi", curvature))
    outer = norms[:, :, None] * norms[:, None, :]
    covariance = np.linalg.inv(curvature / outer + 1e-14 * np.eye(norms.shape[1])) / outer
    pull = own.swapaxes(1, 2) @ residual - (fit.own * fit.precision)[..., None]
    coupling = own.swapaxes(1, 2) @ shared
    response = covariance @ coupling
    rows, square = covariance[:, :2], abs(fit.unknowns.direction[0, 0]) ** 2
    return _Equations(
        determined=np.einsum("mij,mji->mi", covariance, fisher),
        covariances=square * np.stack([rows[:, :, :2], rows @ fisher @ rows.swapaxes(1, 2)], axis=1),
        alone=(covariance @ pull)[..., 0],
        response=response.astype(np.float32),
        normal=(_summed(shared, shared) - _summed(coupling, response))[None],
        pull=(_summed(shared, residual) - _summed(response, pull)).T,
    )


def _step(fit: Fit) -> tuple[Fit, float]:
    """One step, with the own unknowns eliminated first; and what the mean pixel's cost fell by."""
    blocks = (fit.of(slice(first, first + _BLOCK_PIXELS)) for first in range(0, len(fit.own), _BLOCK_PIXELS))
    parts = zip(*side_by_side(_equations, blocks), strict=True)
    determined, covariances, alone, response, normal, pull = map(np.concatenate, parts)
    shared_step = np.linalg.solve(normal.sum(axis=0) + np.eye(fit.shared.size), pull.sum(axis=0) - fit.shared)
    before = _costs(fit, fit.own)
    # A shared step moves every pixel, so it is judged on them all. With none, no pixel can get worse.
    for share in (1.0, 0.3, 0.0):
        moved = replace(
            fit, shared=fit.shared + share * shared_step, determined=determined, covariances=covariances
        )
        moved, costs = _descended(moved, alone - response @ (share * shared_step).astype(np.float32))
        if costs.sum() + moved.shared @ moved.shared <= before.sum() + fit.shared @ fit.shared + 1:
            break
    return moved, float(np.mean(before - costs))


def _summed(first: RealArray, second: RealArray) -> RealArray:
    """The sum over the pixels of firstᵀ · second."""
    return np.asarray(np.tensordot(first, second, ((0, 1), (0, 1))))


def _descended(fit: Fit, step: RealArray) -> tuple[Fit, RealArray]:
    """Take, in each pixel, the longest part of `step` that helps. Also gives the costs there."""
    own, costs, waiting = fit.own.copy(), _costs(fit, fit.own), np.ones(len(step), bool)
    for share in (1.0, 0.3, 0.1, 0.02):
        trial = fit.own + share * step
        trial_costs = _costs(fit, trial)
        better = waiting & (trial_costs <= costs + 1e-6)
        own[better], costs[better] = trial[better], trial_costs[better]
        waiting &= ~better
        if not waiting.any():
            break
    return replace(fit, own=own), costs


def _deviances(fit: Fit, own: RealArray) -> RealArray:
    given = fit.model.given
    return np.asarray(
        np.sum(deviance(given.counts, fit.model.light(own, fit.shared).mean) * given.usable, axis=1)
    )


def _costs(fit: Fit, own: RealArray) -> RealArray:
    return np.asarray(_deviances(fit, own) + own**2 @ fit.precision)
