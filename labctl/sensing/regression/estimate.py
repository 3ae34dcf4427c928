"""What the regression gives."""

import enum
from dataclasses import dataclass

import numpy as np

from labctl.arrays import ComplexArray, IntegerArray, RealArray

#: How two kinds of warning begin. A finding says that the model is off, and the error bars allow for it.
#: A doubt says that they may not.
CONTRADICTION = "The data contradict the model"
DOUBT = "The error bars may not cover"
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

    @property
    def doubts(self) -> list[str]:
        """The warnings that say why the error bars may not cover."""
        return [text for text in self.warnings if any(words in text for words in (DOUBT, *_EARLIER_DOUBTS))]

    @property
    def may_be_conjugated(self) -> bool:
        return any(text.startswith(CONJUGATE) for text in self.warnings)

    def summary(self) -> dict[str, float | int | bool]:
        """The figures that a run's summary gives."""
        known = np.isfinite(self.cross)
        power = float(np.sum(np.abs(self.cross[known]) ** 2))
        variance = float(np.sum(self.sigma_re[known] ** 2 + self.sigma_im[known] ** 2))
        return {
            "cross_contrast": power / known.sum() if known.any() else float("nan"),
            "relative_sigma": (variance / power) ** 0.5 if power else float("nan"),
            "reduced_chi_square": self.reduced_chi_square,
            "degrees_of_freedom": self.degrees_of_freedom,
            "model_error": self.model_error,
            "model_contradicted": any(text.startswith(CONTRADICTION) for text in self.warnings),
            "result_trusted": bool(known.any()) and not self.doubts,
            "may_be_conjugated": self.may_be_conjugated,
            "flagged_pixels": int(np.count_nonzero(self.flags)),
        }
