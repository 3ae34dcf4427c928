"""A page's figures as files for a paper."""

import html
import io
import re
from pathlib import Path

import numpy as np
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.offsetbox import PackerBase
from matplotlib.patches import Patch
from matplotlib.text import Text

from labctl.records.atomic import write_bytes
from labctl.report.drawing.sheet import WIDTH, Sheet, house_style

#: Two columns of most journals.
WIDTH_MM = 180.0
DOTS_PER_INCH = 600
_SCALE = WIDTH_MM / 25.4 * 72 / WIDTH
#: Letters shrink less than the rest, so that those of 10 points on a sheet keep the 6 that journals ask for.
_TEXT_SCALE = 0.6
_FIGURE = re.compile(r'<img alt="([^"]*)" src="([^"]*)">.*?<figcaption>(.*?)</figcaption>', re.DOTALL)


def write_figures(page: str, sheets: dict[str, Sheet], folder: Path) -> int:
    """With their captions in captions.txt. `sheets` are by their addresses in the page. Returns how many."""
    captions: dict[str, str] = {}
    with house_style():
        for title, address, caption in _FIGURE.findall(page):
            name = "-".join(re.findall(r"[a-z0-9]+", html.unescape(title).lower())).removeprefix("the-")
            name += f"-{len(captions) + 1}" if name in captions else ""
            captions[name] = html.unescape(re.sub("<[^>]*>", "", caption))
            figure = _shrunk(sheets[address].figure)
            for kind in ("pdf", "png"):
                figure.savefig(content := io.BytesIO(), format=kind, dpi=DOTS_PER_INCH)
                write_bytes(folder / f"{name}.{kind}", content.getvalue())
    text = "".join(f"{name}\n{caption}\n\n" for name, caption in captions.items())
    write_bytes(folder / "captions.txt", text.encode())
    return len(captions)


def _shrunk(figure: Figure) -> Figure:
    figure.set_size_inches(*(figure.get_size_inches() * _SCALE))
    for artist in set(figure.findobj()):
        if isinstance(artist, Text):
            artist.set_fontsize(float(artist.get_fontsize()) * _TEXT_SCALE)
        if isinstance(artist, Line2D | Patch | Collection):
            artist.set_linewidth(float(np.max(artist.get_linewidth(), initial=0)) * _SCALE)
        if isinstance(artist, Line2D):
            artist.set_markersize(artist.get_markersize() * _SCALE)
            artist.set_markeredgewidth(artist.get_markeredgewidth() * _SCALE)
        if isinstance(artist, PackerBase):
            artist.sep, artist.pad = (artist.sep or 0) * _SCALE, (artist.pad or 0) * _SCALE
    for axes in figure.axes:
        axes.tick_params(length=1.8, width=0.4, pad=1.2)
    return figure
