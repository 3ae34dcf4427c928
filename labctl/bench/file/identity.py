"""A bench's settings as they are hashed: the same in every release, whatever keys it has added.

Unfinished runs are checked, and the calibrations of labctl 1.0 are found, by hashes of the settings. A key
that was added after the first release therefore counts only when it differs from its default.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel

# The optional keys of the first release, which it hashed even at their defaults. Never add to them.
_ALWAYS_HASHED = {
    "": {"format_version", "model", "simulation"},
    "optics": {"coating", "jones_pupil", "samples_per_actuator"},
    "optics.aperture": {"edge_m"},
    "optics.occulter": {"edge_m"},
    "optics.lyot_stop": {"edge_m"},
    "optics.coating": {"metal_index", "metal_extinction", "layers"},
    "hole": {"x_lambda_over_d", "y_lambda_over_d", "radius_lambda_over_d", "direction_deg"},
    "mirror": {
        *("influence", "gaussian_sigma_pitches", "surface", "orientation"),
        *("dead_actuators", "tied_actuators", "settle_s"),
    },
    "camera": {"star_pixel", "electrons_per_count", "saturation_counts", "min_exposure_s", "max_exposure_s"},
    "polarizer": {"tolerance_deg", "aligned_deg"},
    "analyzer": {"tolerance_deg", "crossed_deg", "sense", "open_beyond_deg"},
    "laser": {"min_power_fraction", "max_power_fraction", "max_open_power_fraction"},
    "monitor": {"min_power_w"},
}


def lasting_dump(settings: BaseModel) -> dict[str, Any]:
    """The settings as JSON, without the later keys that are at their defaults."""
    content: dict[str, Any] = _pruned(settings, settings.model_dump(mode="json"), ())
    return content


def named_files(value: Any) -> Iterator[Path]:
    """Every path in a section, in the order of its keys."""
    if isinstance(value, Path):
        yield value
    elif isinstance(value, BaseModel):
        yield from named_files([getattr(value, name) for name in type(value).model_fields])
    elif isinstance(value, list | tuple):
        for item in value:
            yield from named_files(item)


def _pruned(value: Any, dumped: Any, section: tuple[str, ...]) -> Any:
    if isinstance(value, list | tuple):
        return [_pruned(item, plain, section) for item, plain in zip(value, dumped, strict=True)]
    if not isinstance(value, BaseModel) or not isinstance(dumped, dict):
        return dumped
    kept = dict(dumped)
    always = _ALWAYS_HASHED.get(".".join(section), ())
    for name, field in type(value).model_fields.items():
        item = getattr(value, name)
        is_default = not field.is_required() and item == field.get_default(call_default_factory=True)
        if is_default and name not in always:
            kept.pop(name, None)
        elif name in kept:
            kept[name] = _pruned(item, kept[name], (*section, name))
    return kept
