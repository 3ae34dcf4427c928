"""What the regression gives."""

import enum
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray
from labctl.sensing.checks import DOUBT, Check, doubts_of

__all__ = ["CONJUGATE", "CONTRADICTION", "DOUBT", "Estimate", "Flag", "Term", "total_sigmas"]

#: How a finding begins: a warning that the model is off, and that the error bars allow for it.
CONTRADICTION = "The data contradict the model"
#: And a caveat, which leaves the error bars as they are.
CONJUGATE = "The field may be the complex conjugate"
#: How results stored by release 1.0 state a doubt.
_EARLIER_DOUBTS = ("may still be too small", "the error bars cover noise only")


class Flag(enum.IntFlag):
    """Reasons to distrust a pixel."""

    #: A second solution, far from the first, fits nearly as well.
    AMBIGUOUS = 1
    #: Some of its counts were saturated or bad, and were left out.
    SATURATED = 2
    #: The exposures barely constrain one direction of the field.
    ILL_CONDITIONED = 4
    #: Its counts disagree with the best fit.
    POOR_FIT = 8
    #: It has a high dark current, which was measured and allowed for.
    HOT_PIXEL = 16


@dataclass(frozen=True)
class Term:
    """One line of the error budget: its 1σ in M pixels. The terms add in quadrature."""

    #: Its key in the summary's `error_budget`.
    name: str
    #: What it is and how it was found, in a sentence for the report.
    source: str
    sigma_re: RealArray
    sigma_im: RealArray


def total_sigmas(terms: Iterable[Term]) -> RealArray:
    """2 × M."""
    return np.asarray(np.linalg.norm([(each.sigma_re, each.sigma_im) for each in terms], axis=0))


@dataclass(frozen=True)
class Estimate:
    """The cross field in M pixels, in √contrast. NaN where the data give no answer."""

    cross: ComplexArray
    #: Total 1σ: photon noise and model error.
    sigma_re: RealArray
    sigma_im: RealArray
    #: The part of it due to noise alone.
    statistical_sigma_re: RealArray
    statistical_sigma_im: RealArray
    flags: IntegerArray
    #: The dominant field: fitted, or as given.
    dominant: ComplexArray
    #: Deviance for each degree of freedom, with the probes as the model has them; NaN with none to spare.
    reduced_chi_square: float
    degrees_of_freedom: int
    #: The relative rms error of the probe fields that the data imply.
    model_error: float
    #: The fitted error of the analyzer's angle at each of its stops; empty if it was not fitted.
    angle_errors_deg: RealArray
    #: Plain sentences: findings, doubts and advice.
    warnings: tuple[str, ...]
    #: Read them through `budget`.
    terms: tuple[Term, ...] = ()
    #: The tests that were made.
    checks: tuple[Check, ...] = ()
    #: What was taken for granted with no test, each in a sentence.
    assumptions: tuple[str, ...] = ()
    #: `cross` with the polarizers' own field still in it; None if that was not taken out.
    as_seen: ComplexArray | None = None
    #: The polarizers' own field over the bench's, rms; its upper limit if none was seen; None if untested.
    polarizer_share: float | None = None

    @property
    def budget(self) -> tuple[Term, ...]:
        """The terms of σ. An estimate that names none, as those of earlier releases, has two."""
        if self.terms:
            return self.terms
        total = np.array([self.sigma_re, self.sigma_im])
        noise = np.minimum([self.statistical_sigma_re, self.statistical_sigma_im], total)
        rest = np.sqrt(total**2 - np.where(np.isfinite(noise), noise, 0) ** 2)
        return (
            Term("noise", "Photon and read noise.", *noise),
            Term("model", "All other errors together.", *rest),
        )

    def with_term(self, name: str, mean_square: RealArray | float, source: str) -> "Estimate":
        """With σ widened by an error of this mean |δα|², in each pixel or in all.

        It takes the place of a term of the same name.
        """
        sigma = np.where(np.isfinite(self.cross), np.sqrt(np.asarray(mean_square) / 2), np.nan)
        terms = (*(each for each in self.budget if each.name != name), Term(name, source, sigma, sigma))
        sigma_re, sigma_im = total_sigmas(terms)
        return replace(self, terms=terms, sigma_re=sigma_re, sigma_im=sigma_im)

    def with_checks(self, *checks: Check) -> "Estimate":
        """With more tests. Each one that failed also gives a warning."""
        return replace(self, checks=(*self.checks, *checks), warnings=(*doubts_of(checks), *self.warnings))

    def assuming(self, *assumptions: str) -> "Estimate":
        return replace(self, assumptions=(*self.assumptions, *assumptions))

    def rearranged(self, move: Callable[[Any], Any]) -> "Estimate":
        """With `move` applied to every array over the pixels. It may give NaN for a pixel that is missing."""
        names = ("cross", "sigma_re", "sigma_im", "statistical_sigma_re", "statistical_sigma_im", "dominant")
        return replace(
            self,
            **{name: move(getattr(self, name)) for name in names},
            flags=np.nan_to_num(move(self.flags)).astype(int),
            terms=tuple(
                replace(each, sigma_re=move(each.sigma_re), sigma_im=move(each.sigma_im))
                for each in self.terms
            ),
            as_seen=None if self.as_seen is None else move(self.as_seen),
        )

    @property
    def is_trusted(self) -> bool:
        """Whether there is an answer, every test passed, and no warning doubts the error bars."""
        passed = all(each.passed for each in self.checks)
        return bool(np.isfinite(self.cross).any()) and passed and not self.doubts

    @property
    def doubts(self) -> list[str]:
        """The warnings that say why the error bars may not cover."""
        return [text for text in self.warnings if any(words in text for words in (DOUBT, *_EARLIER_DOUBTS))]

    @property
    def may_be_conjugated(self) -> bool:
        return any(text.startswith(CONJUGATE) for text in self.warnings)

    def summary(self) -> dict[str, Any]:
        """The figures that a run's summary gives."""
        known = np.isfinite(self.cross)
        power = float(np.sum(np.abs(self.cross[known]) ** 2))

        def relative(part: Estimate | Term) -> float:
            variance = float(np.sum(part.sigma_re[known] ** 2 + part.sigma_im[known] ** 2))
            return float((variance / power) ** 0.5) if power else float("nan")

        return {
            "cross_contrast": power / known.sum() if known.any() else float("nan"),
            "relative_sigma": relative(self),
            "error_budget": {each.name: relative(each) for each in self.budget},
            "polarizer_share": self.polarizer_share,
            "reduced_chi_square": self.reduced_chi_square,
            "degrees_of_freedom": self.degrees_of_freedom,
            "model_error": self.model_error,
            "model_contradicted": any(text.startswith(CONTRADICTION) for text in self.warnings),
            "result_trusted": self.is_trusted,
            "may_be_conjugated": self.may_be_conjugated,
            "flagged_pixels": int(np.count_nonzero(self.flags)),
        }
