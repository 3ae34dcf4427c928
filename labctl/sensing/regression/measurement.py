"""What the regression takes."""

from dataclasses import dataclass

from labctl.arrays import BooleanArray, ComplexArray, IntegerArray, RealArray


@dataclass(frozen=True)
class Measurement:
    """P exposures of M pixels. Fields are in √contrast and counts in photoelectrons.

    With θ the analyzer's angle from crossed, α the unknown cross field, and fx, px, py the dominant field
    and the two probe fields, the mean of `counts` is

        photons · (|cos θ (α + py) + sin θ (fx + px)|² + leakage · |fx + px|²) + background
    """

    #: P × M, background included.
    counts: RealArray
    #: P: photoelectrons in one pixel at contrast 1.
    photons: RealArray
    #: M: fx.
    dominant: ComplexArray
    #: P × M: px, the dominant field with the probe less that without it.
    probe_dominant: ComplexArray
    #: P × M: py.
    probe_cross: ComplexArray
    #: The two polarizers' intensity leakage, summed.
    leakage: float
    #: P, or one for all: θ, positive from y towards x.
    analyzer_angle_deg: RealArray | float = 0.0
    #: Mean counts that are not starlight; broadcasts to P × M.
    background: RealArray | float = 0.0
    #: Electrons rms; broadcasts to P × M.
    read_noise: RealArray | float = 0.0
    #: M × 2 (row, column). Without them, the result's extensions are vectors.
    pixels: IntegerArray | None = None
    #: P × M: true where a count is saturated or from a bad pixel. These stay out of the fit.
    saturated: BooleanArray | None = None
    #: P: exposures with one number share a probe, up to its sign; -1 is no probe. By default, inferred.
    probe_index: IntegerArray | None = None
    #: P: exposures with one number were taken without moving the analyzer. By default, one for each angle.
    analyzer_stop: IntegerArray | None = None
    #: P, or one for all: the relative rms error of `photons`, from the monitor's noise.
    photons_error: RealArray | float = 0.0
    #: Relative rms error of the field that all probes share, so that comparing them cannot show it.
    shared_error: float = 0.0
    #: How much stronger than modelled the probes' fields were found to be, apart from these exposures:
    #: 0.05 for 5 %. It is added to σ, unless the fit finds the same error itself.
    scale_error: float = 0.0
    #: The rms change of fx for each degree of θ, if known apart from these exposures.
    #: Exposures at only two angles cannot show it.
    turning_per_deg: float = 0.0
    #: M, or one for all: a mean square error of α that these counts cannot show, such as a band's.
    cross_variance: RealArray | float = 0.0
