"""The cross field fitted together with what else the model may have wrong.

Each pixel has its own unknowns (see `nuisance`), and the hole shares others (see `shared_unknowns`). All have
Gaussian priors. Those of the probe errors have their widths estimated, by maximising the evidence.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labctl.arrays import ComplexArray, RealArray
from labctl.cores import side_by_side
from labctl.sensing.fields import intensity
from labctl.sensing.regression.likelihood import Exposures, deviance, outliers
from labctl.sensing.regression.measurement import Measurement
from labctl.sensing.regression.nuisance import PROBE_ERRORS, Kind, Turning, list_unknowns
from labctl.sensing.regression.shared_unknowns import ANGLE_PRIOR_RAD, WIDE_PRIOR, Shared, list_shared

_FIXED = 1e-9
_MAX_ITERATIONS = 30


class _Fields(NamedTuple):
    """M × P, at the present values of the unknowns."""

    exposures: Exposures
    cross: ComplexArray
    through: ComplexArray
    starlight: RealArray

    @property
    def mean(self) -> RealArray:
        return np.asarray(np.maximum(self.starlight, 0) + self.exposures.offset)


class JointFit:
    def __init__(
        self,
        measurement: Measurement,
        cross: ComplexArray,
        *,
        fit_dominant: bool,
        fit_angle: bool,
        turning: Turning | None = None,
    ) -> None:
        self._measurement = measurement
        self._exposures = exposures = Exposures.of(measurement)
        self._scale = float(max(np.median(np.abs(cross)), 1 / np.sqrt(exposures.photons.max())))
        self.unknowns = list_unknowns(measurement, exposures.angle_rad, self._scale, fit_dominant, turning)
        self.local = np.zeros(self.unknowns.direction.shape)
        self.cross = cross
        #: The prior width of each kind of unknown.
        self.widths = np.full(len(Kind), _FIXED)
        self.widths[[Kind.CROSS, Kind.DOMINANT, Kind.INCOHERENT]] = 1e4, 3.0, 1e5
        self.widths[[Kind.STRAY, Kind.TURNING]] = 1e3, 1.0
        if self.unknowns.amplitudes_measured:
            self.widths[Kind.AMPLITUDE] = WIDE_PRIOR
        #: The counts' variance over that of their photons. The probe errors' true widths are its root wider.
        self.dispersion, self._is_cycled = 1.0, turning is not None

        # Two pairs fit any phase between them.
        self._is_two_pairs = self._is_cycled and self.unknowns.probes.shape[1] == 2
        self._shared_pattern, self._shared_group = list_shared(
            measurement,
            exposures.angle_rad,
            self.unknowns,
            fit_angle=fit_angle,
            fit_phases=not self._is_two_pairs,
        )
        #: In units of their prior widths.
        self.shared = np.zeros(self._shared_group.size)
        self._fisher = self._covariance = np.zeros((*self.local.shape, self.unknowns.kinds.size))

    @property
    def cross(self) -> ComplexArray:
        return np.asarray((self.local[:, 0] + 1j * self.local[:, 1]) * self._scale)

    @cross.setter
    def cross(self, value: ComplexArray) -> None:
        self.local[:, 0], self.local[:, 1] = value.real / self._scale, value.imag / self._scale

    @property
    def dominant(self) -> ComplexArray:
        fitted = self.unknowns.kinds == Kind.DOMINANT
        return np.asarray(
            self._measurement.dominant + (self.local * self.unknowns.direction)[:, fitted].sum(axis=1)
        )

    @property
    def angle_errors_rad(self) -> RealArray:
        return np.asarray(self.shared[self._shared_group == Shared.ANGLE] * ANGLE_PRIOR_RAD)

    @property
    def scale_error(self) -> float:
        """How much stronger than modelled the probes are, on average; 0 if that was not measured."""
        gains = self.shared[self._shared_group == Shared.PROBE_GAIN]
        return float(gains.mean() * WIDE_PRIOR) if self.unknowns.seen_open else 0.0

    @property
    def cross_gain_error(self) -> float:
        return float(self.shared[self._shared_group == Shared.CROSS_GAIN].sum() * WIDE_PRIOR)

    def corrected_exposures(self) -> Exposures:
        """The exposures with every unknown but the cross field at its fitted value."""
        exposures = self._fields(self.local).exposures
        stray = (self.local * self.unknowns.direction.real)[:, self.unknowns.kinds == Kind.STRAY].sum(axis=1)
        return replace(exposures, offset=exposures.offset + np.outer(np.maximum(stray, 0), exposures.photons))

    def _fields(self, local: RealArray) -> _Fields:
        given, unknowns = self._exposures, self.unknowns
        by_group = self._shared_pattern * self.shared @ (self._shared_group[:, None] == list(Shared))
        angle, ellipticity, leakage, flux, gain, phase, cross_gain = by_group.T
        values = local * unknowns.direction

        def added(chosen: RealArray) -> ComplexArray:
            return np.asarray(values[:, chosen] @ unknowns.pattern[:, chosen].T)

        probe = self._measurement.probe_dominant.T
        dominant = (
            given.dominant + probe * (gain + 1j * phase) + added(~unknowns.on_cross & ~unknowns.on_incoherent)
        )
        probe_cross = given.probe_cross * (1 + cross_gain + 1j * phase) + 1j * ellipticity * probe
        probe_cross += added(unknowns.kinds == Kind.CROSS_PROBE)
        angle_rad, photons = given.angle_rad + angle, given.photons * np.exp(flux)
        fitted_leakage = given.leakage * float(np.exp(leakage[0]))
        passed = np.sin(angle_rad) ** 2 + fitted_leakage
        incoherent = (
            photons
            * (passed * added(unknowns.kinds == Kind.INCOHERENT) + added(unknowns.kinds == Kind.STRAY)).real
        )
        cross = added(unknowns.kinds == Kind.CROSS) + probe_cross
        through = np.cos(angle_rad) * cross + np.sin(angle_rad) * dominant
        starlight = photons * (intensity(through) + fitted_leakage * intensity(dominant)) + incoherent
        exposures = replace(
            given,
            photons=photons,
            angle_rad=angle_rad,
            leakage=fitted_leakage,
            dominant=dominant,
            probe_cross=probe_cross,
        )
        return _Fields(exposures, cross, through, starlight)

    def _slopes(self, fields: _Fields) -> tuple[RealArray, RealArray]:
        """Derivatives of the mean by the local unknowns (M × P × Q) and the shared ones (M × P × G)."""
        now, unknowns = fields.exposures, self.unknowns
        cos, sin = np.cos(now.angle_rad), np.sin(now.angle_rad)
        # A change d in a field changes the mean by Re(slope · d).
        by_cross = 2 * now.photons * cos * fields.through.conj()
        by_dominant = 2 * now.photons * (sin * fields.through + now.leakage * now.dominant).conj()
        by_incoherent = np.broadcast_to(now.photons * (sin**2 + now.leakage), by_cross.shape)
        by_stray = np.broadcast_to(now.photons, by_cross.shape)
        target = np.select(
            [unknowns.on_cross, unknowns.kinds == Kind.STRAY, unknowns.on_incoherent], [0, 3, 2], 1
        )
        local = np.stack([by_cross, by_dominant, by_incoherent, by_stray], axis=-1)[..., target]
        local = (local * unknowns.direction[:, None, :]).real * unknowns.pattern

        probe = self._measurement.probe_dominant.T
        by_px, by_py = by_dominant * probe, by_cross * self._exposures.probe_cross
        by_group = [
            (2 * now.photons * fields.through.conj() * (cos * now.dominant - sin * fields.cross)).real,
            -(by_cross * probe).imag,
            now.photons * now.leakage * intensity(now.dominant),
            fields.starlight,
            by_px.real,
            -(by_px + by_py).imag,
            by_py.real,
        ]
        return local, np.stack(by_group, axis=-1)[..., self._shared_group] * self._shared_pattern

    def deviances(self, local: RealArray | None = None) -> RealArray:
        """M: each pixel's, without the priors."""
        mean = self._fields(self.local if local is None else local).mean
        return np.asarray(np.sum(deviance(self._exposures.counts, mean) * self._exposures.usable, axis=1))

    def chi_squares(self, with_probe_errors: bool) -> tuple[RealArray, RealArray]:
        """Each pixel's χ² and its degrees of freedom. Probe errors count as data once they have widths."""
        as_data = np.isin(self.unknowns.kinds, PROBE_ERRORS) & with_probe_errors
        surprise = np.sum((self.local / self.widths[self.unknowns.kinds])[:, as_data] ** 2, axis=1)
        degrees = self._exposures.usable.sum(axis=1) - self._determined()[:, ~as_data].sum(axis=1)
        return self.deviances() + surprise, np.maximum(degrees, 0)

    def _determined(self) -> RealArray:
        return np.asarray(np.einsum("mij,mji->mi", self._covariance, self._fisher))

    def _step(self) -> float:
        """One step of Fisher scoring, local unknowns eliminated first. Returns a pixel's mean gain."""
        fields = self._fields(self.local)
        weight = self._exposures.usable / np.sqrt(fields.mean)
        local, shared = side_by_side(
            lambda slopes: np.multiply(slopes, weight[..., None], order="C"), self._slopes(fields)
        )
        residual = ((self._exposures.counts - fields.mean) * weight)[..., None]
        precision = self.widths[self.unknowns.kinds] ** -2.0
        transposed = local.swapaxes(1, 2)
        self._fisher = transposed @ local
        curvature = self._fisher + np.diag(precision)
        # The unknowns' scales differ by many decades.
        norms = np.sqrt(np.einsum("mii->mi", curvature))
        outer = norms[:, :, None] * norms[:, None, :]
        halves = np.array_split(curvature / outer + 1e-14 * np.eye(precision.size), 2)
        self._covariance = np.concatenate(side_by_side(np.linalg.inv, halves)) / outer

        pull = transposed @ residual - (self.local * precision)[..., None]
        coupling = transposed @ shared
        response = self._covariance @ coupling

        def contract(first: RealArray, second: RealArray) -> RealArray:
            rows = first.shape[0] * first.shape[1]
            return np.asarray(first.reshape(rows, first.shape[2]).T @ second.reshape(rows, second.shape[2]))

        shared_step = np.linalg.solve(
            contract(shared, shared) - contract(coupling, response) + np.eye(self.shared.size),
            (contract(shared, residual) - contract(response, pull))[:, 0] - self.shared,
        )
        alone = (self._covariance @ pull)[..., 0]
        local_before, shared_before, before = self.local, self.shared, self._costs(self.local, precision)
        # A shared step moves every pixel, so it is judged on them all. With none, no pixel can get worse.
        for share in (1.0, 0.3, 0.0):
            self.shared = shared_before + share * shared_step
            costs = self._descend(local_before, alone - share * response @ shared_step, precision)
            if costs.sum() + self.shared @ self.shared <= before.sum() + shared_before @ shared_before + 1:
                break
        return float(np.mean(before - costs))

    def _costs(self, local: RealArray, precision: RealArray) -> RealArray:
        return np.asarray(self.deviances(local) + local**2 @ precision)

    def _descend(self, start: RealArray, step: RealArray, precision: RealArray) -> RealArray:
        """Take, in each pixel, the longest part of `step` that helps. Returns the costs there."""
        self.local, costs = start.copy(), self._costs(start, precision)
        waiting = np.ones(len(start), bool)
        for share in (1.0, 0.3, 0.1, 0.02):
            trial = start + share * step
            trial_costs = self._costs(trial, precision)
            better = waiting & (trial_costs <= costs + 1e-6)
            self.local[better], costs[better] = trial[better], trial_costs[better]
            waiting &= ~better
            if not waiting.any():
                break
        return costs

    def converge(self) -> None:
        for _ in range(_MAX_ITERATIONS):
            if abs(self._step()) < 1e-3:
                return

    def estimate_probe_errors(self) -> None:
        """Set the width of each kind of probe error to what the data show (MacKay's fixed point)."""
        present = [kind for kind in PROBE_ERRORS if kind in self.unknowns.kinds]
        self.widths[present] = 0.03
        for _ in range(_MAX_ITERATIONS):
            gain = self._step()
            determined, before = self._determined(), self.widths.copy()
            # A cosmic ray in one pixel says nothing of the model.
            chi_squares, degrees = self.chi_squares(with_probe_errors=True)
            ordinary = ~outliers(chi_squares, degrees)
            # Jitter between exposures is noise too. Taken for errors of the probes, it drags the answer away.
            if self._is_cycled:
                self.dispersion = max(chi_squares[ordinary].sum() / max(degrees[ordinary].sum(), 1), 1.0)
            for kind in present:
                chosen = np.ix_(ordinary, self.unknowns.kinds == kind)
                variance = np.sum(self.local[chosen] ** 2) / max(determined[chosen].sum(), 1e-12)
                self.widths[kind] = np.clip(np.sqrt(variance / self.dispersion), 1e-5, 10.0)
            # Intensities show a probe's phase poorly, and little spoils an amplitude but spares the phase.
            # Two pairs do not show it at all.
            if self._is_two_pairs:
                self.widths[Kind.PHASE] = self.widths[Kind.AMPLITUDE]
            elif self.unknowns.amplitudes_measured:
                self.widths[Kind.PHASE] = self.widths[[Kind.PHASE, Kind.AMPLITUDE]].max()
            if gain < 0.05 and np.allclose(self.widths, before, rtol=0.03, atol=3e-5):
                break
        self.converge()

    def covariances(self) -> tuple[RealArray, RealArray]:
        """M × 2 × 2 for the cross field: in all, and from noise alone."""
        rows = self._covariance[:, :2] * self._scale
        return rows[:, :, :2] * self._scale, rows @ self._fisher @ rows.swapaxes(1, 2)
