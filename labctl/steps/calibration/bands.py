"""Carrying a calibration from the bench's own band to others, and checking it in each."""

from collections.abc import Sequence
from dataclasses import replace

from labctl.engine import Lab, step
from labctl.engine.scripting.band_lab import BandLab
from labctl.instrument.calibrated import Calibration, Instrument, Response
from labctl.instrument.nominal import propagated_model
from labctl.sensing.retrieval.alignment import with_matched_flux
from labctl.sensing.retrieval.optics_fit import field_error, fit_star
from labctl.steps.calibration.optics import calibrate_optics
from labctl.steps.calibration.patterns import MODEL_FLOOR, expose_pattern, image_stack, sampled_lines
from labctl.steps.calibration.sequence import KindName, calibrate, calibrate_scalar, with_maps
from labctl.steps.parameters import check_wavelengths
from labctl.steps.turning import arrange_polarizers

_PATTERNS, _PATTERN_RAD = 3, 0.6


def calibrate_bands(
    lab: Lab,
    wavelengths_m: Sequence[float] | None,
    up_to: KindName = "analyzer",
    check_polarizers: bool = True,
) -> Calibration:
    """`calibrate`, carried to each of these bands, if any. The other steps then work in them all."""
    if not wavelengths_m:
        return calibrate(lab, up_to, (), check_polarizers)
    check_wavelengths(lab.settings, wavelengths_m)
    if lab.settings.filter:
        _check_filter(lab, wavelengths_m)
    (calibration, maps), own = calibrate_scalar(lab, up_to, (), check_polarizers), lab.settings.band
    main_m = min(wavelengths_m, key=lambda centre_m: abs(centre_m - own.centre_m))
    centres_m = [main_m, *sorted(centre_m for centre_m in wavelengths_m if centre_m != main_m)]
    bands = [calibration.in_band(own._replace(centre_m=centre_m)) for centre_m in centres_m]
    has_polarized = calibration.with_polarizers is not calibration.without_polarizers
    for polarizers_in in (True,) if lab.settings.keeps_polarizers_in else (True, False)[not has_polarized :]:
        for index, band in enumerate(bands):
            instrument = band.instrument(polarizers_in)
            if instrument.response.optics is None or instrument.settings.band == own:
                continue
            arrange_polarizers(lab, calibration.crossed_deg, polarizers_in, polarizers_in)
            in_band = BandLab(lab, instrument.settings.band)
            response = _carried_over(in_band, instrument)
            name = "polarized_optics" if polarizers_in else "optics"
            in_band.summarize(**{f"{name}_reused": response is not None})
            if response is None:
                in_band.detail(
                    "The fit of the optics does not predict this band's images: fitting them here."
                )
                response = calibrate_optics(in_band, instrument)
            in_band.keep(f"calibration_{name.replace('_', '-')}", response)
            bands[index] = band.using(replace(instrument, response=response), polarizers_in)
    return with_maps(lab, replace(bands[0], bands=tuple(bands)), maps)


def lab_for(lab: Lab, calibration: Calibration, index: int) -> Lab:
    """The lab in one of `calibration.each_band`."""
    if not calibration.bands:
        return lab
    return BandLab(lab, calibration.bands[index].with_polarizers.settings.band, is_main=index == 0)


@step
def _check_filter(lab: Lab, wavelengths_m: Sequence[float]) -> None:
    """Some filters tell their range only once they are connected."""
    allowed = lab.filter.tuning_range()
    for centre_m in wavelengths_m:
        allowed.require(lab.settings.band._replace(centre_m=centre_m))


@step
def _carried_over(lab: Lab, instrument: Instrument) -> Response | None:
    """Its response with this band's own flux scale and star, if that then predicts fresh images."""
    optics, nominal = instrument.response.optics, propagated_model(instrument.settings)
    assert optics is not None
    exposures = [
        expose_pattern(lab, instrument, 400 + number, _PATTERN_RAD, "pattern check")
        for number in range(_PATTERNS)
    ]
    stack = image_stack(instrument, exposures, *sampled_lines(instrument, nominal, optics))
    optics = fit_star(nominal, with_matched_flux(nominal, optics, stack), stack)
    error = field_error(nominal, optics, stack)
    if not error < 1.5 * optics.field_error + MODEL_FLOOR:
        return None
    return Response(optics.peak_counts_per_joule, replace(optics, field_error=max(error, optics.field_error)))
