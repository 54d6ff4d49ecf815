"""A grid of text cells as plain text, Markdown, LaTeX or HTML. Users' names stay text in each."""

import html
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import pandas as pd

WIDTH = 80
NUMBER = re.compile(r"\(?-?\d[\d,]*((?:\.\d+)?(?:e[+-]\d+)?[)*]*)")
FIGURE_SPACE, POINT_SPACE = "\u2007", "\u2008"
LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}"}
LATEX |= {mark: "\\" + mark for mark in "&%$#_{}"}


def number(value: object, digits: int = 5) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value + 0.0:.{digits}g}"
    return str(value)


@dataclass(frozen=True)
class Grid:
    """The first column is aligned left and the others right. A rule is drawn above the last `footer` rows."""

    header: list[str]
    rows: list[list[str]]
    footer: int = 0
    spare: tuple[int, ...] = ()  # Columns that a terminal can do without, in the order to drop them.

    @classmethod
    def of(cls, frame: pd.DataFrame, decimals: Mapping[str, int] | int | None = None, digits: int = 5) -> "Grid":
        """A column has fixed `decimals`, or else significant `digits`."""
        places = [decimals.get(name) if isinstance(decimals, Mapping) else decimals for name in frame.columns]

        def cell(value: object, own: int | None) -> str:
            fixed = own is not None and isinstance(value, float) and math.isfinite(value)
            return f"{value:z,.{own}f}" if fixed else number(value, digits)

        rows = [[number(name), *map(cell, row, places)] for name, *row in frame.itertuples(name=None)]
        return cls([str(frame.index.name or ""), *map(str, frame.columns)], rows)

    def _aligned(self, digit: str, point: str) -> "Grid":
        """With the numbers above the footer padded on the right, so that their decimal points line up."""
        columns = [list(column) for column in zip(*self.rows, strict=True)]
        for column in columns[1:]:
            body = enumerate(column[: len(column) - self.footer])
            tails = {r: found[1] for r, cell in body if (found := NUMBER.fullmatch(cell))}
            widest = max(tails.values(), key=len, default="")
            for r, tail in tails.items():
                gap = len(widest) - len(tail)
                column[r] += point + digit * (gap - 1) if gap and not tail else digit * gap
        return replace(self, rows=[list(row) for row in zip(*columns, strict=True)])

    def _sections(self) -> list[list[list[str]]]:
        cut = len(self.rows) - self.footer
        return [section for section in ([self.header], self.rows[:cut], self.rows[cut:]) if section]

    def text(self, width: float = WIDTH) -> str:
        """What is too wide loses its spare columns, and then continues underneath."""
        grid = self._aligned(" ", " ")
        widths = [max(map(len, column)) + 2 for column in zip(grid.header, *grid.rows, strict=True)]
        kept = list(range(1, len(widths)))
        for column in self.spare:
            kept = [k for k in kept if k != column or widths[0] + sum(widths[j] for j in kept) - 2 <= width]
        panels = [[0]]
        for k in kept:
            if panels[-1][1:] and sum(widths[j] for j in (*panels[-1], k)) - 2 > width:
                panels.append([0])
            panels[-1].append(k)

        def panel(columns: list[int]) -> str:
            def line(row: list[str]) -> str:
                return (row[0].ljust(widths[0] - 2) + "".join(row[k].rjust(widths[k]) for k in columns[1:])).rstrip()

            rule = "\n" + "-" * (sum(widths[k] for k in columns) - 2) + "\n"
            return rule.join("\n".join(map(line, section)) for section in grid._sections())

        return "\n\n".join(map(panel, panels))

    def markdown(self) -> str:
        def line(row: list[str]) -> str:
            cells = (re.sub(r"([\\`*_\[\]|$~])", r"\\\1", html.escape(_one_line(cell), quote=False)) for cell in row)
            return f"| {' | '.join(cells)} |"

        return "\n".join([line(self.header), "| --- |" + " ---: |" * (len(self.header) - 1), *map(line, self.rows)])

    def latex(self) -> str:
        def line(row: list[str]) -> str:
            return " & ".join("".join(LATEX.get(mark, mark) for mark in _one_line(cell)) for cell in row) + r" \\"

        body = "\n\\hline\n".join("\n".join(map(line, section)) for section in self._sections())
        return f"\\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}\n\\hline\n{body}\n\\hline\n\\end{{tabular}}"

    def html(self) -> str:
        def line(row: list[str], tag: str) -> str:
            sides = ["left", *["right"] * (len(row) - 1)]
            cells = (f'<{tag} style="text-align:{s}">{html.escape(c)}</{tag}>' for s, c in zip(sides, row, strict=True))
            return f"<tr>{''.join(cells)}</tr>"

        bodies = "".join(
            f"<tbody>{''.join(line(row, 'td') for row in part)}</tbody>"
            for part in self._aligned(FIGURE_SPACE, POINT_SPACE)._sections()[1:]
        )
        return f'<table class="mpecdemand"><thead>{line(self.header, "th")}</thead>{bodies}</table>'


def _one_line(cell: str) -> str:
    return " ".join(cell.split())
