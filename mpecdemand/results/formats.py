"""A grid of text cells as plain text, Markdown, LaTeX or HTML. Users' names stay text in each."""

import html
import math
import re
from dataclasses import dataclass

import pandas as pd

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

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Grid":
        rows = [[number(cell) for cell in row] for row in frame.itertuples(name=None)]
        return cls([str(frame.index.name or ""), *map(str, frame.columns)], rows)

    def _sections(self) -> list[list[list[str]]]:
        cut = len(self.rows) - self.footer
        return [section for section in ([self.header], self.rows[:cut], self.rows[cut:]) if section]

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]

        def line(row: list[str]) -> str:
            return "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()

        rule = "\n" + "-" * (sum(widths) + 2 * len(widths) - 2) + "\n"
        return rule.join("\n".join(map(line, section)) for section in self._sections())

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

        bodies = "".join(f"<tbody>{''.join(line(row, 'td') for row in part)}</tbody>" for part in self._sections()[1:])
        return f'<table class="mpecdemand"><thead>{line(self.header, "th")}</thead>{bodies}</table>'


def _one_line(cell: str) -> str:
    return " ".join(cell.split())
