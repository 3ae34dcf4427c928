"""Refining the fitted optics against the frames that digging took anyway."""

from dataclasses import replace

import numpy as np

from labctl.engine import Lab, step
from labctl.engine.scripting.band_lab import BandLab
from labctl.instrument.calibrated import Calibration, Instrument, Response
from labctl.instrument.nominal import propagated_model
from labctl.sensing.fields import intensity
from labctl.sensing.retrieval.image_model import EXACT
from labctl.sensing.retrieval.optics_fit import Round, close_prior, fit_round, misfit
from labctl.steps.calibration.kinds import OPTICS, POLARIZED_OPTICS
from labctl.steps.calibration.patterns import image_stack
from labctl.steps.calibration.stored import keep_calibration
from labctl.steps.hole.efc_loop import Hole

#: Every this many exposures, one is kept out of the fit to judge it.
_HOLD_OUT_EVERY = 4
_ITERATIONS = 40


def refine_model(lab: Lab, calibration: Calibration, hole: Hole, again: bool = False) -> Calibration:
    """The calibration with better optics, if they predict held-out frames better. Otherwise, as it was."""
    if calibration.bands:
        bands = tuple(
            refine_model(BandLab(lab, band.with_polarizers.settings.band), band, its_hole, again)
            for band, its_hole in zip(calibration.bands, hole.bands, strict=True)
        )
        return replace(bands[0], bands=bands)
    instrument = calibration.instrument(hole.polarizers_in)
    optics = instrument.response.optics
    if optics is None or (optics.is_refined and not again) or len(hole.exposures) < _HOLD_OUT_EVERY:
        return calibration
    response = refine_optics(lab, instrument, hole)
    if response is None:
        return calibration
    # What is stored is for the bench's own band.
    if not isinstance(lab, BandLab):
        kind = POLARIZED_OPTICS if hole.polarizers_in else OPTICS
        keep_calibration(lab, kind, replace(response, polarization=None), is_refinement=True)
    return calibration.using(replace(instrument, response=response), hole.polarizers_in)


@step
def refine_optics(lab: Lab, instrument: Instrument, hole: Hole) -> Response | None:
    lab.progress("Refining the model", 0, 1)
    optics, region = instrument.response.optics, instrument.region
    assert optics is not None
    nominal = propagated_model(lab.settings)
    # What the probes did not stir is light that the model does not have.
    last = next(each for each in reversed(hole.exposures) if np.array_equal(each.surface_m, hole.surface_m))
    other = float(np.mean(instrument.contrast(last)[0] - intensity(hole.field)))
    other -= float(instrument.band_excess(hole.surface_m).mean())
    rows, columns = (np.arange(part.start, part.stop) for part in region.slices)
    stack = image_stack(
        instrument, hole.exposures, rows, columns, max(other, 0.0), floor_contrast=hole.contrast / 10
    )
    in_hole = np.zeros((region.rows, region.columns))
    in_hole[*(hole.pixels - region[:2]).T] = 1
    stack = replace(stack, weights=stack.weights * in_hole)

    numbers = np.arange(len(hole.exposures))
    is_held_out = numbers % _HOLD_OUT_EVERY == 2
    fitted, held_out = stack.select(numbers[~is_held_out]), stack.select(numbers[is_held_out])
    refined = fit_round(
        nominal, optics, fitted, close_prior(nominal, optics), Round(None, _ITERATIONS, EXACT)
    )
    before, after = misfit(nominal, optics, held_out), misfit(nominal, refined, held_out)
    lab.summarize(
        refinement={"held_out_misfit_before": before, "held_out_misfit_after": after, "kept": after < before}
    )
    lab.detail(f"Refining takes the misfit of held-out frames from {before:.3g} to {after:.3g}.")
    lab.progress("Refining the model", 1, 1)
    return replace(instrument.response, optics=replace(refined, is_refined=True)) if after < before else None
