"""Every figure of the regression that is a judgement, and not derived.

All their evidence is from simulation: none has met a real bench.
"""

# Shares that go into σ.

#: The share of the fitted optics' error on held-out frames that all probes have in common. Evidence: error /
#: σ stays near 1 under each imperfection.
SHARED_ERROR = 0.25
#: The same for cycles, whose frames also give the probes' amplitudes. Evidence: likewise, and on the random
#: benches.
SHARED_ERROR_IN_CYCLES = 0.13
#: Each term of the turning over the one before. Evidence: checked only against the simulator's rough
#: surfaces.
ROUGH_RATIO = 0.5
#: The power of λ by which the cross field's screen varies. Evidence: midway between a retardance, −1, and a
#: geometric turn, 0.
CROSS_INDEX = -0.5
#: Its error. Evidence: reaches both.
CROSS_INDEX_DOUBT = 0.5
#: The power of λ by which the detected spectrum may slope. Evidence: none. A silicon camera near 1 µm is
#: steeper.
BAND_TILT_INDEX = 3.0
#: The share of a band's correction that is in doubt, since the hole shows only part of the screen. Evidence:
#: error / σ stays near 1 in bands.
BAND_DOUBT = 0.08
#: In σ: a difference of the halves that needs no term. Evidence: sound benches give 0.5 to 1.7, since a half
#: is solved only linearly.
HALVES_ALLOWED = 1.25

# Widths of priors.

#: The prior of the analyzer's angle. Evidence: far wider than the counts leave it.
ANGLE_PRIOR_DEG = 2.0
#: The prior of the pair's ellipticity. Evidence: larger than the root of the leakage of a good polarizer.
ELLIPTICITY_PRIOR_RAD = 0.005
#: The relative prior of the leakage, of probes' gains and phases, and of measured amplitudes. Evidence: three
#: times `LINEAR_ERROR`.
WIDE_PRIOR = 0.3

# Limits of the tests.

#: The largest allowance, relative to the field. Evidence: the allowances are of first order, so what they
#: omit is a tenth of them.
LINEAR_ERROR = 0.1
#: The largest error of a reference wave that comes from the model's cross matrix. Evidence: at 5 %, error / σ
#: has been seen at 2.2.
CROSSED_PROBE_ERROR = 0.03
#: The largest disagreement, in σ, rms over the hole. Evidence: nearly twice the most that sound benches give.
DISAGREEMENT = 3.0
#: The fewest cycles that show whether scatter averages away. Evidence: two cannot tell scatter from a trend.
ENOUGH_CYCLES = 3
#: The largest reduced χ² with fewer. Evidence: caution: it scales σ by under 2.
UNREPEATED_CHI_SQUARE = 3.0
#: The largest share of σ from drift with fewer. Evidence: caution: it is half of the variance.
UNREPEATED_DRIFT = 0.7
#: The most that a misfit may widen σ in one visit. Evidence: caution.
UNREPEATED_WIDENING = 2.0
#: The largest reduced χ² when nothing measured the probes. Evidence: caution: a few probes let α absorb most
#: of a fault.
UNMEASURED_CHI_SQUARE = 1.5
