"""Settling the mirror's sign from a defocus whose direction is known.

Images in focus cannot show it: a mirror of the opposite sign, turned by 180° in the conjugate optics, gives
the same ones. Those optics need the opposite defocus to explain a camera that has moved.
"""

from dataclasses import replace

import numpy as np

from labctl.bench.layout.geometry import openings
from labctl.engine import Lab, step
from labctl.errors import InputError, MeasurementError
from labctl.instrument.calibrated import Instrument
from labctl.instrument.nominal import propagated_model
from labctl.sensing.retrieval.fitted_optics import cosine_basis
from labctl.sensing.retrieval.optics_fit import field_error, fit_star
from labctl.steps.calibration.optics import FAILED_FIT
from labctl.steps.calibration.patterns import expose_pattern, from_satellites, image_stack, sampled_lines
from labctl.steps.calibration.sequence import calibrate
from labctl.steps.turning import arrange_polarizers

_PATTERNS = 3
#: The phases at the Lyot stop's edge that are tried. Moving the camera by 2 λ F² gives π/2.
_TRIALS_RAD = np.arange(-16, 17) / 4
#: The best defocus must leave less than this share of the error that its opposite leaves.
_CLEARLY_BETTER = 0.5


def find_mirror_sign(lab: Lab) -> int:
    """Calibrate the optics, have the operator move the camera back, and say what `mirror.sign` must be.

    With a second mirror the calibration shows it, and the camera stays where it is.
    """
    if lab.settings.model is not None:
        raise InputError("the sign is found with labctl's own model. Run this without the bench's `model`.")
    calibration = calibrate(
        lab, up_to="optics", retake=() if lab.settings.calibration.enabled else ["optics"]
    )
    optics = calibration.without_polarizers.response.optics
    if optics and optics.second:
        return lab.settings.mirror.phase_sign * optics.relative_sign
    arrange_polarizers(lab, calibration.crossed_deg, False, False)
    lab.laser.set_emission(False)
    example_mm = 2e3 * lab.settings.optics.wavelength_m * 40**2
    lab.ask(
        "The laser is off. Note where the camera is, and move it along the beam, AWAY from the optic that "
        f"focuses on it, by about 2 λ F² (F is the focal ratio there: {example_mm:.2g} mm at f/40)."
    )
    try:
        sign = _sign_from_defocus(lab, calibration.without_polarizers)
    except MeasurementError:
        lab.warn("Put the camera back in focus.")
        raise
    lab.summarize(mirror_sign=sign)
    lab.laser.set_emission(False)
    lab.ask("The laser is off. Put the camera back in focus.")
    if lab.settings.mirror.sign == sign:
        lab.log(f"The images confirm mirror.sign: {sign}.")
    else:
        was = "conjugated" if sign != lab.settings.mirror.phase_sign else "right"
        lab.warn(f"Set mirror.sign: {sign} in the bench file. Fields measured with it as it is are {was}.")
    return sign


@step
def _sign_from_defocus(lab: Lab, instrument: Instrument) -> int:
    nominal, focused = propagated_model(lab.settings), instrument.response.optics
    assert focused is not None
    focused = replace(focused, star_pixel=from_satellites(lab, instrument, nominal).star_pixel)
    exposures = [expose_pattern(lab, instrument, 400 + each, 0.6, "defocused") for each in range(_PATTERNS)]
    stack = image_stack(instrument, exposures, *sampled_lines(instrument, nominal, focused))
    focused = fit_star(nominal, focused, stack)

    line = nominal.coronagraph.coordinates / (openings(lab.settings.optics)[2].outer_width / 2)
    basis, bowl = cosine_basis(line.size, focused.screens.shape[-1]), np.zeros_like(focused.screens)
    bowl[2] = basis.T @ np.add.outer(line**2, line**2) @ basis
    errors = np.array(
        [
            field_error(nominal, replace(focused, screens=focused.screens + edge_rad * bowl), stack)
            for edge_rad in _TRIALS_RAD
        ]
    )
    best = int(errors.argmin())
    edge_rad, error, opposite = float(_TRIALS_RAD[best]), errors[best], errors[::-1][best]
    lab.log(
        f"A defocus of {edge_rad:+.2f} rad at the Lyot stop's edge explains the images to "
        f"{100 * error:.2g} % in field, and its opposite to {100 * opposite:.2g} %."
    )
    if not error < min(FAILED_FIT, _CLEARLY_BETTER * opposite):
        seen = "almost no defocus" if error < FAILED_FIT else "a change that no defocus up to 5 λ F² explains"
        raise MeasurementError(
            f"the images show {seen}, so the mirror's sign is not settled. Run this again, and move only the "
            "camera, by about 2 λ F²."
        )
    # Beyond the focus, the beam's edge has less phase than its middle.
    return lab.settings.mirror.phase_sign * (1 if edge_rad < 0 else -1)
