"""The probes: their commands, their fields, and the dominant light that they stir."""

from typing import Any

import numpy as np

from labctl.bench.layout.mirrors import given_surfaces
from labctl.report.contents import Contents
from labctl.report.drawing import markup
from labctl.report.drawing.maps import ACTUATORS, CYCLIC, HoleMaps, Map, MapSheet, Scale
from labctl.report.drawing.sheet import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PINK,
    RED,
    SKY,
    Box,
    Sheet,
    decades_around,
)
from labctl.report.sections.images import UNIT

_FIELDS = ("surfaces_m", "dominant", "cross", "amplitudes", "dominant_contrasts")
_COLOURS = (BLUE, ORANGE, GREEN, RED, PINK, SKY, INK, GREY)
_MAX_PORTRAITS = 8


def probes_section(run: Contents) -> str:
    parts = []
    for name, method in (("probes", run.summary.get("method")), ("probes_crossed", "crossed")):
        probes = run.product(name, *_FIELDS)
        if probes and len(probes["surfaces_m"]):
            of_method = f" of the {method} method" if method else ""
            parts += [_portraits(run, probes, of_method), _amplitudes(probes, of_method)]
    return "".join(parts)


def _portraits(run: Contents, probes: dict[str, Any], of_method: str) -> str:
    total = len(probes["surfaces_m"])
    count = min(total, _MAX_PORTRAITS)
    surfaces_nm = 1e9 * probes["surfaces_m"][:count]
    if run.settings:
        # Only the first mirror probes.
        surfaces_nm = given_surfaces(surfaces_nm, run.settings)[0]
    dominant, cross = np.abs(probes["dominant"][:count]) ** 2, probes["cross"][:count]
    heights = Scale.signed(surfaces_nm, "surface (nm)")
    dominant_scale, cross_scale = (
        Scale.logarithmic(dominant, UNIT),
        Scale.logarithmic(np.abs(cross) ** 2, UNIT),
    )
    phases = Scale(-180, 180, "phase (°)", CYCLIC)
    # The phase that matters is that of the reference wave, which for `offset` is the dominant probe.
    side = "dominant" if "offset" in of_method else "cross"
    sheet = MapSheet(count, is_shared=True)
    for row in range(count):
        Map(sheet, (row, 0), f"Probe {row + 1}: command", surfaces_nm[row], grid=ACTUATORS, scale=heights)
        if run.pixels is not None:
            maps = HoleMaps(sheet, run.pixels, run.geometry)
            maps.draw((row, 1), "dominant intensity", dominant[row], dominant_scale)
            maps.draw((row, 2), "cross intensity", np.abs(cross[row]) ** 2, cross_scale)
            maps.draw((row, 3), f"{side} phase", np.angle(probes[side][row], deg=True), phases)
    caption = (
        "One probe a row: what it adds to the mirror's surface, and the fields that it adds in the hole, as "
        "the regression took them."
    )
    if count < total:
        caption += f" These are the first {count} of {total}."
    return markup.figure(sheet.address(), f"The probes{of_method}", caption)


def _amplitudes(probes: dict[str, Any], of_method: str) -> str:
    amplitudes, contrasts = probes["amplitudes"], probes["dominant_contrasts"]
    probed = amplitudes > 0
    sheet = Sheet(330)
    axes = sheet.graph(
        Box(110, 12, 680, 274),
        "",
        "probe amplitude (1 = as used)",
        "mean dominant intensity (contrast)",
        log_x=(amplitudes[probed].min() / 1.2, amplitudes.max() * 1.2),
        log_y=decades_around(contrasts),
    )
    for index, row in enumerate(contrasts):
        label = f"probe {index + 1}" if index < _MAX_PORTRAITS else None
        colour = _COLOURS[index % len(_COLOURS)]
        axes.plot(amplitudes[probed], row[probed], "o-", markersize=4, color=colour, label=label)
    if not probed.all():
        axes.axhline(contrasts[0, ~probed][0], color=GREY, linestyle="--", linewidth=1.1, label="no probe")
    axes.axvline(1, color=GREY, linewidth=0.8)
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    caption = (
        "The hole's mean dominant intensity as each probe's command is scaled. It is the model's prediction, "
        "added to the field that was measured in the hole."
    )
    return markup.figure(sheet.address(), f"Dominant intensity against amplitude, probes{of_method}", caption)
