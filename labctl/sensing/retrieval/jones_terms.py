"""From the four orientations' maps to a Jones pupil, and how well that is known."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labctl.arrays import BooleanArray, ComplexArray, RealArray
from labctl.optics import jones
from labctl.optics.propagation import fourier_matrix, transform
from labctl.sensing.fields import intensity, rough_spectrum
from labctl.sensing.retrieval.jones_fit import DRAWS, MapFit, complex_noise
from labctl.sensing.retrieval.jones_pupil import (
    ORIENTATIONS_DEG,
    TERMS,
    JonesPupil,
    in_sigmas,
    screen_of,
    series_basis,
    sigmas_of,
    terms_of,
)

#: The terms, from the light that is turned at each of `ORIENTATIONS_DEG`.
_TERMS_FROM_MAPS = np.array([[0, 0, 0, 1], [-1, 0, 0, 0], [0, -1, 1, 0]])
#: Four maps measure three terms, so to first order this sum of them is zero for any optics.
_CLOSURE = np.array([1, -1, -1, 1])
#: Errors that multiply a whole map, and so show in no residual: that of the angles' scale, and the shares of
#: the fitted optics' error that all patterns have in common, as a rough screen and as one complex factor.
_SCALE_ERROR, _ROUGH_SHARE, _COMMON_SHARE = 0.003, 0.25, 0.5
#: Figures for a whole term count frequencies up to this many cycles across the pupil.
FIGURE_CYCLES = 10


def joined(
    fits: Sequence[MapFit],
    *,
    wavelength_m: float,
    designed: ComplexArray,
    seen: BooleanArray,
    field_error: float,
) -> tuple[JonesPupil, float]:
    """The pupil, and the rms of its closure over σ. Where that exceeds 1, the errors are widened by it."""
    series, draws = np.array([each.series for each in fits]), np.array([each.draws for each in fits])
    terms = np.tensordot(_TERMS_FROM_MAPS, series, 1)
    pupil = JonesPupil(wavelength_m, designed.astype(np.complex64), seen, terms, np.zeros((0, *terms.shape)))
    modes, generator = series.shape[-1], np.random.default_rng(0)
    basis = series_basis(pupil.coordinates, modes)
    # The terms also change the dominant field as the polarizers turn, which the fitted optics follow in part.
    field_error = float(np.hypot(field_error, rms_seen(pupil, pupil.terms).max() / 2))
    for angle_deg, errors in zip(ORIENTATIONS_DEG, draws, strict=True):
        whole = jones.in_frame(pupil.matrices, np.radians(angle_deg))[1, 0]
        rough = rough_spectrum(np.arange(modes) / 2) * complex_noise(generator, errors.shape) / np.sqrt(2)
        factors = _ROUGH_SHARE * field_error * basis @ rough @ basis.T
        factors += _COMMON_SHARE * field_error * complex_noise(generator, (DRAWS, 1, 1))
        factors += _SCALE_ERROR * generator.standard_normal((DRAWS, 1, 1))
        errors += basis.T @ (factors * (whole - whole[seen].mean())) @ basis / seen.size

    # Large terms leave a closure of second order, which the pupil itself predicts.
    screen = screen_of(terms, pupil.coordinates)
    turned = np.array([jones.in_frame(screen, angle)[:, 0] for angle in np.radians(ORIENTATIONS_DEG)])
    misfit, expected = (
        pupil.zernikes(np.tensordot(_CLOSURE, each, 1))[..., 1:]
        for each in (basis @ series @ basis.T - turned[:, 1] / turned[:, 0], basis @ draws @ basis.T)
    )
    closure = float(np.sqrt(np.mean(in_sigmas(misfit, sigmas_of(expected)) ** 2)))
    errors = max(closure, 1.0) * np.tensordot(_TERMS_FROM_MAPS, draws, 1).swapaxes(0, 1)
    return replace(pupil, draws=errors.astype(np.complex64)), closure


def flattened(pupil: JonesPupil, maps: ComplexArray, without_tilt: bool = False) -> ComplexArray:
    """Maps [..., y, x] without their piston, and 0 where they are not seen."""
    line, seen = pupil.coordinates, pupil.seen
    planes = np.array([np.ones(seen.shape), *np.meshgrid(line, line)])[: 3 if without_tilt else 1]
    return np.asarray(
        seen * (maps - np.tensordot(maps[..., seen] @ np.linalg.pinv(planes[:, seen]), planes, 1))
    )


def rms_seen(pupil: JonesPupil, maps: ComplexArray, without_tilt: bool = False) -> RealArray:
    """Of `flattened` maps, up to `FIGURE_CYCLES`."""
    cycles = np.arange(-2 * FIGURE_CYCLES, 2 * FIGURE_CYCLES + 1) / 2
    waves = fourier_matrix(cycles, pupil.coordinates)
    power = intensity(transform(waves, flattened(pupil, maps, without_tilt), waves))
    inside = np.hypot(cycles, cycles[:, None]) <= FIGURE_CYCLES
    return np.asarray(np.sqrt(power[..., inside].sum(axis=-1) / (4 * pupil.seen.size * pupil.seen.sum())))


def term_figures(pupil: JonesPupil) -> list[dict[str, float]]:
    """Each term's rms and that of its error: without piston, and without tilt too."""
    figures = {}
    for ending, without_tilt in (("", False), ("_without_tilt", True)):
        figures[f"rms{ending}"] = rms_seen(pupil, pupil.terms, without_tilt)
        figures[f"sigma{ending}"] = np.sqrt(
            np.mean(rms_seen(pupil, pupil.term_errors, without_tilt) ** 2, axis=0)
        )
    return [{name: float(values[index]) for name, values in figures.items()} for index in range(len(TERMS))]


def score_jones(pupil: JonesPupil, true_matrices: ComplexArray) -> dict[str, object]:
    """Against the true Jones pupil on the same grid."""
    true = terms_of(true_matrices)
    errors = pupil.terms - true
    whole, rest = (rms_seen(pupil, errors, tilt) / rms_seen(pupil, true, tilt) for tilt in (False, True))
    pulls = in_sigmas(pupil.zernikes(errors)[:, 1:], pupil.zernike_sigmas[:, 1:])
    return {
        "jones_relative_error": float(whole.max()),
        "jones_error_without_tilt": float(rest.max()),
        "jones_error_over_sigma": float(np.sqrt(np.mean(pulls**2))),
        "jones_errors": {
            name: {
                "relative": float(whole[index]),
                "without_tilt": float(rest[index]),
                "over_sigma": float(np.sqrt(np.mean(pulls[:, index] ** 2))),
            }
            for index, name in enumerate(TERMS)
        },
    }
