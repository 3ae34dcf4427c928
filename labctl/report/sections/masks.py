"""The masks as the model has them, in which a flipped or misplaced image shows."""

import numpy as np

from labctl.bench.settings import BenchSettings
from labctl.instrument.nominal import propagated_model
from labctl.optics.masks import Patch
from labctl.optics.propagation import centred_grid
from labctl.report.drawing import markup
from labctl.report.drawing.maps import CYCLIC, Grid, Map, MapSheet, Scale

_TRANSMISSION = Scale(0.0, 1.0, "transmission of the field", "gray")


def masks_figure(settings: BenchSettings) -> str:
    """Nothing for a spot between plain openings, which the bench file describes well enough."""
    optics = settings.optics
    has_detail = any(
        each.path or each.obscuration_m or each.struts_deg for each in (optics.aperture, optics.lyot_stop)
    )
    if not (has_detail or optics.focal_mask or optics.apodizer):
        return ""
    coronagraph = propagated_model(settings).coronagraph
    line, mask, near = coronagraph.coordinates, coronagraph.focal_plane.mask, centred_grid(100, 0.1)
    y, x, values = mask.patch() or Patch(near, near, np.zeros((near.size,) * 2))
    values = values + (mask.pattern(y[:, None], x) if mask.pattern else 1)
    pupil = Grid((line[0], line[0]), line[1] - line[0], ("x (beam widths)", "y (beam widths)"))
    focus = Grid((y[0], x[0]), y[1] - y[0], ("x (λ/D)", "y (λ/D)"))
    sheet = MapSheet(1)
    Map(sheet, (0, 0), "Aperture", coronagraph.aperture, grid=pupil, scale=_TRANSMISSION)
    Map(sheet, (0, 1), "Focal mask", np.abs(values), grid=focus, scale=_TRANSMISSION)
    Map(
        sheet,
        (0, 2),
        "Its phase",
        np.angle(values, deg=True),
        grid=focus,
        scale=Scale(-180, 180, "degrees", CYCLIC),
    )
    Map(sheet, (0, 3), "Lyot stop", coronagraph.lyot_stop.sample(line), grid=pupil, scale=_TRANSMISSION)
    caption = "As the bench file gives them. The aperture includes any apodizer."
    return markup.figure(sheet.address(), "The masks", caption)
