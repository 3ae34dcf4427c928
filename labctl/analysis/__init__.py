"""Fit and compare cross fields from arrays, with no bench. These names are public."""

from labctl.analysis.comparing.fields import Comparison, compare
from labctl.analysis.comparing.stored_fields import read_estimate
from labctl.analysis.images import FieldImages, read_fields
from labctl.analysis.regressing.fitting import regress
from labctl.analysis.regressing.measurement_file import read_measurement, write_measurement
from labctl.sensing.regression.estimate import Estimate, Flag
from labctl.sensing.regression.measurement import Measurement

__all__ = [
    "Comparison",
    "Estimate",
    "FieldImages",
    "Flag",
    "Measurement",
    "compare",
    "read_estimate",
    "read_fields",
    "read_measurement",
    "regress",
    "write_measurement",
]
