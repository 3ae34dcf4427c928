"""A bench file's optics in the model's units: beam widths in a pupil, and λ/D in the mask's plane."""

import numpy as np

from labctl.bench.file.mask_files import read_focal_mask, read_pupil_mask
from labctl.bench.file.optics_sections import ElementSettings, OpeningSettings, OpticsSettings, PupilSettings
from labctl.optics.coronagraph import Design
from labctl.optics.focal_plane import FocalPlane
from labctl.optics.masks import FocalMask
from labctl.optics.masks.image import ImageMask
from labctl.optics.masks.phase import FourQuadrant, Vortex
from labctl.optics.masks.spot import Spot
from labctl.optics.openings import ImageOpening, Opening, PupilMask
from labctl.optics.train import Beam, Element


def train_of(optics: OpticsSettings) -> tuple[list[Element], list[Element], list[Element]]:
    """From the deformable mirror to the focal mask, on to the Lyot stop, and on to the camera."""
    if optics.train is None:
        assert optics.parabolas
        # These are the folds for which the three cross terms add.
        first, second, third = (
            [Element("parabola", each.focal_length_m, sign * each.off_axis_angle_deg)]
            for each, sign in zip(optics.parabolas, (1, -1, -1), strict=True)
        )
        return first, second, third

    def elements(listed: tuple[ElementSettings, ...]) -> list[Element]:
        return [
            Element(each.kind, each.focal_length_m, each.off_axis_angle_deg, each.fold) for each in listed
        ]

    return elements(optics.train.to_mask), elements(optics.train.to_stop), elements(optics.train.to_camera)


def design_of(optics: OpticsSettings) -> Design:
    to_mask, to_stop, _ = train_of(optics)
    beam_m, at_mask = optics.aperture.width_m, Beam().through(to_mask)
    assert at_mask.focal_length_m
    resolution_m = at_mask.focal_length_m * optics.wavelength_m / (beam_m * abs(at_mask.magnification))
    field_stop = _opening(optics.field_stop, resolution_m) if optics.field_stop else None
    return Design(
        aperture=_pupil_mask(optics.aperture, beam_m),
        focal_plane=FocalPlane(_focal_mask(optics, resolution_m), field_stop),
        lyot_stop=_pupil_mask(optics.lyot_stop, beam_m * abs(at_mask.through(to_stop).magnification)),
        apodizer=_pupil_mask(optics.apodizer, beam_m) if optics.apodizer else None,
    )


def _focal_mask(optics: OpticsSettings, resolution_m: float) -> FocalMask:
    mask = optics.focal_mask
    if mask is None:
        assert optics.occulter
        return Spot(_opening(optics.occulter, resolution_m))
    if mask.kind == "file":
        assert mask.path and mask.sample_m
        return ImageMask(read_focal_mask(mask.path), mask.sample_m / resolution_m)
    return Vortex(mask.charge) if mask.charge else FourQuadrant()


def _opening(opening: OpeningSettings, unit_m: float) -> Opening:
    return Opening(opening.shape, opening.width_m / unit_m, opening.edge_m / unit_m)


def _pupil_mask(mask: PupilSettings, unit_m: float) -> PupilMask:
    if mask.shape == "file":
        assert mask.path
        values = read_pupil_mask(mask.path)
        return ImageOpening(values, (mask.sample_m or mask.width_m / max(values.shape)) / unit_m)
    return Opening(
        shape=mask.shape,
        width=mask.width_m / unit_m,
        edge=mask.edge_m / unit_m,
        obscuration=mask.obscuration_m / unit_m,
        struts_rad=tuple(np.radians(mask.struts_deg).tolist()),
        strut_width=mask.strut_width_m / unit_m,
    )
