"""The parts of a fit's summary, which the printed text and the HTML reports arrange in their own ways."""

import math

import pandas as pd

from mpecdemand.output.results.estimates import Estimates
from mpecdemand.output.results.formats import Grid, number

# A summary should stay about a screen long, so longer tables are cut. The fit itself keeps every row.
MOST_ROWS = 12

# The table of minima has a column for each parameter, and the summary shows only its first few columns.
MOST_COLUMNS = 5

# The objective is what tells two nearby minima apart, so it is shown with more digits than any estimate.
OBJECTIVE_DIGITS = 10
ESTIMATE_DIGITS = 6

# The headings of the tables that set the model's values beside the user's, by their keys in `fit.tables`.
MATCHED_TABLES = {"surveys": "Surveys", "targets": "Targets"}
COLUMN_HEADINGS = {"times_reached": "times reached", "first_start": "first start", "misfit_percent": "misfit %"}


def header_lines(fit: Estimates) -> dict[str, str]:
    """Return the lines above the estimates by label: the status, the data, the estimator's details and its tests."""
    lines = {
        "Converged": describe_convergence(fit),
        "Data": describe_data(fit),
        "Objective": number(fit.objective, OBJECTIVE_DIGITS),
        **fit.details,
    }
    if "j_statistic" in fit.statistics:
        lines[fit.j_test.name] = fit.j_test.figures
    if "supply_statistic" in fit.statistics:
        lines[fit.supply_test.name] = fit.supply_test.figures
    return lines


def describe_convergence(fit: Estimates) -> str:
    """Return "yes", or "NO" in capitals so that it is not overlooked."""
    return "yes" if fit.converged else "NO"


def describe_data(fit: Estimates) -> str:
    """Return the size of the data in words, such as "2,256 rows in 94 markets"."""
    return f"{fit.nobs:,} rows in {len(fit.problem.table.markets.levels):,} markets"


def estimates_grid(fit: Estimates) -> Grid:
    """Return the table of estimates, with their errors, tests and 95% intervals.

    A flag stands in the place of the standard error whose absence it explains. If no parameter has an error, the
    columns for inference are left out.
    """
    rows = []
    intervals = fit.conf_int().to_numpy()
    columns = zip(fit.params.items(), fit.std_errors, fit.tstats, fit.pvalues, intervals, strict=True)
    for (name, estimate), error, t, p, (lower, upper) in columns:
        if math.isnan(error):
            inference = [fit.flags.get(name, ""), "", "", "", ""]
        else:
            inference = [number(error), f"{t:.2f}", f"{p:.3f}", number(lower), number(upper)]
        rows.append([name, number(estimate, ESTIMATE_DIGITS), *inference])
    if fit.std_errors.isna().all():
        return Grid(["", "estimate", ""], [row[:3] for row in rows])
    header = ["", "estimate", "std. error", "t", "p", "2.5%", "97.5%"]
    return Grid(header, rows, spare=(header.index("t"), header.index("p")))


def further_grids(fit: Estimates) -> dict[str, Grid]:
    """Return the tables under the estimates by heading: minima, identified set, matched moments and constraints."""
    grids = {}
    if _shows_minima(fit):
        grids["Distinct minima"] = _corner_grid(fit.tables["minima"])
    if len(fit.tables.get("identified_set", ())):
        grids["Range over the set of minima"] = _corner_grid(fit.tables["identified_set"])
    for key, heading in MATCHED_TABLES.items():
        if key in fit.tables:
            grids[heading] = _matched_grid(fit.tables[key])
    binding = {name: price for name, price in fit.shadow_prices.items() if price}
    if binding:
        heading = "Binding constraints"
        if len(binding) > MOST_ROWS:
            heading += f" ({MOST_ROWS} of {len(binding)})"
        grids[heading] = Grid.of(pd.DataFrame({"shadow price": binding}).head(MOST_ROWS))
    return grids


def _shows_minima(fit: Estimates) -> bool:
    """Say whether to list the minima: always if the user chose the starts, and otherwise only if there are several."""
    count = len(fit.tables.get("minima", ()))
    return count > 1 if fit.options.get("starts") == "auto" else count > 0


def _corner_grid(table: pd.DataFrame) -> Grid:
    """Return the first rows and columns of a table that may be large."""
    return Grid.of(table.iloc[:MOST_ROWS, :MOST_COLUMNS].rename(columns=COLUMN_HEADINGS))


def _matched_grid(table: pd.DataFrame) -> Grid:
    """Return a table of survey moments or calibration targets, with its two levels of row labels joined."""
    labels = [f"{source}: {moment}" for source, moment in table.index]
    return Grid.of(table.rename(columns=COLUMN_HEADINGS).set_axis(labels), {"z": 2})
