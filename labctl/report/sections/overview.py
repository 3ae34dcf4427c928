"""The top of the page: how the run ended, what it warns of, and its summary in words."""

from collections.abc import Callable
from typing import Any

import numpy as np

from labctl.report.contents import Contents
from labctl.report.drawing import markup
from labctl.report.sections.jones import jones_sentence
from labctl.report.sections.light import companion_sentence

#: Beyond this rms of error over σ, and beyond what chance allows, the error bars do not cover the truth.
_COVERED_SIGMAS = 1.5

#: For each number of the summary: its name, how it is written, and what it means.
_FIGURES: dict[str, tuple[str, Callable[[Any], str], str]] = {
    "contrast": ("Contrast", markup.number, "Mean intensity in the hole, over the unocculted peak."),
    "contrast_without_polarizers": ("Without polarizers", markup.number, "The contrast of the first hole."),
    "contrast_on_insertion": ("On insertion", markup.number, "With the polarizers in, before mending."),
    "contrast_after_sum": ("After the sum", markup.number, "With the two polarizers' corrections added."),
    "contrast_near_crossed": ("Near crossed", markup.number, "The dominant field there, as probing began."),
    "drift_per_hour": ("Drift", markup.number, "What the hole would gain in an hour; 0 if none was seen."),
    "hold_hours": ("Hours held", markup.number, "Up to the last look."),
    "hold_worst_contrast": ("Worst while held", markup.number, "The brightest that a look found the hole."),
    "unheld_contrast": ("Unheld", markup.number, "At the end, with the mirror's first shape put back."),
    "star_drift_lambda_over_d": ("Star's drift", markup.number, "In λ/D, over the whole hold."),
    "cross_contrast": ("Cross intensity", markup.number, "Mean of the squared estimate, in contrast."),
    "relative_sigma": ("Error bar", markup.percent, "Total 1σ, rms, relative to the cross field."),
    "reduced_chi_square": (
        "Reduced χ²",
        markup.number,
        "Near 1 when noise alone explains the misfit.",
    ),
    "degrees_of_freedom": ("Degrees of freedom", "{:,}".format, "Counts fitted, less unknowns."),
    "model_error": ("Model error", markup.percent, "Error of the probe fields that the data imply, rms."),
    "flagged_pixels": (
        "Flagged pixels",
        "{:,}".format,
        "Marked in the figures, and in FLAGS of result.fits.",
    ),
    "relative_error": (
        "Error against the truth",
        markup.percent,
        "Rms, with a common phase and its slope removed.",
    ),
    "error_over_sigma": ("Error over σ", markup.number, "Rms; near 1 when the error bars are honest."),
    "polarizer_share": (
        "Polarizers' field",
        markup.percent,
        "Over the bench's; its upper limit if none was seen.",
    ),
    "polarizer_shift_widths": ("Slide", markup.number, "Of the first polarizer, in widths of the beam."),
    "jones_closure": ("Closure", markup.number, "How far the poses disagree, in σ."),
    "jones_relative_error": ("Jones pupil's error", markup.percent, "The worst term's, against the truth."),
    "jones_error_without_tilt": ("Without tilt", markup.percent, "The same, with each term's tilt removed."),
    "jones_error_over_sigma": ("Zernike error over σ", markup.number, "Rms, over all modes and terms."),
}
#: Keys that the page shows in a place of their own.
_SHOWN_ELSEWHERE = {
    *("format_version", "status", "error", "procedure", "bench", "seed", "warnings", "steps", "run"),
    "bands",
}
#: Keys of the built-in procedures that are folded away. Any other is a script's own, and is shown openly.
_ROUTINE = {
    *(
        "method",
        "target_reached",
        "model_contradicted",
        "result_trusted",
        "error_budget",
        "calibrations",
        "refinement",
        "exposures",
        "pixels",
    ),
    *("hold_kept", "hold_limit", "hold_probes"),
    *("offset_angles_deg", "pair_contrast", "cycles"),
    *("methods_relative_difference", "methods_difference_over_sigma", "light", "companion"),
    *("companion_detected", "companion_contrast", "companion_sigma"),
    *(
        "polarizers",
        "jones",
        "jones_errors",
        "jones_relative_sigma",
        "prediction",
        "prediction_relative_sigma",
    ),
    *("prediction_relative_difference", "prediction_difference_over_sigma"),
}


def notices(run: Contents) -> str:
    status, error = run.summary.get("status"), run.summary.get("error") or "No cause was recorded."
    warnings = _warnings(run)
    if status == "completed":
        count = len(warnings) + len(run.problems)
        ending = f"Completed, with {markup.counted(count, 'warning')}." if count else "Completed."
        first = markup.notice("warning" if count else "good", ending, "" if count else "No warnings.")
    elif status is None:
        first = markup.notice("error", "Unfinished.", "It has no summary: it is still going, or it crashed.")
    else:
        first = markup.notice("error", f"{str(status).capitalize()}:", str(error))
    return (
        first
        + "".join(markup.notice("warning", "Warning:", text) for text in warnings)
        + "".join(markup.notice("error", "Missing from this page:", text) for text in run.problems)
        + ("" if status == "completed" else markup.element("p", "What follows is as far as the run got."))
    )


def _warnings(run: Contents) -> list[str]:
    journalled = [entry["text"] for entry in run.entries("warning")]
    warnings = list(dict.fromkeys([*run.summary.get("warnings", []), *journalled]))
    if run.result is None:
        return warnings
    estimate = run.result.estimate
    # A script may keep a result without passing on what the regression said of it.
    warnings += [text for text in estimate.warnings if not any(text in given for given in warnings)]
    answered = int(np.isfinite(estimate.cross).sum())
    if answered < estimate.cross.size:
        warnings.append(f"No answer in {estimate.cross.size - answered:,} of {estimate.cross.size:,} pixels.")
    over_sigma = run.number("error_over_sigma")
    if over_sigma and over_sigma > max(_COVERED_SIGMAS, 1 + 1.5 / np.sqrt(max(answered, 1))):
        warnings.append(
            f"The error bars do not cover the truth: the rms error is {markup.number(over_sigma)}σ."
        )
    return warnings


def summary_section(run: Contents) -> str:
    sentences = [
        jones_sentence(run),
        _hole_sentence(run),
        " ".join(_field_sentences(run)),
        companion_sentence(run),
    ]
    if not any(sentences) and isinstance(dates := run.summary.get("calibrations"), dict):
        sentences = [f"Calibrations taken or reused: {', '.join(dates)}."]
    # Without a finished hole, the summary's contrast may be that of a step taken back.
    is_last = run.entries("contrast") and run.summary.get("status") != "completed"
    figures = []
    own: list[tuple[str, str]] = []
    routine: list[tuple[str, str]] = []
    for key, value in run.summary.items():
        if key in _FIGURES and run.number(key) is not None:
            name, written, meaning = _FIGURES[key]
            figures.append(
                (name, written(value), meaning + " The last recorded." * bool(is_last and key == "contrast"))
            )
        elif key not in _SHOWN_ELSEWHERE and (key, value) != ("contrast", None):
            (routine if key in _ROUTINE else own).append((key, markup.as_text(value)))
    return (
        "".join(markup.element("p", text, "lead") for text in sentences if text)
        + markup.table(figures, kind="figures")
        + markup.table(own, kind="values")
        + markup.folded("The rest of summary.json", markup.table(routine, kind="values"))
    )


def _hole_sentence(run: Contents) -> str:
    name = "polarized_hole" if run.hole("polarized_hole") else "hole"
    if not (hole := run.hole(name)):
        return ""
    target = hole["digging"]["target_contrast"]
    return (
        f"The dark hole of {markup.counted(len(hole['pixels']), 'pixel')} has a mean contrast of "
        f"{markup.number(hole['contrast'])} {'with' if hole['polarizers_in'] else 'without'} the polarizers, "
        f"and {'meets' if hole['contrast'] <= target else 'misses'} its target of "
        f"{markup.number(target, 2)}. {run.product(name + '_shortfall') or ''}"
    ).strip()


def _field_sentences(run: Contents) -> list[str]:
    if run.result is None:
        return []
    figures, method = run.result.estimate.summary(), run.summary.get("method")
    if not np.isfinite(figures["cross_contrast"]):
        return ["The data give no answer for the cross field."]
    share = figures["relative_sigma"]
    bars = f"are {markup.percent(share)} of the field" if np.isfinite(share) else "are not all finite"
    sentences = [
        f"The cross field{f', measured by the {method} method,' if method else ''} has a mean intensity of "
        f"{markup.number(figures['cross_contrast'])}, and its error bars {bars}."
    ]
    if not figures["result_trusted"]:
        sentences.append("The error bars may not cover: read the warnings before you use the result.")
    elif tests := sum(np.isfinite(each.limit) for each in run.result.estimate.checks):
        sentences.append(f"It passed {markup.counted(tests, 'test')}, listed with the error budget.")
    if figures["result_trusted"] and figures["model_contradicted"]:
        sentences.append(
            "The data contradict the model, as the warnings say, and the error bars allow for it."
        )
    if figures["may_be_conjugated"]:
        sentences.append("The mirror's sign is not settled, so the field may be conjugated.")
    if flagged := int(figures["flagged_pixels"]):
        sentences.append(f"The estimate is flagged in {markup.counted(flagged, 'pixel')}.")
    if (error := run.number("relative_error")) is not None:
        over_sigma = markup.number(run.number("error_over_sigma"))
        sentences.append(
            f"The estimate differs from the truth by {markup.percent(error)}, or {over_sigma}σ rms."
        )
    if (difference := run.number("methods_relative_difference")) is not None:
        over_sigma = markup.number(run.number("methods_difference_over_sigma"))
        sentences.append(f"The two methods differ by {markup.percent(difference)}, or {over_sigma}σ rms.")
    return sentences
