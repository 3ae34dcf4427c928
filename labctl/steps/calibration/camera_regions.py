"""Testing with light that a region shows the pixels that it claims, and finding the grid on which it does."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labctl.arrays import RealArray
from labctl.bench.devices import Region
from labctl.engine import Lab
from labctl.instrument.calibrated import Instrument
from labctl.instrument.photometry import CameraCalibration, on_grid, within
from labctl.sensing.photon_transfer import shows_other_pixels, would_show_a_shift
from labctl.steps.calibration.patterns import random_pattern
from labctl.steps.exposing import frame_of_energy

#: Corners of the regions that every camera is tested on, in shares of the detector.
_CORNERS = (0.13, 0.29, 0.42, 0.58)
#: The grids that are tried, in pixels.
_STEPS = sorted(odd * 2**power for odd in (1, 3, 5) for power in range(9))
#: A wrong grid misplaces about every second region, so it hardly ever passes this many.
_PATCHES, _PATCH_PIXELS = 24, 15


def with_regions_tested(lab: Lab, instrument: Instrument, energy_j: float) -> CameraCalibration:
    """Compare small regions of a speckle pattern with the same pixels of the whole detector."""
    camera, (rows, columns) = instrument.camera, lab.settings.camera.shape
    regions = [instrument.region] + [
        Region(int(share * rows) | 1, int(share * columns) | 1, rows // 4 | 1, columns // 4 | 1)
        for share in _CORNERS
    ]
    scene = _Scene(lab, instrument, energy_j, regions)
    misplaced = next((region for region in regions if not scene.places([region], (1, 1))), None)
    if misplaced is None:
        return camera
    seen = (
        f"Asked for {misplaced.rows} × {misplaced.columns} pixels from row {misplaced.row}, column "
        f"{misplaced.column}, the camera sent others."
    )
    if grid := _find_grid(scene, regions):
        lab.log(
            f"{seen} Regions are read on a grid of {grid[0]} × {grid[1]} pixels, where it sends them true."
        )
        return replace(camera, region_grid=grid)
    lab.warn(
        f"{seen} No grid was found that cures this, so every frame is read whole and cropped, which is "
        "slower. If its manual gives a grid, set camera.device.window_grid."
    )
    return replace(camera, misplaces_regions=True)


def reads_hole_truly(lab: Lab, instrument: Instrument, energy_j: float) -> bool:
    """The calibration may have been taken for another hole."""
    camera, regions = instrument.camera, [instrument.region]
    return camera.misplaces_regions or _Scene(lab, instrument, energy_j, regions).places(
        regions, camera.region_grid
    )


def _find_grid(scene: "_Scene", regions: list[Region]) -> tuple[int, int] | None:
    """The finest steps at which all regions are true. Each axis is tried with the other read whole."""
    patches = scene.telling_patches()
    if len(patches) < _PATCHES:
        return None
    regions, (rows, columns) = regions + patches, scene.shape
    row_step = next((n for n in _STEPS if 2 * n <= rows and scene.places(regions, (n, columns))), None)
    if row_step is None:
        return None
    # With the rows' step in place, so that the grid is tested just as it will be used.
    steps = ((row_step, n) for n in _STEPS if 2 * n <= columns)
    return next((grid for grid in steps if scene.places(regions, grid)), None)


class _Scene:
    """One speckle pattern, read whole before and after the first regions. No region is read twice."""

    def __init__(self, lab: Lab, instrument: Instrument, energy_j: float, regions: Sequence[Region]) -> None:
        self._lab, self._camera, self._energy_j = lab, instrument.camera, energy_j
        self.shape = lab.settings.camera.shape
        lab.mirror.apply(random_pattern(instrument, 0, 0.6))
        self._before = self._image(instrument.whole_detector)
        self._images = {region: self._image(region) for region in regions}
        self._after = self._image(instrument.whole_detector)

    def places(self, regions: Sequence[Region], grid: tuple[int, int]) -> bool:
        """Whether each shows its own pixels, when it is cropped from a frame read on this grid."""
        for region in regions:
            read = on_grid(region, grid, self.shape)
            if read not in self._images:
                self._images[read] = self._image(read)
            part = self._images[read][within(region, read).slices]
            if shows_other_pixels(part, self._before[region.slices], self._after[region.slices]):
                return False
        return True

    def telling_patches(self) -> list[Region]:
        """Small regions, scattered over wherever there is light enough to show a shift of a pixel."""
        size = min(_PATCH_PIXELS, min(self.shape) // 2)
        lit = np.argwhere(np.fmin(self._before, self._after) > 10 * (1 + self._camera.read_noise_counts))
        centres = np.random.default_rng(0).permutation(lit)[: 20 * _PATCHES]
        corners = np.clip(centres - size // 2, 0, np.subtract(self.shape, size))
        patches = dict.fromkeys(Region(row, column, size, size) for row, column in corners.tolist())
        return [
            patch
            for patch in patches
            if would_show_a_shift(self._before[patch.slices], self._after[patch.slices])
        ][:_PATCHES]

    def _image(self, region: Region) -> RealArray:
        camera, limits = self._camera, self._lab.settings.camera
        frame, _ = frame_of_energy(
            self._lab,
            camera,
            self._energy_j,
            longest_s=limits.max_exposure_s,
            region=region,
            purpose="region check",
        )
        is_bad = (frame.counts >= camera.saturation_counts(limits)) | camera.bad[region.slices]
        return np.where(is_bad, np.nan, frame.counts - camera.bias_counts[region.slices])
