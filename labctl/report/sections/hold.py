"""A held hole's contrast, and the star's drift, against time."""

import numpy as np

from labctl.report.contents import Contents
from labctl.report.drawing import markup
from labctl.report.drawing.sheet import BLUE, GREEN, GREY, ORANGE, PINK, RED, Box, Sheet, log_tick_label

#: The product that a hold keeps at each look.
LOOKS = "hold_look"


def hold_section(run: Contents) -> str:
    if not run.product(LOOKS, "time_s", "contrast", "star_lambda_over_d", "probes"):
        return ""
    looks, limit = run.folder.load_all(LOOKS), run.number("hold_limit")
    hours, contrast, probes = (
        np.array([look[name] for look in looks]) for name in ("time_s", "contrast", "probes")
    )
    hours = hours / 3600
    is_steered = looks[0]["star_lambda_over_d"] is not None
    sheet = Sheet(500 if is_steered else 300)
    highest = max(contrast.max(), limit or 0.0)
    power = 10.0 ** np.floor(np.log10(highest))
    axes = sheet.graph(Box(110, 12, 680, 240), "", "hours held", f"mean contrast ({log_tick_label(power)})")
    axes.plot(hours, contrast / power, color=BLUE, label="at each look")
    axes.plot(
        hours[probes > 0], contrast[probes > 0] / power, "o", color=ORANGE, markersize=4, label="probed"
    )
    if limit:
        axes.axhline(limit / power, color=RED, linestyle="--", linewidth=1.1, label="limit")
    axes.set_ylim(0, 1.1 * highest / power)
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    caption = "The hole as each look found it, before any correction. "
    caption += f"{markup.counted(len(looks), 'look')}, and {markup.counted(int(probes.sum()), 'probe')}. "
    if is_steered:
        axes = sheet.graph(Box(110, 306, 680, 146), "", "hours held", "star's drift (λ/D)")
        y, x = np.transpose([look["star_lambda_over_d"] for look in looks])
        axes.axhline(0, color=GREY, linewidth=0.7)
        axes.plot(hours, x, color=GREEN, label="x")
        axes.plot(hours, y, color=PINK, label="y")
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
        caption += "The star's drift is what the mirror's tilt cancels."
    return markup.figure(sheet.address(), "The held hole", caption)
