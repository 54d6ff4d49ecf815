"""One self-contained HTML page about a fit: its warnings and what it found first, and how it was solved last."""

import os
from collections.abc import Mapping
from contextlib import suppress

import pandas as pd

from mpecdemand.common.errors import InputError, NumericalError
from mpecdemand.common.writing import require_writable
from mpecdemand.output.reports.html import Page, collected
from mpecdemand.output.reports.plots import available_plots, plot
from mpecdemand.output.results import sections
from mpecdemand.output.results.methods import traits_of
from mpecdemand.output.results.record import all_notes
from mpecdemand.output.results.results import Results

# The headings of the tables that the page has beyond the summary's, by their keys in `fit.tables`.
TABLES = {
    "estimates": "Raw and corrected estimates",
    "iota_path": "Path over iota",
    "binding_cubes": "Cubes that bind most",
}

# There may be thousands of cubes. They are sorted by their contribution, so the first rows are those that matter.
MOST_ROWS = 15

# The keys of `fit.details` that go in the last section. Any other goes under "Method".
SOLVER_DETAILS = ("Search", "Solver", "Iterations", "Largest share residual", "Optimality", "Active bounds")

COLUMN_HEADINGS = {"partial_r2": "partial R²", "f_statistic": "F", "conditional_f": "conditional F"}
QUANTILES = {"Least": 0, "Lower quartile": 0.25, "Median": 0.5, "Upper quartile": 0.75, "Greatest": 1}


def report(fit: Results, path: str | os.PathLike[str]) -> None:
    """Write the estimates, what they imply, every warning, and the plots that apply, as one HTML page.

    Parameters
    ----------
    fit
        A fit from any estimator.
    path
        The HTML file.
    """
    require_writable(path, fit.problem.paths.values())
    estimate_page(fit, fit.problem.files).save(path)


def estimate_page(fit: Results, files: Mapping[str, str]) -> Page:
    """Return the page about a fit. `files` describes its sources by label, such as {"Model file": "cereal.toml"}."""
    page = Page(traits_of(fit.method).title)
    with collected() as warned:
        implied = _elasticities_and_margins(fit)
    # The notes of a fit that did not converge say why, which the reader must see before any number.
    alerts = [*(fit.health.values() if fit.converged else fit.notes), *warned]
    for alert in alerts:
        page.text(alert, "alert")

    page.heading("Estimates", f"From {sections.describe_data(fit)}.")
    page.table(sections.estimates_grid(fit))
    if len(implied):
        page.heading("Elasticities and margins", "Over all products and markets. A margin is (price - cost) / price.")
        page.table(implied, 2)
    for kind in available_plots(fit):
        if kind not in ("estimates", "progress"):  # The first repeats the table, and the second comes last.
            _add_plot(page, fit, kind)
    _add_tables(page, fit)
    _add_first_stage(page, fit)
    if notes := [note for note in all_notes(fit) if note not in alerts]:
        page.heading("Notes")
        page.items(notes)
    _add_method(page, fit, files)
    return page


def _elasticities_and_margins(fit: Results) -> pd.DataFrame:
    """Return the `QUANTILES`, in columns, of as many of these outputs as the fit has. Without prices it has none."""
    outputs = {}
    with suppress(InputError, NumericalError):
        outputs["Own-price elasticity"] = fit.own_elasticities()
        outputs["Market elasticity"] = fit.market_elasticity()
        outputs["Margin (%)"] = 100 * fit.markups()
    rows = [values.quantile(list(QUANTILES.values())).tolist() for values in outputs.values()]
    return pd.DataFrame(rows, list(outputs), list(QUANTILES))


def _add_plot(page: Page, fit: Results, kind: str) -> None:
    """Add a plot, or the reason why it could not be drawn, so that one failure does not cost the whole page."""
    try:
        page.figure(plot(fit, kind), f"Plot of {kind}")
    except (InputError, NumericalError) as error:
        page.text(f"The plot of {kind} could not be drawn. {error}")


def _add_tables(page: Page, fit: Results) -> None:
    """Add the summary's further tables, and then those of `TABLES` that the fit has."""
    for heading, grid in sections.further_grids(fit).items():
        page.heading(heading)
        page.table(grid)
    for key, heading in TABLES.items():
        if key in fit.tables:
            page.heading(heading)
            page.table(fit.tables[key].head(MOST_ROWS).rename(columns=_column_heading))


def _add_first_stage(page: Page, fit: Results) -> None:
    """Add the strength of the instruments, if the fit has instrumented regressors."""
    if not traits_of(fit.method).has_first_stage:
        return
    try:
        strength = fit.first_stage()
    except InputError:
        return
    if len(strength):
        page.heading("First stage")
        page.table(strength.rename(columns=_column_heading))


def _add_method(page: Page, fit: Results, files: Mapping[str, str]) -> None:
    """Add the closing sections: the summary's header lines, the sources, and what the solver did."""
    lines = sections.header_lines(fit)
    del lines["Data"]  # It stands above the estimates.
    page.heading("Method")
    page.facts({label: line for label, line in lines.items() if label not in SOLVER_DETAILS})
    page.sources(files)
    if solver := {label: line for label, line in lines.items() if label in SOLVER_DETAILS}:
        page.heading("Solver")
        page.facts(solver)
        if "progress" in available_plots(fit):
            _add_plot(page, fit, "progress")


def _column_heading(name: object) -> str:
    return COLUMN_HEADINGS.get(str(name), str(name).replace("_", " "))
