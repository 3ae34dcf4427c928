"""Pieces of HTML, and numbers as a reader would write them. Every text given here is escaped."""

import html
import json
import math
import re
from collections.abc import Iterable, Sequence
from importlib import resources
from typing import Any

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MAX_VALUE_CHARACTERS = 2000
#: A page holds users' text and is passed around, so the browser is told to run and fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def style_sheet() -> str:
    return resources.files("labctl.report").joinpath("page.css").read_text("utf-8")


def document(title: str, body: str) -> bytes:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{element('title', title)}<style>{style_sheet()}</style></head>\n"
        f"<body>{element('h1', title)}{body}</body></html>\n"
        # A file name that is not UTF-8 can reach the text as lone surrogates.
    ).encode(errors="replace")


def power_of_ten(exponent: int) -> str:
    return "10" + str(exponent).translate(_SUPERSCRIPTS)


def number(value: float | None, digits: int = 3) -> str:
    if value is None or not math.isfinite(value):
        return "not known"
    if value == 0:
        return "0"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if -3 < int(exponent) < 5:
        text = f"{value:.{max(digits - 1 - int(exponent), 0)}f}"
    else:
        text = f"{mantissa}\u00a0×\u00a0{power_of_ten(int(exponent))}"
    return text.replace("-", "−")


def percent(share: float | None) -> str:
    return "not known" if share is None or not math.isfinite(share) else f"{number(100 * share, 2)}\u00a0%"


def date(value: Any) -> str:
    """Of an ISO 8601 time, with or without its colons."""
    found = re.fullmatch(r"([\d-]{10})T(\d\d):?(\d\d):?(\d\d)[.\d]*(?:Z|\+00:00)", str(value))
    return "{} {}:{}:{} UTC".format(*found.groups()) if found else as_text(value)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def as_text(value: Any) -> str:
    """Any JSON value."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.6g}"
    if value is None:
        return "none"
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _MAX_VALUE_CHARACTERS else f"{text[:_MAX_VALUE_CHARACTERS]} … (cut short)"


def element(tag: str, text: str, kind: str = "") -> str:
    attribute = f' class="{html.escape(kind)}"' if kind else ""
    return f"<{tag}{attribute}>{html.escape(text)}</{tag}>"


def notice(kind: str, title: str, text: str) -> str:
    """`kind` is good, warning or error."""
    return f'<p class="notice {kind}">{element("strong", title)} {html.escape(text)}</p>'


def tags_and_notes(logbook: dict[str, Any]) -> str:
    tags = " ".join(element("span", tag, "tag") for tag in logbook["tags"])
    return tags + "".join(
        f'<p class="note">{html.escape(note["text"])}'
        f"{element('small', note['who'] + ', ' + date(note['time']))}</p>"
        for note in logbook["notes"]
    )


def table(rows: Iterable[Sequence[str]], heads: Sequence[str] = (), kind: str = "") -> str:
    """The first cell of a row names it."""
    head = f"<thead><tr>{''.join(element('th', text) for text in heads)}</tr></thead>" if heads else ""
    body = "".join(
        f"<tr>{element('th', name)}{''.join(element('td', text) for text in cells)}</tr>"
        for name, *cells in rows
    )
    return (
        f'<div class="wide"><table class="{kind}">{head}<tbody>{body}</tbody></table></div>' if body else ""
    )


def folded(title: str, markup: str) -> str:
    return f"<details>{element('summary', title)}{markup}</details>" if markup else ""


def figure(address: str, title: str, caption: str) -> str:
    return (
        f'<figure><div class="wide"><img alt="{html.escape(title)}" src="{address}"></div>'
        f"<figcaption>{element('strong', title + '.')} {html.escape(caption)}</figcaption></figure>"
    )
