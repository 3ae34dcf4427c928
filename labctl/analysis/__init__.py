"""Fit and compare cross fields from arrays, with no bench. docs/own-data.md describes these names."""

from labctl.analysis.comparison import Comparison, compare
from labctl.analysis.fitting import regress
from labctl.analysis.measurement_file import read_measurement, write_measurement
from labctl.analysis.stored_fields import read_estimate
from labctl.sensing.regression.estimate import Estimate, Flag
from labctl.sensing.regression.measurement import Measurement

__all__ = [
    "Comparison",
    "Estimate",
    "Flag",
    "Measurement",
    "compare",
    "read_estimate",
    "read_measurement",
    "regress",
    "write_measurement",
]
