"""One self-contained HTML page about a fit."""

import base64
import html
import io
import os

from mpecdemand.common.errors import InputError, NumericalError
from mpecdemand.common.writing import atomically
from mpecdemand.reports.plots import available_plots, plot
from mpecdemand.results.formats import Grid
from mpecdemand.results.results import TITLES, Results

STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1d1d1f; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h3 { font-size: 1.5rem; } h4 { margin-bottom: .3rem; }
table { border-collapse: collapse; margin: 1rem 0; display: block; overflow-x: auto; }
th, td { padding: .15rem .7rem; vertical-align: top; font-variant-numeric: tabular-nums; }
th { white-space: nowrap; }
.mpecdemand thead, .mpecdemand tbody { border-bottom: 1px solid #444; }
.mpecdemand tbody tr:nth-child(even) { background: #f4f6f8; }
img { max-width: 100%; display: block; margin: 2rem 0; }
"""
TABLES = {
    "estimates": "Raw and corrected estimates",
    "iota_path": "Path over iota",
    "binding_cubes": "Cubes that bind most",
}


def report(fit: Results, path: str | os.PathLike[str]) -> None:
    """Write the summary, the first stage and every plot that applies. The page loads nothing from elsewhere."""
    parts = [fit.summary()._repr_html_()]
    tables = {heading: fit.tables[key].head(15) for key, heading in TABLES.items() if key in fit.tables}
    if fit.method != "bounds" and len(strength := fit.first_stage()):
        tables["First stage"] = strength
    parts += [f"<h4>{heading}</h4>{Grid.of(table).html()}" for heading, table in tables.items()]
    for kind in available_plots(fit):
        try:
            plot(fit, kind).savefig(buffer := io.BytesIO(), format="png", dpi=110)
        except (InputError, NumericalError) as error:
            parts.append(f"<p>The plot of {kind} could not be drawn. {html.escape(str(error))}</p>")
            continue
        parts.append(
            f'<img alt="Plot of {kind}" src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}">'
        )
    head = (
        f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{TITLES[fit.method]}</title>'
    )
    page = f'<html lang="en"><head>{head}<style>{STYLE}</style></head><body>{"".join(parts)}</body></html>'
    with atomically(path) as file:
        file.write(f"<!doctype html>\n{page}\n".encode())
