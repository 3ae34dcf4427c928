"""Images of the dominant field for a stack of mirror commands, and their gradients."""

from dataclasses import dataclass, replace

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray
from labctl.optics.mirror import phasor
from labctl.optics.models import PropagatedModel
from labctl.optics.propagation import transform
from labctl.sensing.fields import intensity
from labctl.sensing.retrieval.fitted_optics import FittedOptics, cosine_basis


@dataclass(frozen=True)
class ImageStack:
    """K images on a grid of detector rows and columns. They are compared as square roots of electrons.

    That makes the photon noise of every pixel one half.
    """

    #: K × N.
    commands_rad: RealArray
    rows: IntegerArray
    columns: IntegerArray
    #: K × rows × columns: √(starlight + `pedestal`).
    roots: RealArray
    #: Electrons that the model does not predict, and the read noise's variance.
    pedestal: RealArray
    #: 1 / σ of `roots`; 0 for pixels left out.
    weights: RealArray
    #: K: joules at the monitor, times electrons for each count.
    doses: RealArray

    def select(self, chosen: IntegerArray) -> "ImageStack":
        names = ("commands_rad", "roots", "pedestal", "weights", "doses")
        return replace(self, **{name: getattr(self, name)[chosen] for name in names})


class ImageModel:
    """For one geometry. Single precision resolves fields of 1e-8, far below the noise of any image."""

    def __init__(self, nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack) -> None:
        model = optics.without_screens(nominal)
        coronagraph = model.coronagraph
        self._mirror, self._occulter = model.mirror, coronagraph.occulter
        self._entrance = coronagraph.entrance[0, 0].astype(np.complex64)
        self._exit = coronagraph.exit[0, 0].astype(np.complex64)
        matrices = model.detector.fourier_matrices(stack.rows, stack.columns, coronagraph.coordinates)
        self._rows, self._columns = (matrix.astype(np.complex64) for matrix in matrices)
        self._basis = cosine_basis(coronagraph.coordinates.size, optics.screens.shape[-1]).astype(np.float32)
        self._commands_rad = stack.commands_rad.astype(np.float32)
        self._photons = (stack.doses * optics.peak_counts_per_joule).astype(np.float32)[:, None, None]
        self._pedestal = stack.pedestal.astype(np.float32)

    def roots(self, screens: RealArray, gains: RealArray) -> RealArray:
        """The model of `ImageStack.roots`. It keeps what `gradients` needs."""
        phase, self._amplitude, lyot_phase = self._basis @ screens.astype(np.float32) @ self._basis.T
        self._before = self._entrance * (1 + self._amplitude) * phasor(phase)
        self._after = self._exit * phasor(lyot_phase)
        self._phases_rad = self._commands_rad * gains.astype(np.float32)
        self._pupil = self._mirror.field(self._phases_rad) * self._before
        self._lyot = self._occulter.apply(self._pupil) * self._after
        self._field = transform(self._rows, self._lyot, self._columns)
        self._roots = np.sqrt(self._photons * intensity(self._field) + self._pedestal)
        return np.asarray(self._roots)

    def gradients(self, weights: RealArray) -> tuple[RealArray, RealArray]:
        """Of Σ weights · roots, by the screens and by the gains, at the last call of `roots`."""
        # Each `pull` is the conjugate of the adjoint field: a change d in the field adds Re Σ pull · d.
        pull: ComplexArray = self._field.conj() * (weights.astype(np.float32) * self._photons / self._roots)
        pull = transform(self._rows.T, pull, self._columns.T)
        by_lyot_phase = -(pull * self._lyot).sum(axis=0).imag
        pull = self._occulter.apply(pull * self._after)
        product = pull * self._pupil
        total = product.sum(axis=0)
        if self._mirror.surface == "phasor":
            by_phases = -(
                self._mirror.interpolate_adjoint(pull * self._before) * phasor(self._phases_rad)
            ).imag
        else:
            by_phases = -self._mirror.interpolate_adjoint(np.ascontiguousarray(product.imag))
        maps = np.array([-total.imag, total.real / (1 + self._amplitude), by_lyot_phase])
        return self._basis.T @ maps @ self._basis, np.sum(by_phases * self._commands_rad, axis=0)
