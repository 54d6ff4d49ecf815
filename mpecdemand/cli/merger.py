"""What `mpecdemand merger` prints, as text or as JSON, and its bootstrap intervals."""

import json
from dataclasses import replace
from typing import Any

import pandas as pd

from mpecdemand.common.errors import listing, silenced, warn
from mpecdemand.output.reports.merger import Merger
from mpecdemand.output.results.formats import Grid
from mpecdemand.output.results.results import Results

# The label under which each draw of the bootstrap reports its count of markets with an equilibrium.
SOLVED = "markets solved"

# The columns that are printed by firm, with headings short enough for a terminal.
HEADINGS = {
    "price_before": "price",
    "price": "after",
    "price_change_percent": "weighted %",
    "plain_price_change_percent": "plain %",
    "share_before": "share",
    "share": "after ",  # The space keeps it distinct from the other "after".
    "profit_change": "profit gain",
}

# The most decimals that pandas will write in JSON. Its default is 10.
JSON_DECIMALS = 15


def merger_intervals(merger: Merger, draws: int, **running: Any) -> pd.DataFrame:
    """Return the table of `Results.bootstrap` for the merger's headline, and warn if draws solve fewer markets.

    `running` holds the options for many solves.
    """

    def headline(draw: Results) -> pd.Series:
        with silenced():
            again = replace(merger, fit=draw)
            return pd.concat([again.headline(), pd.Series({SOLVED: float(again.n_markets)})])

    table = merger.fit.bootstrap(headline, draws, **running).dropna(subset="estimate")
    fewest = table.loc[SOLVED, "lower"]
    if fewest < merger.n_markets:
        warn(
            f"Some draws have an equilibrium in only about {fewest:.0f} of the {merger.n_markets} markets. Each draw's "
            "figures are over the markets that it solves."
        )
    return table.drop(index=SOLVED)


def merger_text(merger: Merger, intervals: pd.DataFrame | None) -> str:
    """Return the changes by firm, the totals, any intervals and any failed markets, for a terminal."""
    by_firm = _by_firm(merger)[list(HEADINGS)].rename(columns=HEADINGS).rename_axis("firm")
    firms = Grid.of(by_firm, {"weighted %": 2, "plain %": 2}, digits=4)
    parts = [
        f"Merger of {merger.name}\nMeans over {merger.n_markets} market(s), for each potential consumer",
        f"{firms.text()}\nPrice changes are weighted by sales before the merger, or are plain means.",
        Grid.of(merger.totals()).text(),
    ]
    if intervals is not None:
        changes = Grid.of(intervals[["estimate", "lower", "upper"]], 2)
        parts.append(f"Changes in percent, with 95% intervals\n{changes.text()}")
    if merger.outcome.failed_markets:
        parts.append(f"No equilibrium in market {listing(merger.outcome.failed_markets)}.")
    return "\n\n".join(parts)


def merger_json(merger: Merger, intervals: pd.DataFrame | None) -> dict[str, Any]:
    """Return the same tables as JSON values, each by row and then by column, with the status and the notes."""
    outcome = merger.outcome
    tables = {"by_firm": _by_firm(merger), "totals": merger.totals()}
    if intervals is not None:
        tables["intervals"] = intervals
    content: dict[str, Any] = {"converged": outcome.converged, "failed_markets": list(map(str, outcome.failed_markets))}
    for name, table in tables.items():
        # Going through pandas' writer turns NaN into null and labels into strings.
        content[name] = json.loads(table.to_json(orient="index", double_precision=JSON_DECIMALS))
    content["notes"] = outcome.notes
    return content


def _by_firm(merger: Merger) -> pd.DataFrame:
    """Return the counterfactual's table by firm, with the column `profit_change` added."""
    table = merger.outcome.by_firm
    return table.assign(profit_change=table["profit"] - table["profit_before"])
