"""Images of the dominant field for a stack of mirror commands, and their gradients."""

import math
from dataclasses import dataclass, replace

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray
from labctl.optics.mirror import phasor
from labctl.optics.models import PropagatedModel
from labctl.optics.propagation import centred_grid, transform
from labctl.optics.second_mirror import Passage
from labctl.sensing.fields import intensity
from labctl.sensing.retrieval.fitted_optics import FittedOptics, cosine_basis

#: Samples added at each end of the rows and columns, so that a pixel's blur has no edge inside the image.
_MARGIN = 3
#: Samplings of the pupil, in samples for each mode of the screens. A rough model is several times quicker
#: than the exact one and off by up to 1 %, but the screens' finest modes alias. In a close one they do not.
ROUGH, CLOSE, EXACT = 1.1, 1.5, 1000.0


@dataclass(frozen=True)
class ImageStack:
    """K images on an even grid of detector rows and columns. They are compared as square roots of electrons.

    That makes the photon noise of every pixel one half.
    """

    #: K × N, with or without a second mirror's.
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
    #: In a band: the ratio, the weight and the nominal model of each wavelength but the central one.
    sidebands: tuple[tuple[float, float, PropagatedModel], ...] = ()

    def select(self, chosen: IntegerArray) -> "ImageStack":
        names = ("commands_rad", "roots", "pedestal", "weights", "doses")
        return replace(self, **{name: getattr(self, name)[chosen] for name in names})


class ImageModel:
    """For one geometry. Single precision resolves fields of 1e-8, far below the noise of any image."""

    def __init__(
        self, nominal: PropagatedModel, optics: FittedOptics, stack: ImageStack, sampling: float = EXACT
    ) -> None:
        model = optics.without_screens(nominal)
        coronagraph, modes = model.coronagraph, optics.screens.shape[-1]
        line = coronagraph.coordinates
        first_rad, second_rad = np.split(stack.commands_rad, [optics.gains.size], axis=1)
        second = model.second if second_rad.size else None
        # With one mirror, what lies between it and the mask may as well come before it.
        maps = [coronagraph.beam if second else coronagraph.entrance[0, 0], coronagraph.exit[0, 0]]
        maps += [coronagraph.entrance_jones[0, 0] * np.ones((line.size,) * 2)] if second else []
        self._entrance, self._exit, *self._relay = (each.astype(np.complex64) for each in maps)
        count = min(line.size, 2 * round(sampling * modes / 2))
        ratio = line.size / count
        if ratio > 1:
            smooth = cosine_basis(count, count) @ cosine_basis(line.size, count).T / math.sqrt(ratio)
            smooth = smooth.astype(np.complex64)
            self._entrance = smooth @ self._entrance @ smooth.T
            self._exit = smooth @ self._exit @ smooth.T * ratio**2
            self._relay = [smooth @ each @ smooth.T for each in self._relay]
            line = centred_grid(count, (line[1] - line[0]) * ratio)
        self._mirror = replace(model.mirror, coordinates=line)
        self._second = second and replace(second, geometry=replace(second.geometry, coordinates=line))
        self._mask = coronagraph.focal_plane.on(line)
        self._actuations = [model.actuation, *([second.actuation] if second else [])]
        (rows, self._row_blur), (columns, self._column_blur) = (
            pixel_blur(each, optics.pixel_area) for each in (stack.rows, stack.columns)
        )
        matrices = model.detector.fourier_matrices(rows, columns, line)
        self._rows, self._columns = (matrix.astype(np.complex64) for matrix in matrices)
        self._basis = (cosine_basis(count, modes) / math.sqrt(ratio)).astype(np.float32)
        self._commands_rad = [
            actuation.bent(own_rad).astype(np.float32)
            for actuation, own_rad in zip(self._actuations, (first_rad, second_rad), strict=False)
        ]
        self._photons = (stack.doses * optics.peak_counts_per_joule).astype(np.float32)[:, None, None]
        self._pedestal = stack.pedestal.astype(np.float32)

    def roots(self, screens: RealArray, gains: RealArray) -> RealArray:
        """The model of `ImageStack.roots`. `gains` are all mirrors'. It keeps what `gradients` needs."""
        phase, self._amplitude, lyot_phase = self._basis @ screens.astype(np.float32) @ self._basis.T
        self._before = self._entrance * (1 + self._amplitude) * phasor(phase)
        self._after = self._exit * phasor(lyot_phase)
        self._gain_count, each_gains = gains.size, np.split(gains, [self._commands_rad[0].shape[1]])
        self._phases_rad, *second_rad = (
            actuation.spread(commands * own.astype(np.float32))
            for actuation, commands, own in zip(
                self._actuations, self._commands_rad, each_gains, strict=False
            )
        )
        self._passage = Passage(self._before, self._mirror.field(self._phases_rad), self._second, *second_rad)
        self._lyot = self._mask.apply(math.prod(self._relay, start=self._passage.field)) * self._after
        self._field = transform(self._rows, self._lyot, self._columns)
        image = transform(self._row_blur, intensity(self._field), self._column_blur)
        self._roots = np.sqrt(self._photons * np.maximum(image, 0) + self._pedestal)
        return np.asarray(self._roots)

    def gradients(self, weights: RealArray) -> tuple[RealArray, RealArray]:
        """Of Σ weights · roots, by the screens and by the gains, at the last call of `roots`."""
        # Each `pull` is the conjugate of the adjoint field: a change d in the field adds Re Σ pull · d.
        by_image = weights.astype(np.float32) * self._photons / self._roots
        pull: ComplexArray = self._field.conj() * transform(self._row_blur.T, by_image, self._column_blur.T)
        pull = transform(self._rows.T, pull, self._columns.T)
        by_lyot_phase = -(pull * self._lyot).sum(axis=0).imag
        pull = math.prod(self._relay, start=self._mask.transposed.apply(pull * self._after))
        *by_mirrors, by_beam = self._passage.slopes(pull)
        total = by_beam.sum(axis=0)
        if self._mirror.surface == "phasor":
            by_phases = [
                -(self._mirror.interpolate_adjoint(pull * self._before) * phasor(self._phases_rad)).imag
            ]
        else:
            geometries = [self._mirror, *([self._second.geometry] if self._second else [])]
            by_phases = [
                -geometry.interpolate_adjoint(np.ascontiguousarray(slope.imag))
                for geometry, slope in zip(geometries, by_mirrors, strict=True)
            ]
        maps = np.array([-total.imag, total.real / (1 + self._amplitude), by_lyot_phase])
        parts = zip(self._actuations, by_phases, self._commands_rad, strict=True)
        by_gains = np.concatenate([np.sum(each.spread(by) * own, axis=0) for each, by, own in parts])
        return self._basis.T @ maps @ self._basis, np.pad(by_gains, (0, self._gain_count - by_gains.size))


def pixel_blur(line: IntegerArray, area: float) -> tuple[IntegerArray, RealArray]:
    """The line with a margin, and the matrix from the intensity there to what its own pixels gather.

    An image sampled twice for each λ/D has no finer detail, so the blur is a filter on its samples.
    """
    stride = int(line[1] - line[0]) if line.size > 1 else 1
    wide = line[0] + stride * np.arange(-_MARGIN, line.size + _MARGIN)
    basis = cosine_basis(wide.size, wide.size)
    cycles_per_pixel = np.arange(wide.size) / (2 * wide.size * stride)
    # A noisy fit may try a negative area, whose root is imaginary: the same curve, continued.
    transfer = np.sinc(np.sqrt(complex(area)) * cycles_per_pixel).real
    return wide, ((basis * transfer) @ basis.T)[_MARGIN:-_MARGIN].astype(np.float32)
