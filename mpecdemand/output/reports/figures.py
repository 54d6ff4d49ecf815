"""What all plots share: colours, a grid of panels, and labels that show users' names as they are.

matplotlib is slow to load, so it is imported inside the functions, and figures and axes are typed as `Any`.
"""

import io
import math
import re
from functools import cache
from typing import Any

import numpy as np

BLUE = "#1f5fa8"
ORANGE = "#d9730d"
GREY = "#8a8a8a"
RED = "#e0001b"

# Sizes in inches. A figure of one or two panels is widened to about the text of a page, to leave room for its title.
PANEL_WIDTH = 3.1
PANEL_HEIGHT = 2.6
LEAST_FIGURE_WIDTH = 6.5

# Dots per inch of the images in notebooks and pages. More would be sharper, and make each page larger.
DPI = 110

# More labels than this on one axis overlap at this size of type, which is in points.
MOST_LABELS = 40
LABEL_SIZE = 7

# Unicode's blocks for Chinese, Japanese and Korean begin here. Fonts for them have these words in their names.
FIRST_CJK_CHARACTER = "\u2e80"
CJK_FONTS = re.compile("CJK|Hiragino|PingFang|YaHei|Yu Gothic|Malgun|WenQuanYi|Arial Unicode")


def panels(count: int, height: float = PANEL_HEIGHT, across: int = 3) -> tuple[Any, list[Any]]:
    """Return a new figure and its `count` axes, in rows of at most `across` that are each `height` inches high."""
    columns = min(count, across)
    rows = math.ceil(count / columns)
    size = max(LEAST_FIGURE_WIDTH, PANEL_WIDTH * columns), height * rows
    figure = _figure_type()(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def as_png(figure: Any) -> bytes:
    """Return the figure as the content of a PNG file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=DPI)
    return buffer.getvalue()


def literal(label: object) -> str:
    """Return a label with its dollar signs escaped, since matplotlib reads those as the start of mathematics."""
    return str(label).replace("$", r"\$")


def label_axis(axis: Any, labels: Any, **style: Any) -> None:
    """Put `labels` at 0, 1, 2 and so on along an axis, keeping evenly spaced ones if there are too many to read."""
    shown = np.arange(0, len(labels), math.ceil(len(labels) / MOST_LABELS))
    axis.set_ticks(shown, [literal(labels[k]) for k in shown], fontsize=LABEL_SIZE, **style)


def add_cjk_fonts(figure: Any) -> None:
    """Let labels in Chinese, Japanese or Korean, which matplotlib's font lacks, fall back on any installed font."""
    from matplotlib import font_manager, text

    labels = [label for label in figure.findobj(text.Text) if max(label.get_text(), default="") >= FIRST_CJK_CHARACTER]
    if not labels:
        return
    for path in font_manager.findSystemFonts():
        if "CJK" in path:
            font_manager.fontManager.addfont(path)  # matplotlib's cached list may be older than the font.
    names = sorted({font.name for font in font_manager.fontManager.ttflist if CJK_FONTS.search(font.name)})
    for label in labels:
        label.set_fontfamily([*label.get_fontfamily(), *names])


@cache
def _figure_type() -> type:
    """Return a class of figure that a notebook can show without pyplot, which would keep every figure alive."""
    from matplotlib.figure import Figure

    class NotebookFigure(Figure):
        def _repr_png_(self) -> bytes:
            return as_png(self)

    return NotebookFigure
