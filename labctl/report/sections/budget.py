"""The error budget, the tests that the result was put to, and what it assumes."""

import math
from collections.abc import Sequence

import numpy as np

from labctl.report.contents import Contents
from labctl.report.drawing import markup
from labctl.sensing.checks import Check
from labctl.sensing.regression.estimate import Estimate


def budget_section(run: Contents) -> str:
    if run.result is None or not np.isfinite(run.result.estimate.cross).any():
        return ""
    estimate = run.result.estimate
    assumed = "".join(markup.element("li", text) for text in estimate.assumptions)
    return (
        _terms_table(estimate)
        + checks_table(estimate.checks)
        + (f"<h3>Assumed, and not tested</h3><ul>{assumed}</ul>" if assumed else "")
    )


def _terms_table(estimate: Estimate) -> str:
    figures = estimate.summary()
    total, field = figures["relative_sigma"], math.sqrt(figures["cross_contrast"])

    def row(name: str, share: float, source: str) -> tuple[str, ...]:
        of_variance = f"{100 * (share / total) ** 2:.0f}\u00a0%" if total else ""
        return name, markup.percent(share), markup.number(share * field, 2), of_variance, source

    rows = [row(each.name, figures["error_budget"][each.name], each.source) for each in estimate.budget]
    rows.append(row("total", total, "The terms, added in quadrature."))
    heads = ("Term", "Of the field", "√contrast", "Of the variance", "What it is")
    caption = "Each term is the 1σ error of the complex field, as an rms over the hole."
    return markup.element("p", caption) + markup.table(rows, heads, "budget")


def checks_table(checks: Sequence[Check]) -> str:
    """For any result that has tests."""
    rows = [
        (
            each.name[:1].upper() + each.name[1:].removesuffix(","),
            each.written(each.value),
            each.written(each.limit) if math.isfinite(each.limit) else "none",
            _outcome(each),
        )
        for each in checks
    ]
    table = markup.table(rows, ("Test", "Value", "Limit", "Outcome"), "tests")
    return table and f"<h3>Tests</h3>{table}"


def _outcome(check: Check) -> str:
    if not check.passed:
        return f"FAILED. {check.cure}"
    return "Passed" if math.isfinite(check.limit) else "For the record"
