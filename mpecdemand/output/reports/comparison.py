"""Several fits side by side."""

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
from mpecdemand.output.results.formats import Grid, number
from mpecdemand.output.results.results import Results

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True, repr=False)
class Comparison:
    """Estimates, with standard errors in brackets under them."""

    fits: dict[str, Results]
    digits: int = 4

    def to_frame(self) -> pd.DataFrame:
        """Numbers: a row for each parameter, and for each fit the columns `estimate` and `std_error`."""
        parts = {
            label: pd.DataFrame({"estimate": fit.params, "std_error": fit.std_errors})
            for label, fit in self.fits.items()
        }
        return pd.concat(parts, axis=1, sort=False)

    def to_text(self) -> str:
        """As plain text."""
        return self._grid().text()

    def to_markdown(self) -> str:
        """As a Markdown table."""
        return self._grid().markdown()

    def to_latex(self) -> str:
        """As a LaTeX tabular."""
        return self._grid().latex()

    def to_html(self) -> str:
        """As an HTML table."""
        return f'<div class="tex2jax_ignore mathjax_ignore">{self._grid().html()}</div>'

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table to a file.

        Parameters
        ----------
        path
            Its ending names the format: .txt, .md, .tex, .html, .csv or .xlsx.
        """
        texts = {
            ".txt": self.to_text,
            ".md": self.to_markdown,
            ".tex": self.to_latex,
            ".html": self.to_html,
            ".csv": self._csv,
        }
        suffix = Path(path).suffix.lower()
        if suffix not in (*texts, ".xlsx"):
            raise InputError(f"A comparison cannot be saved as '{suffix}'. {suggestion(suffix, [*texts, '.xlsx'])}")
        with atomically(path) as file:
            file.write(self._workbook() if suffix == ".xlsx" else (texts[suffix]() + "\n").encode())

    def _grid(self) -> Grid:
        frame, fits, rows = self.to_frame(), self.fits.values(), []
        for name, row in frame.iterrows():
            rows.append([name, *(number(float(value), self.digits) for value in row.iloc[::2])])
            pairs = zip(fits, row.iloc[1::2], strict=True)
            errors = [fit.flags.get(name) or number(float(error), self.digits) for fit, error in pairs]
            rows += [["", *(f"({error})" if error else "" for error in errors)]] if any(errors) else []
        footer = [
            ["method", *(fit.method for fit in fits)],
            ["objective", *(number(fit.objective, self.digits + 1) for fit in fits)],
            ["rows", *(f"{fit.nobs:,}" for fit in fits)],
            ["converged", *("yes" if fit.converged else "NO" for fit in fits)],
        ]
        return Grid(["", *self.fits], rows + footer, len(footer))

    def _cells(self) -> list[list[object]]:
        frame = self.to_frame()
        header = ["parameter", *(f"{label} {kind}" for label, kind in frame.columns)]
        rows = [
            [name, *(None if math.isnan(v) else v for v in values)] for name, *values in frame.itertuples(name=None)
        ]
        return [
            list(header),
            *rows,
            ["converged", *(cell for fit in self.fits.values() for cell in (fit.converged, None))],
        ]

    def _csv(self) -> str:
        # A spreadsheet runs a CSV cell that starts like a formula, unless an apostrophe comes first.
        rows = [
            [f"'{c}" if isinstance(c, str) and c.startswith(FORMULA_STARTS) else c for c in row]
            for row in self._cells()
        ]
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
        return text.getvalue().rstrip("\n")

    def _workbook(self) -> bytes:
        from openpyxl import Workbook

        book = Workbook()
        for row in self._cells():
            book.active.append(row)
        for cell in (cell for row in book.active.iter_rows() for cell in row if isinstance(cell.value, str)):
            cell.data_type = "s"
        book.save(buffer := io.BytesIO())
        return buffer.getvalue()

    __repr__, _repr_html_ = to_text, to_html


def compare(fits: Mapping[str, Results] | Iterable[Results], digits: int = 4) -> Comparison:
    """Set fits side by side, in a table that prints and can be saved as text, LaTeX, HTML or a spreadsheet.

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
    return Comparison({str(label): fit for label, fit in fits.items()}, digits)
