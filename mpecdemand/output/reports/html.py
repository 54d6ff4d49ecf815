"""A self-contained HTML page. It loads nothing from elsewhere, and it escapes all text, since some is the user's."""

import base64
import datetime
import html
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pandas as pd

from mpecdemand import __version__
from mpecdemand.common.errors import EstimationWarning
from mpecdemand.common.writing import atomically
from mpecdemand.output.reports.figures import as_png
from mpecdemand.output.results.formats import Grid

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d1d1f; max-width: 58rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.7rem; line-height: 1.2; } h2 { font-size: 1.15rem; margin: 2rem 0 .2rem; }
p { margin: .3rem 0; } .finding { font-size: 1.15rem; margin: .6rem 0; }
.alert { border-left: 4px solid #d9730d; background: #fdf3e7; padding: .4rem .8rem; margin: .6rem 0; }
table { border-collapse: collapse; margin: .6rem 0; display: block; overflow-x: auto; }
th, td { padding: .15rem .7rem; vertical-align: top; font-variant-numeric: tabular-nums; }
.mpecdemand th { vertical-align: bottom; } .mpecdemand td, .facts th { white-space: nowrap; }
.mpecdemand thead, .mpecdemand tbody { border-bottom: 1px solid #444; }
.mpecdemand tbody tr:nth-child(even) { background: #f4f6f8; }
.facts th { text-align: left; padding-left: 0; } .facts td { overflow-wrap: anywhere; }
img { max-width: 100%; display: block; margin: 1rem 0; }
"""


class Page:
    """An HTML page that is built from the top down: each method but `save` adds one part under the last."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.parts = [f"<h1>{html.escape(title)}</h1>"]

    def heading(self, text: str, explanation: str = "") -> None:
        """Start a section, with an optional paragraph under its heading."""
        self.parts.append(f"<h2>{html.escape(text)}</h2>")
        if explanation:
            self.text(explanation)

    def text(self, text: str, kind: str = "") -> None:
        """Add a paragraph. `kind` is its class in `STYLE`: "finding", "alert", or none."""
        self.parts.append(f'<p class="{kind}">{html.escape(text)}</p>')

    def items(self, texts: Iterable[str]) -> None:
        """Add a list with bullets."""
        items = "".join(f"<li>{html.escape(text)}</li>" for text in texts)
        self.parts.append(f"<ul>{items}</ul>")

    def table(self, table: pd.DataFrame | Grid, decimals: Mapping[str, int] | int | None = None) -> None:
        """Add a table. `decimals` applies to a data frame, as in `Grid.of`."""
        grid = table if isinstance(table, Grid) else Grid.of(table, decimals)
        self.parts.append(grid.html())

    def facts(self, facts: Mapping[str, str]) -> None:
        """Add a table of two columns, with each label beside its text."""
        rows = (f"<tr><th>{html.escape(name)}</th><td>{html.escape(value)}</td></tr>" for name, value in facts.items())
        self.parts.append(f'<table class="facts">{"".join(rows)}</table>')

    def figure(self, figure: Any, description: str) -> None:
        """Embed a matplotlib figure as an image, with `description` as its alternative text."""
        source = f"data:image/png;base64,{base64.b64encode(as_png(figure)).decode()}"
        self.parts.append(f'<img alt="{html.escape(description)}" src="{source}">')

    def sources(self, files: Mapping[str, str]) -> None:
        """Add the section that says from which files, on which day and by which version the page was made."""
        data = dict(files) or {"Data": "tables in memory"}
        self.heading("Sources")
        self.facts(data | {"Date": datetime.date.today().isoformat(), "Version": f"mpecdemand {__version__}"})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the page to a file, in UTF-8."""
        head = (
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
            f"<title>{html.escape(self.title)}</title><style>{STYLE}</style>"
        )
        page = f'<html lang="en"><head>{head}</head><body>{"".join(self.parts)}</body></html>'
        with atomically(path) as file:
            file.write(f"<!doctype html>\n{page}\n".encode())


@contextmanager
def collected() -> Iterator[list[str]]:
    """Keep the warnings of a `with` block for a page, in place of showing them.

    The list that it yields is filled when the block ends, with the text of each distinct `EstimationWarning`.
    """
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EstimationWarning)
        yield notes
    ours = [str(warning.message) for warning in caught if issubclass(warning.category, EstimationWarning)]
    notes.extend(dict.fromkeys(ours))
