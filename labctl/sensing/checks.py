"""A test that a result was put to. A result is trusted because all of its tests passed."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

#: How the warning of a failed test begins.
DOUBT = "The error bars may not cover"


@dataclass(frozen=True)
class Check:
    #: What was measured, as a noun: "the difference between the two halves of the data".
    name: str
    #: It passes if this is at most `limit`. NaN, for a test that could not be made, fails.
    value: float
    limit: float
    #: What to do if it fails, in whole sentences.
    cure: str
    #: With "%", the value and the limit are shares of 1, and are shown in per cent.
    unit: Literal["", "σ", "%"] = ""

    @property
    def passed(self) -> bool:
        return bool(self.value <= self.limit)

    def written(self, number: float) -> str:
        """The value or the limit, with its unit."""
        if math.isnan(number):
            return "unknown"
        rounded = float(f"{number:.3g}")
        return f"{100 * rounded:g} %" if self.unit == "%" else f"{rounded:g} {self.unit}".strip()


def doubts_of(checks: Iterable[Check]) -> tuple[str, ...]:
    """A warning for each test that failed."""
    return tuple(
        f"{DOUBT}: {each.name} is {each.written(each.value)}, and its limit is {each.written(each.limit)}. "
        f"{each.cure}"
        for each in checks
        if not each.passed
    )
