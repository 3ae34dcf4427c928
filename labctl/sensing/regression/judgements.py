"""Every figure of the regression that is a judgement, and not derived.

docs/estimator.md has the same table, with the evidence for each. A test keeps the two alike.
"""

# Shares that go into σ.

#: Of the fitted optics' error on held-out frames: what all probes have in common.
SHARED_ERROR = 0.25
#: The same where the very frames that measure the field also give the probes' amplitudes.
SHARED_ERROR_IN_CYCLES = 0.13
#: Each term of the turning over the one before, for a rough surface.
ROUGH_RATIO = 0.5
#: The cross field's screen varies as the wavelength to this power, give or take the second.
CROSS_INDEX = -0.5
CROSS_INDEX_DOUBT = 0.5
#: The rms of the power of the wavelength by which the source and the camera may tilt a band.
BAND_TILT_INDEX = 3.0
#: Of a band's correction: what is in doubt, since the hole shows only part of the screen.
BAND_DOUBT = 0.08
#: In σ: two halves of the probes are solved more roughly than the whole, and may differ by this much.
HALVES_ALLOWED = 1.25

# Widths of priors.

ANGLE_PRIOR_DEG = 2.0
ELLIPTICITY_PRIOR_RAD = 0.005
#: Relative: of the leakage, of each probe's gain and phase, and of an amplitude that is measured.
WIDE_PRIOR = 0.3

# Limits of the tests.

#: The allowances are of first order. Relative to the field, they hold up to here.
LINEAR_ERROR = 0.1
#: Of a reference wave that comes from the model's cross matrix.
CROSSED_PROBE_ERROR = 0.03
#: In σ, rms over the hole.
DISAGREEMENT = 3.0
#: Fewer cycles than this cannot show that a misfit averages away.
ENOUGH_CYCLES = 3
#: For such data: the reduced χ² that is left, and the share of σ that may be drift.
UNREPEATED_CHI_SQUARE = 3.0
UNREPEATED_DRIFT = 0.7
#: For one visit: the factor by which a misfit may widen σ.
UNREPEATED_WIDENING = 2.0
#: For probes at crossed whose amplitudes nothing measured.
UNMEASURED_CHI_SQUARE = 1.5
