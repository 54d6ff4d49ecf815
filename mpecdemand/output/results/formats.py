"""A grid of text cells as plain text, Markdown, LaTeX or HTML. Each escapes users' names, so that they stay text."""

import html
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import pandas as pd

# The width of a default terminal, in characters.
WIDTH = 80

# The spaces between two columns of plain text.
GAP = 2

# A cell that is one number, perhaps in brackets or with stars. The group is all that follows its whole part.
NUMBER = re.compile(r"\(?-?\d[\d,]*((?:\.\d+)?(?:e[+-]\d+)?[)*]*)")

# HTML collapses ordinary spaces, but not these, which are as wide as a digit and as a decimal point.
FIGURE_SPACE = "\u2007"
PUNCTUATION_SPACE = "\u2008"

MARKDOWN_SPECIAL = re.compile(r"([\\`*_\[\]|$~])")
LATEX_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    # At the start of a row, [ and * would be read as arguments of the \\ that ends the row before.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    **{mark: "\\" + mark for mark in "&%$#_{}"},
}


def number(value: object, digits: int = 5) -> str:
    """Return a float with so many significant digits, NaN as an empty string, and anything else as it prints."""
    if not isinstance(value, float):
        return str(value)
    return "" if math.isnan(value) else f"{value + 0.0:.{digits}g}"  # Adding zero turns -0.0 into 0.0.


def without_mathjax(fragment: str) -> str:
    """Wrap HTML so that a notebook does not read a name with dollar signs as mathematics."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{fragment}</div>'


@dataclass(frozen=True)
class Grid:
    """A table of text. The first column holds labels and is aligned left, and the others are aligned right.

    Attributes
    ----------
    header
        The heading of each column.
    rows
        The cells, row by row.
    footer
        How many of the last rows are set apart under a rule.
    spare
        The indices of the columns that plain text may drop if it is too wide, in the order in which to drop them.
    """

    header: list[str]
    rows: list[list[str]]
    footer: int = 0
    spare: tuple[int, ...] = ()

    @classmethod
    def of(cls, frame: pd.DataFrame, decimals: Mapping[str, int] | int | None = None, digits: int = 5) -> "Grid":
        """Return the grid of a data frame, with its index as the first column.

        `decimals` fixes the number of decimal places, for all columns or by column. Any other column has `digits`
        significant digits.
        """
        by_column = [decimals.get(name) if isinstance(decimals, Mapping) else decimals for name in frame.columns]
        rows = []
        for label, *values in frame.itertuples(name=None):
            cells = [_cell(value, fixed, digits) for value, fixed in zip(values, by_column, strict=True)]
            rows.append([number(label), *cells])
        return cls([str(frame.index.name or ""), *map(str, frame.columns)], rows)

    def text(self, width: float = WIDTH) -> str:
        """Return plain text. A table wider than `width` loses its spare columns, and then continues underneath."""
        grid = self._aligned(" ", " ")
        widths = [max(map(len, column)) for column in zip(grid.header, *grid.rows, strict=True)]
        return "\n\n".join(grid._text_panel(columns, widths) for columns in self._panels(widths, width))

    def markdown(self) -> str:
        """Return a Markdown table. Markdown has no rule to set the footer apart."""

        def line(row: list[str]) -> str:
            cells = (MARKDOWN_SPECIAL.sub(r"\\\1", html.escape(_one_line(cell), quote=False)) for cell in row)
            return f"| {' | '.join(cells)} |"

        alignments = "| --- |" + " ---: |" * (len(self.header) - 1)
        return "\n".join([line(self.header), alignments, *map(line, self.rows)])

    def latex(self) -> str:
        """Return a LaTeX `tabular`, which needs no package."""

        def line(row: list[str]) -> str:
            cells = ("".join(LATEX_ESCAPES.get(mark, mark) for mark in _one_line(cell)) for cell in row)
            return " & ".join(cells) + r" \\"

        alignments = "l" + "r" * (len(self.header) - 1)
        sections = ["\n".join(map(line, section)) for section in self._sections()]
        return "\n\\hline\n".join([rf"\begin{{tabular}}{{{alignments}}}", *sections, r"\end{tabular}"])

    def html(self) -> str:
        """Return an HTML table, in which the footer has a `tbody` to itself."""

        def line(row: list[str], tag: str) -> str:
            cells = []
            for k, cell in enumerate(row):
                side = "right" if k else "left"
                cells.append(f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>')
            return f"<tr>{''.join(cells)}</tr>"

        _, *sections = self._aligned(FIGURE_SPACE, PUNCTUATION_SPACE)._sections()
        bodies = "".join(f"<tbody>{''.join(line(row, 'td') for row in section)}</tbody>" for section in sections)
        return f'<table class="mpecdemand"><thead>{line(self.header, "th")}</thead>{bodies}</table>'

    def _sections(self) -> list[list[list[str]]]:
        """Return the rows of the header, of the body and of the footer, leaving out a section that has none."""
        n_body = len(self.rows) - self.footer
        return [section for section in ([self.header], self.rows[:n_body], self.rows[n_body:]) if section]

    def _aligned(self, digit_space: str, point_space: str) -> "Grid":
        """Return the grid with the numbers of its body padded on the right, so that their decimal points line up."""
        rows = [list(row) for row in self.rows]
        body = rows[: len(rows) - self.footer]
        for k in range(1, len(self.header)):
            tails = [(row, found[1]) for row in body if (found := NUMBER.fullmatch(row[k]))]
            longest = max((len(tail) for _, tail in tails), default=0)
            for row, tail in tails:
                missing = longest - len(tail)
                if missing and not tail:  # A whole number lacks the point as well as the digits.
                    row[k] += point_space + digit_space * (missing - 1)
                else:
                    row[k] += digit_space * missing
        return replace(self, rows=rows)

    def _panels(self, widths: list[int], width: float) -> list[list[int]]:
        """Divide the columns after the first into groups, each of which fits in `width` beside the first."""
        kept = list(range(1, len(widths)))
        for column in self.spare:
            if _panel_width(kept, widths) > width:
                kept.remove(column)
        panels: list[list[int]] = [[]]
        for column in kept:
            if panels[-1] and _panel_width([*panels[-1], column], widths) > width:
                panels.append([])
            panels[-1].append(column)
        return panels

    def _text_panel(self, columns: list[int], widths: list[int]) -> str:
        """Return the labels and these columns as plain text, with a rule between sections."""

        def line(row: list[str]) -> str:
            cells = "".join(row[k].rjust(GAP + widths[k]) for k in columns)
            return (row[0].ljust(widths[0]) + cells).rstrip()

        rule = "-" * _panel_width(columns, widths)
        return f"\n{rule}\n".join("\n".join(map(line, section)) for section in self._sections())


def _cell(value: object, decimals: int | None, digits: int) -> str:
    """Return a value with fixed `decimals` if those are given and it is a finite float, and otherwise by `number`."""
    if decimals is not None and isinstance(value, float) and math.isfinite(value):
        return f"{value:z,.{decimals}f}"
    return number(value, digits)


def _panel_width(columns: list[int], widths: list[int]) -> int:
    """Return the characters that the column of labels and these columns take up as plain text."""
    return widths[0] + sum(GAP + widths[k] for k in columns)


def _one_line(cell: str) -> str:
    return " ".join(cell.split())
