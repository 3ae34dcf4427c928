"""Turns a surface into a mirror's own command vector, through its mask, flat and gain maps."""

from pathlib import Path

import numpy as np
from pydantic import Field

from labctl.arrays import BooleanArray, RealArray
from labctl.bench.file.section import Section
from labctl.bench.settings import BenchSettings
from labctl.errors import InputError, LimitError


class MirrorMapOptions(Section):
    serial: str = Field(min_length=1)
    """The mirror's serial number, by which the vendor's library finds it."""
    mask: Path | None = None
    """FITS image, non-zero at each actuator, which are counted row by row. By default, the whole grid."""
    flat: Path
    """FITS: the command that makes the mirror flat, as a grid or as one value for each actuator."""
    gain: Path
    """FITS, likewise: metres of surface for each unit of command."""
    timeout_s: float = Field(default=5.0, gt=0.0, le=600.0)
    """The wait for one call into the vendor's library."""


class MirrorMaps:
    """command = flat + surface / gain, in the unit of the maps. Nothing is ever clipped."""

    def __init__(
        self, options: MirrorMapOptions, settings: BenchSettings, lowest: float, highest: float
    ) -> None:
        self._shape = (settings.mirror.actuators_across,) * 2
        self._lowest, self._highest = lowest, highest
        self._mask = self._read_mask(options.mask)
        self._actuators = [(int(row), int(column)) for row, column in np.argwhere(self._mask)]
        self.flat = self._read_map(options.flat)
        self._gain_m = self._read_map(options.gain)
        if (outside := (self.flat < lowest) | (self.flat > highest)).any():
            index = int(outside.argmax())
            raise InputError(
                f"{options.flat}: actuator {self._actuators[index]} is flat at {self.flat[index]:g}, "
                f"outside {lowest:g} to {highest:g}; check the file's unit"
            )
        dead = np.zeros(self._shape, dtype=bool)
        for actuator in settings.mirror.dead_actuators:
            dead[actuator] = True
        self._is_live = ~dead[self._mask]
        self._check_lit_actuators(settings, dead)
        self._check_gains(options.gain, settings.mirror.max_stroke_m)

    def command(self, surface_m: RealArray) -> RealArray:
        surface_m = np.asarray(surface_m)
        if surface_m.shape != self._shape or not np.isfinite(surface_m).all():
            raise LimitError(f"mirror command refused: send finite heights of shape {self._shape}")
        command = self.flat.copy()
        command[self._is_live] += surface_m[self._mask][self._is_live] / self._gain_m[self._is_live]
        if (outside := (command < self._lowest) | (command > self._highest)).any():
            index = int(outside.argmax())
            raise LimitError(
                f"mirror command refused: actuator {self._actuators[index]} would need {command[index]:g}, "
                f"outside {self._lowest:g} to {self._highest:g}; ask for less stroke"
            )
        return command

    def _check_lit_actuators(self, settings: BenchSettings, dead: BooleanArray) -> None:
        """The model counts on every actuator in the beam, so one that is missing must be declared."""
        mirror, aperture = settings.mirror, settings.optics.aperture
        y_m, x_m = (np.indices(self._shape) - (mirror.actuators_across - 1) / 2.0) * mirror.pitch_m
        distance_m = np.hypot(x_m, y_m) if aperture.shape == "circle" else np.maximum(abs(x_m), abs(y_m))
        missing = np.argwhere(~self._mask & ~dead & (distance_m < aperture.width_m / 2.0))
        if len(missing):
            raise InputError(
                f"the mask leaves out {len(missing)} actuators inside the aperture, first "
                f"{missing[0].tolist()}; correct optics.aperture, or list them in mirror.dead_actuators"
            )

    def _check_gains(self, path: Path, max_stroke_m: float) -> None:
        """Whatever the guard accepts must be within reach, or a run would fail half way."""
        gain_m = np.abs(self._gain_m)
        if (idle := self._is_live & (gain_m == 0.0)).any():
            raise InputError(
                f"{path}: actuator {self._actuators[idle.argmax()]} has no gain; "
                "list it in mirror.dead_actuators"
            )
        headroom = np.minimum(self.flat - self._lowest, self._highest - self.flat)
        reach_m = np.where(self._is_live, gain_m * headroom, np.inf)
        if reach_m.min() < max_stroke_m:
            raise InputError(
                f"actuator {self._actuators[reach_m.argmin()]} can go only {reach_m.min():.3g} m from flat; "
                f"lower mirror.max_stroke_m from {max_stroke_m:.3g}, or check the unit of {path}"
            )
        # No mirror has a millimetre of stroke: such a map is in nanometres or microns.
        if gain_m.max() * (self._highest - self._lowest) > 1e-3:
            raise InputError(f"{path}: a gain of {gain_m.max():.3g} is too large; give metres of surface")

    def _read_mask(self, path: Path | None) -> BooleanArray:
        mask = np.ones(self._shape) if path is None else _read_fits(path, ())
        if mask.shape != self._shape or not np.isfinite(mask).all() or not mask.any():
            raise InputError(
                f"{path}: the mask has shape {mask.shape}; give a finite, non-empty one of {self._shape}, "
                "or correct mirror.actuators_across"
            )
        return np.not_equal(mask, 0, dtype=bool)

    def _read_map(self, path: Path) -> RealArray:
        values = _read_fits(path, ("COMMAND", "DM_MAP"))
        if values.shape == self._shape:
            values = values[self._mask]
        if values.shape != (len(self._actuators),):
            raise InputError(
                f"{path} has shape {values.shape}; "
                f"give a grid of {self._shape} or {len(self._actuators)} values"
            )
        if not np.isfinite(values).all():
            raise InputError(
                f"{path}: actuator {self._actuators[np.isfinite(values).argmin()]} is not a number"
            )
        return values


def _read_fits(path: Path, preferred: tuple[str, ...]) -> RealArray:
    """The first of the preferred extensions, or else the first image."""
    from astropy.io import fits

    try:
        with fits.open(path, memmap=False) as file:
            images = [file[name] for name in preferred if name in file] + list(file)
            data = next((image.data for image in images if image.is_image and image.data is not None), None)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot read {path} as FITS ({error}); check the path") from error
    if data is None:
        raise InputError(f"{path} holds no image; give a FITS file with one")
    return np.array(data, dtype=np.float64)
