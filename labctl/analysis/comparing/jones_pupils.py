"""A measured Jones pupil against a ray tracer's, Zernike mode by Zernike mode."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from labctl.analysis.comparing.fields import MODEL_ERROR_ALLOWANCE, Verdict, doubted
from labctl.arrays import ComplexArray, RealArray
from labctl.bench.loading import load_bench
from labctl.errors import InputError
from labctl.instrument.nominal import jones_pupil_from_file, jones_pupils
from labctl.optics import jones
from labctl.optics.propagation import centred_grid
from labctl.optics.zernike import zernike_fit
from labctl.records.atomic import write_json
from labctl.records.folder import RunFolder
from labctl.records.jones import read_zernikes
from labctl.records.pack import unpacked
from labctl.sensing.checks import DOUBT
from labctl.sensing.retrieval.jones_pupil import TERMS, in_sigmas, terms_of

FORMAT_VERSION = 1
#: One mode that is this many σ off is a disagreement, however well the others agree.
_LONE_SIGMAS = 6.0


@dataclass(frozen=True)
class JonesComparison:
    verdict: Verdict
    explanation: str
    #: Terms × modes, from Noll's Z2 on. The σ of the imaginary part is the imaginary part of `sigmas`.
    measured: ComplexArray
    reference: ComplexArray
    sigmas: ComplexArray

    def rows(self) -> list[tuple[str, str]]:
        """For the terminal."""
        pulls = in_sigmas(self.measured - self.reference, self.sigmas)
        rows = [("mode", f"{'measured':^23}{'reference':^23}  difference (σ)")]
        for term, mode in np.ndindex(self.measured.shape):
            values = (each[term, mode] for each in (self.measured, self.reference))
            text = "".join(f"{each.real:+.2e} {each.imag:+.2e}j   " for each in values)
            rows.append(
                (_name(term, mode), f"{text}{pulls[0, term, mode]:+6.1f} {pulls[1, term, mode]:+6.1f}")
            )
        return rows

    def write(self, folder: Path) -> Path:
        modes = {
            _name(term, mode): {
                name: [values[term, mode].real, values[term, mode].imag]
                for name, values in (
                    ("measured", self.measured),
                    ("reference", self.reference),
                    ("sigma", self.sigmas),
                )
            }
            for term, mode in np.ndindex(self.measured.shape)
        }
        path = folder / "comparison.json"
        content = {"verdict": self.verdict, "explanation": self.explanation, "modes": modes}
        write_json(path, {"format_version": FORMAT_VERSION, **content})
        return path


def _name(term: int, mode: int) -> str:
    return f"{TERMS[term]} Z{mode + 2}"


def is_jones_pupil(path: Path) -> bool:
    return path.name.startswith("jones") and path.suffix == ".fits"


def compare_jones(
    path: Path, reference_path: Path | None, bench: str | None, tolerance: float
) -> JonesComparison:
    """`tolerance` is the share of each term's rms coefficient by which the reference's modes may be off."""
    if not 0 <= tolerance < 1:
        raise InputError(f"tolerance: {tolerance} is out of range. It is a share of each term, such as 0.1.")
    stored = read_zernikes(unpacked(path))
    line = centred_grid(len(stored.seen), 1 / len(stored.seen))
    if reference_path is not None and bench is None:
        traced = jones_pupil_from_file(reference_path, line)
    elif bench is not None and reference_path is None:
        settings = load_bench(bench)
        settings = settings.in_band(settings.band._replace(centre_m=stored.wavelength_m))
        traced = jones.multiply(*reversed(jones_pupils(settings.optics, line)))
    else:
        raise InputError("give one thing to compare the Jones pupil with: a ray tracer's file, or --bench.")
    weights = zernike_fit(stored.coefficients.shape[1], line, stored.seen)
    reference = np.tensordot(terms_of(traced), weights, ((1, 2), (1, 2)))[:, 1:]
    measured, sigmas = stored.coefficients[:, 1:], stored.sigmas[:, 1:]
    allowed = tolerance * np.sqrt(np.mean(np.abs(measured) ** 2, axis=1, keepdims=True) / 2)
    sigmas = np.hypot(sigmas.real, allowed) + 1j * np.hypot(sigmas.imag, allowed)
    verdict, explanation = _judged(measured, reference, sigmas)
    if doubts := [text for text in RunFolder(path.parent).summary().get("warnings", ()) if DOUBT in text]:
        verdict, explanation = doubted("Jones pupil", doubts)
    return JonesComparison(verdict, explanation, measured, reference, sigmas)


def _are_small(pulls: RealArray) -> bool:
    return bool(np.sqrt(np.mean(pulls**2)) < MODEL_ERROR_ALLOWANCE and np.abs(pulls).max() < _LONE_SIGMAS)


def _judged(measured: ComplexArray, reference: ComplexArray, sigmas: ComplexArray) -> tuple[Verdict, str]:
    pulls = in_sigmas(measured - reference, sigmas)
    _, term, mode = map(int, np.unravel_index(np.abs(pulls).argmax(), pulls.shape))
    figures = (
        f"The modes differ by {np.sqrt(np.mean(pulls**2)):.2g} σ rms, and most in {_name(term, mode)}, by "
        f"{np.abs(pulls).max():.2g} σ. Pistons are not measured, and were left out."
    )
    if not _are_small(pulls):
        is_conjugate = _are_small(in_sigmas(measured - reference.conj(), sigmas))
        hint = " Its complex conjugate agrees: check the ray tracer's sign of phase." * is_conjugate
        return "disagrees", f"The reference disagrees with the measured Jones pupil. {figures}{hint}"
    if _are_small(in_sigmas(measured, sigmas)):
        return "inconclusive", f"The measured terms could as well be zero, so this tests nothing. {figures}"
    return "agrees", f"The reference agrees with the measured Jones pupil. {figures}"
