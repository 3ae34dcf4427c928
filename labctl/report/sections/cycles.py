"""The error bar falling, cycle by cycle."""

import numpy as np

from labctl.report.contents import Contents
from labctl.report.drawing import markup
from labctl.report.drawing.sheet import BLUE, GREY, ORANGE, Box, Sheet, decades_around


def cycles_section(run: Contents) -> str:
    bars = run.product("error_bars")
    if not (isinstance(bars, tuple) and bars):
        return ""
    minutes, falling = (np.array([bar[name] for bar in bars]) for name in ("bench_time_s", "falling"))
    total, wanted = run.number("relative_sigma"), run.description["parameters"].get("precision")
    limits = decades_around(100 * np.r_[falling, total or np.nan, wanted or np.nan])
    sheet = Sheet(270)
    axes = sheet.graph(
        Box(110, 12, 680, 214), "", "bench time (minutes)", "relative error bar (%)", log_y=limits
    )
    axes.plot(minutes / 60, 100 * falling, "o-", color=BLUE, markersize=5, label="noise and drift")
    if total:
        axes.plot(minutes[-1] / 60, 100 * total, "s", color=ORANGE, label="with model error")
    if wanted:
        axes.axhline(100 * wanted, color=GREY, linestyle="--", linewidth=1.1, label="precision asked")
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    angles = " and ".join(f"±{angle:g}°" for angle in run.summary.get("offset_angles_deg", ()))
    caption = (
        f"{markup.counted(len(bars), 'cycle')} through {angles} from crossed, with probes of contrast "
        f"{markup.number(run.number('pair_contrast'), 2)}. Bench time counts from the start of the run."
    )
    return markup.figure(sheet.address(), "The error bar after each cycle", caption)
