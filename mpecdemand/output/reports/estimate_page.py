"""One self-contained HTML page about a fit: what it found first, and how it was solved last."""

import os
from collections.abc import Mapping
from contextlib import suppress

import pandas as pd

from mpecdemand.common.errors import InputError, NumericalError
from mpecdemand.common.writing import require_writable
from mpecdemand.output.reports.html import Page, collected
from mpecdemand.output.reports.plots import available_plots, plot
from mpecdemand.output.results.results import TITLES, Results

TABLES = {
    "estimates": "Raw and corrected estimates",
    "iota_path": "Path over iota",
    "binding_cubes": "Cubes that bind most",
}
SOLVER_DETAILS = ("Search", "Solver", "Iterations", "Largest share residual", "Optimality", "Active bounds")
WORDS = {"partial_r2": "partial R²", "f_statistic": "F", "conditional_f": "conditional F"}
QUANTILES = {"Least": 0, "Lower quartile": 0.25, "Median": 0.5, "Upper quartile": 0.75, "Greatest": 1}


def report(fit: Results, path: str | os.PathLike[str]) -> None:
    """Write the estimates, what they imply, every warning, and the plots that apply, as one page.

    Parameters
    ----------
    fit
        From any estimator.
    path
        The HTML file.
    """
    require_writable(path, fit.problem.paths.values())
    estimate_page(fit, fit.problem.files).save(path)


def estimate_page(fit: Results, files: Mapping[str, str]) -> Page:
    page, (details, grids), plots = Page(TITLES[fit.method]), fit._sections(), available_plots(fit)
    with collected() as warned:
        implied = _implied(fit)
    cautions = [*(note for note in fit.notes if note.startswith("NOT CONVERGED")), *fit.health.values(), *warned]
    for caution in cautions:
        page.text(caution, "alert")
    page.heading("Estimates", f"From {details.pop('Data')}.")
    page.table(grids.pop(""))
    if len(implied):
        page.heading("Elasticities and margins", "Over all products and markets. A margin is (price - cost) / price.")
        page.table(implied, 2)
    _draw(page, fit, [kind for kind in plots if kind not in ("progress", "estimates")])
    for heading, grid in grids.items():
        page.heading(heading)
        page.table(grid)
    for key in TABLES.keys() & fit.tables.keys():
        page.heading(TABLES[key])
        page.table(fit.tables[key].head(15).rename(columns=_words))
    with suppress(InputError):
        if fit.method not in ("bounds", "calibrate") and len(strength := fit.first_stage()):
            page.heading("First stage")
            page.table(strength.rename(columns=_words))
    if notes := [note for note in (*fit.problem.notes, *fit.notes) if note not in cautions]:
        page.heading("Notes")
        page.items(notes)
    page.heading("Method")
    page.facts({name: value for name, value in details.items() if name not in SOLVER_DETAILS})
    page.sources(files)
    if solver := {name: value for name, value in details.items() if name in SOLVER_DETAILS}:
        page.heading("Solver")
        page.facts(solver)
        _draw(page, fit, [kind for kind in plots if kind == "progress"])
    return page


def _words(name: object) -> str:
    return WORDS.get(str(name), str(name).replace("_", " "))


def _implied(fit: Results) -> pd.DataFrame:
    rows = {}
    with suppress(InputError, NumericalError):
        rows["Own-price elasticity"] = fit.own_elasticities()
        rows["Market elasticity"] = fit.market_elasticity()
        rows["Margin (%)"] = 100 * fit.markups()
    return pd.DataFrame(
        [own.quantile(list(QUANTILES.values())).tolist() for own in rows.values()], list(rows), list(QUANTILES)
    )


def _draw(page: Page, fit: Results, kinds: list[str]) -> None:
    for kind in kinds:
        try:
            page.figure(plot(fit, kind), f"Plot of {kind}")
        except (InputError, NumericalError) as error:
            page.text(f"The plot of {kind} could not be drawn. {error}")
