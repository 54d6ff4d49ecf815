"""Several fits side by side, in a table for a terminal, a paper or a spreadsheet."""

import csv
import io
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from mpecdemand.common.errors import InputError, suggestion
from mpecdemand.common.writing import atomically
from mpecdemand.output.results.formats import Grid, number, without_mathjax
from mpecdemand.output.results.results import Results
from mpecdemand.output.results.sections import describe_convergence

# A spreadsheet runs a CSV cell that starts with one of these as a formula, unless an apostrophe comes first.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True, repr=False)
class Comparison:
    """A table with a column for each of `fits`, which shows each estimate above its standard error in brackets.

    `fits` maps headings to fits, and `digits` is the number of significant digits in the text formats.
    """

    fits: dict[str, Results]
    digits: int = 4

    def to_frame(self) -> pd.DataFrame:
        """Return the numbers, with a row for each parameter of any fit, and NaN where a fit lacks it.

        The columns have two levels: the fit's heading, and then `estimate` or `std_error`.
        """
        parts = {
            heading: pd.DataFrame({"estimate": fit.params, "std_error": fit.std_errors})
            for heading, fit in self.fits.items()
        }
        return pd.concat(parts, axis=1, sort=False)

    def to_text(self) -> str:
        """Return the table as plain text."""
        return self._grid().text()

    def to_markdown(self) -> str:
        """Return the table in Markdown."""
        return self._grid().markdown()

    def to_latex(self) -> str:
        """Return the table as a LaTeX tabular."""
        return self._grid().latex()

    def to_html(self) -> str:
        """Return the table as a fragment of HTML."""
        return without_mathjax(self._grid().html())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table to a file. The two formats for spreadsheets keep every digit.

        Parameters
        ----------
        path
            Its ending names the format: .txt, .md, .tex, .html, .csv or .xlsx.
        """
        text_formats = {
            ".txt": self.to_text,
            ".md": self.to_markdown,
            ".tex": self.to_latex,
            ".html": self.to_html,
            ".csv": self._csv,
        }
        suffix = Path(path).suffix.lower()
        if suffix == ".xlsx":
            content = self._workbook()
        elif suffix in text_formats:
            content = (text_formats[suffix]() + "\n").encode()
        else:
            known = [*text_formats, ".xlsx"]
            raise InputError(f"A comparison cannot be saved as '{suffix}'. {suggestion(suffix, known)}")
        with atomically(path) as file:
            file.write(content)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()

    def _grid(self) -> Grid:
        """Return the cells of the text formats. A flag stands in the place of a missing standard error."""
        fits = self.fits.values()
        rows = []
        for name, *numbers in self.to_frame().itertuples(name=None):
            estimates, errors = numbers[::2], numbers[1::2]
            rows.append([name, *(number(float(estimate), self.digits) for estimate in estimates)])
            remarks = [
                fit.flags.get(name) or number(float(error), self.digits)
                for fit, error in zip(fits, errors, strict=True)
            ]
            if any(remarks):
                rows.append(["", *(f"({remark})" if remark else "" for remark in remarks)])
        footer = [
            ["method", *(fit.method for fit in fits)],
            ["objective", *(number(fit.objective, self.digits + 1) for fit in fits)],
            ["rows", *(f"{fit.nobs:,}" for fit in fits)],
            ["converged", *map(describe_convergence, fits)],
        ]
        return Grid(["", *self.fits], rows + footer, len(footer))

    def _spreadsheet_rows(self) -> list[list[object]]:
        """Return a header, the rows of `to_frame` with None for NaN, and a row that says which fits converged."""
        frame = self.to_frame()
        rows: list[list[object]] = [["parameter", *(f"{heading} {kind}" for heading, kind in frame.columns)]]
        for name, *numbers in frame.itertuples(name=None):
            rows.append([name, *(None if math.isnan(value) else value for value in numbers)])
        status: list[object] = ["converged"]
        for fit in self.fits.values():
            status += [fit.converged, None]
        return [*rows, status]

    def _csv(self) -> str:
        """Return the table as comma-separated values, none of which a spreadsheet would run as a formula."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        for row in self._spreadsheet_rows():
            writer.writerow(map(_as_plain_text, row))
        return text.getvalue().rstrip("\n")

    def _workbook(self) -> bytes:
        """Return the table as the content of an Excel file."""
        from openpyxl import Workbook

        book = Workbook()
        for row in self._spreadsheet_rows():
            book.active.append(row)
        for cells in book.active.iter_rows():
            for cell in cells:
                if isinstance(cell.value, str):
                    cell.data_type = "s"  # Otherwise openpyxl stores text that starts with = as a formula.
        buffer = io.BytesIO()
        book.save(buffer)
        return buffer.getvalue()


def compare(fits: Mapping[str, Results] | Iterable[Results], digits: int = 4) -> Comparison:
    """Return a table of fits side by side, which prints and can be saved as text, LaTeX, HTML or a spreadsheet.

    Parameters
    ----------
    fits
        A list of fits, or a mapping from headings to fits.
    digits
        Significant digits.
    """
    if not isinstance(fits, Mapping):
        listed = [fits] if isinstance(fits, Results) else list(fits)
        fits = {f"({k})": fit for k, fit in enumerate(listed, 1)}
    if not fits or not all(isinstance(fit, Results) for fit in fits.values()):
        raise InputError("compare takes a list of fits, or a dictionary from headings to fits.")
    return Comparison({str(heading): fit for heading, fit in fits.items()}, digits)


def _as_plain_text(cell: object) -> object:
    """Return a CSV cell with an apostrophe in front, if it is text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell
