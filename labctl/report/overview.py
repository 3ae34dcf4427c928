"""The top of the page: how the run ended, what it warns of, and its summary in words."""

from collections.abc import Callable
from typing import Any

import numpy as np

from labctl.report import markup
from labctl.report.contents import Contents
from labctl.report.light import companion_sentence

#: Beyond this rms of error over σ, and beyond what chance allows, the error bars do not cover the truth.
_COVERED_SIGMAS = 1.5

#: For each number of the summary: its name, how it is written, and what it means.
_FIGURES: dict[str, tuple[str, Callable[[Any], str], str]] = {
    "contrast": ("Contrast", markup.number, "Mean intensity in the hole, over the unocculted peak."),
    "contrast_without_polarizers": ("Without polarizers", markup.number, "The contrast of the first hole."),
    "contrast_on_insertion": ("On insertion", markup.number, "With the polarizers in, before mending."),
    "contrast_after_sum": ("After the sum", markup.number, "With the two polarizers' corrections added."),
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
    "relative_error": ("Error against the truth", markup.percent, "Rms, with one common phase removed."),
    "error_over_sigma": ("Error over σ", markup.number, "Rms; near 1 when the error bars are honest."),
}
#: Keys that the page shows in a place of their own.
_SHOWN_ELSEWHERE = {
    "format_version",
    "status",
    "error",
    "procedure",
    "bench",
    "seed",
    "warnings",
    "steps",
    "run",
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
    if status != "completed":
        first += markup.element("p", "What follows is only as far as the run got.")
    return (
        first
        + "".join(markup.notice("warning", "Warning:", text) for text in warnings)
        + "".join(markup.notice("error", "Missing from this page:", text) for text in run.problems)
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
    figures = [
        (name, written(value), meaning)
        for key, (name, written, meaning) in _FIGURES.items()
        if (value := run.number(key)) is not None
    ]
    others = [
        (key, markup.as_text(value))
        for key, value in run.summary.items()
        if key not in _SHOWN_ELSEWHERE and (key not in _FIGURES or run.number(key) is None)
        if not (key == "contrast" and value is None)
    ]
    paragraphs = filter(None, [_hole_sentence(run), " ".join(_field_sentences(run)), companion_sentence(run)])
    rest = markup.table(others, kind="values")
    is_standard = run.result is not None or run.hole("hole") or "calibrations" in run.summary
    return (
        "".join(markup.element("p", text, "lead") for text in paragraphs)
        + markup.table(figures, kind="figures")
        + (markup.folded("The rest of summary.json", rest) if is_standard else rest)
    )


def _hole_sentence(run: Contents) -> str:
    hole = run.hole("polarized_hole") or run.hole("hole")
    if not hole:
        return ""
    target = hole["digging"]["target_contrast"]
    return (
        f"The dark hole of {markup.counted(len(hole['pixels']), 'pixel')} has a mean contrast of "
        f"{markup.number(hole['contrast'])} {'with' if hole['polarizers_in'] else 'without'} the polarizers, "
        f"and {'meets' if hole['contrast'] <= target else 'misses'} its target of {markup.number(target, 2)}."
    )


def _field_sentences(run: Contents) -> list[str]:
    if run.result is None:
        return []
    figures, method = run.result.estimate.summary(), run.summary.get("method")
    if not np.isfinite(figures["cross_contrast"]):
        return ["The data give no answer for the cross field."]
    sentences = [
        f"The cross field{f', measured by the {method} method,' if method else ''} has a mean intensity of "
        f"{markup.number(figures['cross_contrast'])}, and its error bars are "
        f"{markup.percent(figures['relative_sigma'])} of the field."
    ]
    if figures["model_contradicted"]:
        sentences.append("The data contradict the model: read the warnings before you use the result.")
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
