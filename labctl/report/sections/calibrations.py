"""The calibrations that a run used, and the optics that they fitted."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from labctl.instrument.nominal import propagated_model
from labctl.report.contents import Contents
from labctl.report.drawing import markup
from labctl.report.drawing.maps import ACTUATORS, Grid, Map, MapSheet, Scale
from labctl.report.sections.images import draw_detector_map
from labctl.report.sections.masks import masks_figure
from labctl.sensing.retrieval.fitted_optics import FittedMirror, FittedOptics, FittedSecondMirror

_MIRROR_ROWS: dict[str, Callable[[FittedMirror], str]] = {
    "Orientation": lambda fit: fit.orientation,
    "Shift, y and x (pitches)": lambda fit: ", ".join(map(markup.number, fit.shift_pitches)),
    "Rotation (°)": lambda fit: markup.number(float(np.degrees(fit.rotation_rad))),
    "Actuator gain, mean ± rms": lambda fit: f"{fit.gains.mean():.3f} ± {fit.gains.std():.3f}",
    "Influence function's σ (pitches), and coupling to neighbours": lambda fit: (
        ", ".join(map(markup.number, filter(None, (fit.influence_sigma_pitches, *(fit.coupling or ())[:2]))))
        or "as the bench file says"
    ),
    "Quadratic response (per radian)": lambda fit: markup.number(fit.curvature_per_rad),
    "Field error on frames kept out of the fit": lambda fit: markup.percent(fit.field_error),
}
_OPTICS_ROWS: dict[str, Callable[[FittedOptics], str]] = {
    "Star, row and column (pixels)": lambda fit: "{:.2f}, {:.2f}".format(*fit.star_pixel),
    "Plate scale (pixels per λ/D)": lambda fit: f"{fit.pixels_per_lambda_over_d:.4f}",
    "Focal mask offset, y and x (λ/D)": lambda fit: "{:.3f}, {:.3f}".format(
        *fit.occulter_offset_lambda_over_d
    ),
    "Lyot stop offset, y and x (beam widths)": lambda fit: "{:.4f}, {:.4f}".format(*fit.lyot_offset_widths),
    "Focal mask's and Lyot stop's scale": lambda fit: f"{fit.occulter_scale:.3f}, {fit.lyot_scale:.3f}",
    "Pixel area (1 is the whole pixel)": lambda fit: f"{fit.pixel_area:.2f}",
    "Unocculted peak (counts per joule)": lambda fit: markup.number(fit.peak_counts_per_joule, 4),
    "Refined on a dark hole's frames": lambda fit: markup.as_text(fit.is_refined),
}


def calibrations_section(run: Contents) -> str:
    dates = run.summary.get("calibrations")
    camera = run.product("calibration_camera", "bias_counts", "hot", "bad")
    fits = _fitted_optics(run)
    if not isinstance(dates, dict):
        is_off = run.hole("hole") and run.settings and not run.settings.calibration.enabled
        note = "None: calibration is turned off for this bench, so its file and its model are taken as exact."
        return markup.element("p", note) if is_off else ""
    rows = [(kind, markup.date(date), _finding(run, kind, camera)) for kind, date in dates.items()]
    parts = [markup.table(rows, ("Calibration", "Taken", "Finding"))]
    if fits:
        parts += [_table("Fitted optics", _OPTICS_ROWS, fits), _table("Fitted mirror", _MIRROR_ROWS, fits)]
        if seconds := {name: fit.second for name, fit in fits.items() if fit.second}:
            distance = {"Distance, over the bench file's": lambda fit: f"{fit.distance_factor:.4f}"}
            parts.append(_table("Fitted second mirror", _MIRROR_ROWS | distance, seconds))
        parts.append(_optics_figure(run, fits))
        parts.append(masks_figure(run.settings) if run.settings else "")
    if camera:
        parts.append(_camera_figure(camera))
    return "".join(parts)


def _table(title: str, rows: Mapping[str, Callable[[Any], str]], fits: Mapping[str, FittedMirror]) -> str:
    figures = [(label, *map(written, fits.values())) for label, written in rows.items()]
    return markup.table(figures, (title, *fits), "numbers")


def _finding(run: Contents, kind: str, camera: dict[str, Any] | None) -> str:
    if kind == "analyzer" and (effect := run.product("calibration_analyzer", "star_shift_pixels")):
        turning = f"turns with it, and changes by {effect['change_rms_rad']:.2g} rad"
        return (
            f"From parallel to crossed the image moves {np.hypot(*effect['star_shift_pixels']):.2f} pixels. "
            f"The wavefront error {'stays as it is' if effect['lyot_change'] is None else turning}."
        )
    if kind == "camera" and camera:
        loss = camera.get("loss_per_count")
        return (
            f"Gain {markup.number(camera['electrons_per_count'])} electrons per count, read noise "
            f"{markup.number(camera['read_noise_counts'])} counts, {camera['hot'].sum():,} hot and "
            f"{camera['bad'].sum():,} bad pixels. "
            + (
                f"It loses {markup.percent(1e4 * loss)} of a signal of 10,000 counts."
                if loss
                else "It is linear."
            )
        )
    if kind == "pixel-gains" and (found := run.product(f"calibration_{kind}", "gains", "errors")):
        error = float(np.median(found["errors"][found["gains"] != 1])) if found["errors"].any() else None
        return f"Each is measured to about {markup.percent(error)}." if error else "No scatter was seen."
    if kind == "crossed-position" and isinstance(angle := run.product(f"calibration_{kind}"), float):
        return f"The analyzer is crossed at {angle:.3f}°."
    if kind in ("optics", "polarized-optics") and (response := run.product(f"calibration_{kind}", "optics")):
        peak = markup.number(response["peak_counts_per_joule"], 4)
        return "Fitted; see below." if response["optics"] else f"Flux scale only: {peak} counts per joule."
    return ""


def _fitted_optics(run: Contents) -> dict[str, FittedOptics]:
    # The probing holds the optics as refined, which is how the result used them.
    probing = run.product("probing_offset", "response") or run.product("probing_crossed", "response")
    responses = {
        "first fit"
        if run.settings and run.settings.keeps_polarizers_in
        else "without polarizers": run.product("calibration_optics", "optics"),
        "with polarizers": probing["response"]
        if probing
        else run.product("calibration_polarized-optics", "optics"),
    }
    fits = {name: each["optics"] for name, each in responses.items() if each and each["optics"]}
    return {
        name: FittedOptics(**fit | {"second": fit.get("second") and FittedSecondMirror(**fit["second"])})
        for name, fit in fits.items()
    }


def _optics_figure(run: Contents, fits: dict[str, FittedOptics]) -> str:
    assert run.settings
    coronagraph, across = propagated_model(run.settings).coronagraph, run.settings.mirror.actuators_across
    places = coronagraph.coordinates
    grid = Grid((places[0], places[0]), places[1] - places[0], ("x (beam widths)", "y (beam widths)"))
    pupil, stop = (np.abs(plane[0, 0]) for plane in (coronagraph.entrance, coronagraph.exit))
    lit = np.array([plane > plane.max() / 6 for plane in (pupil, pupil, stop)])
    screens = np.array([np.where(lit, fit.screen_maps(places.size), np.nan) for fit in fits.values()])
    screens = (screens - np.nanmean(screens, axis=(2, 3), keepdims=True)) * np.reshape([1, 100, 1], (3, 1, 1))
    gains = 100 * (np.array([fit.gains for fit in fits.values()]).reshape(-1, across, across) - 1)
    kinds = (
        ("Pupil phase", "phase (rad)"),
        ("Pupil amplitude", "from its mean (%)"),
        ("Lyot phase", "phase (rad)"),
    )
    sheet = MapSheet(len(fits), is_shared=True)
    for row in range(len(fits)):
        for column, (title, unit) in enumerate(kinds):
            Map(
                sheet,
                (row, column),
                title,
                screens[row, column],
                grid=grid,
                scale=Scale.signed(screens[:, column], unit),
            )
        Map(
            sheet,
            (row, 3),
            "Actuator gain",
            gains[row],
            grid=ACTUATORS,
            scale=Scale.signed(gains, "from nominal (%)"),
        )
    rows = "Above, {}; below, {}.".format(*fits) if len(fits) == 2 else f"{next(iter(fits)).capitalize()}."
    caption = f"{rows} Each screen is shown where the beam is lit, less its mean."
    return markup.figure(sheet.address(), "The fitted optics", caption)


def _camera_figure(camera: dict[str, Any]) -> str:
    sheet = MapSheet(1)
    bias, dark = (
        np.where(camera["bad"], np.nan, camera[name]) for name in ("bias_counts", "dark_counts_per_s")
    )
    draw_detector_map(sheet, (0, 1), "Bias", bias, grid=Grid(), unit="counts")
    draw_detector_map(
        sheet, (0, 2), "Dark current and stray light", dark, grid=Grid(), unit="counts per second"
    )
    return markup.figure(sheet.address(), "The camera", "With the laser off. Bad pixels are grey.")
