"""The regression, for data from outside: the same fit as a run's, behind checks of its inputs."""

from pydantic import Field

from labctl.analysis.regressing.flux_scale import with_flux_scale
from labctl.analysis.regressing.measurement_file import checked_measurement
from labctl.bench.file.section import Section
from labctl.files.checked import validated
from labctl.sensing.regression import cross_field
from labctl.sensing.regression.estimate import Estimate
from labctl.sensing.regression.measurement import Measurement
from labctl.sensing.regression.stops import Pairs


class FitSettings(Section):
    starts: int = Field(default=24, ge=1, le=1000)
    """Starting points in each pixel."""
    fit_dominant: bool = False
    """Fit the dominant field too. For a run, by default as the run had it."""
    fit_angle: bool = False
    """Fit the analyzer's angle error at each stop. Set it for a real stage: at crossed, 1 mrad matters. For
    a run, by default as the run had it."""


def regress(
    measurement: Measurement, *, starts: int = 24, fit_dominant: bool = False, fit_angle: bool = False
) -> Estimate:
    """The cross field in each pixel, by Poisson maximum likelihood from `starts` starting points.

    `fit_dominant` fits the dominant field as well, and `fit_angle` the error of the analyzer's angle.
    """
    given = {"starts": starts, "fit_dominant": fit_dominant, "fit_angle": fit_angle}
    settings = validated(FitSettings, given, "regress")
    measurement = checked_measurement(measurement)
    return with_flux_scale(cross_field.regress(measurement, **settings.model_dump()), Pairs(measurement))
