"""What `mpecdemand merger` prints."""

import json
from dataclasses import replace
from typing import Any

import pandas as pd

from mpecdemand.common.errors import listing, silenced, warn
from mpecdemand.output.reports.merger import Merger
from mpecdemand.output.results.formats import Grid
from mpecdemand.output.results.results import Results

SOLVED = "markets solved"
HEADINGS = {
    "price_before": "price",
    "price": "after",
    "price_change_percent": "weighted %",
    "plain_price_change_percent": "plain %",
    "share_before": "share",
    "share": "after ",
    "profit_change": "profit gain",
}


def merger_intervals(merger: Merger, draws: int, **running: Any) -> pd.DataFrame:
    def headline(draw: Results) -> pd.Series:
        with silenced():
            again = replace(merger, fit=draw)
            return pd.concat([again.headline(), pd.Series({SOLVED: float(again.n_markets)})])

    table = merger.fit.bootstrap(headline, draws, **running).dropna(subset="estimate")
    if (fewest := table.loc[SOLVED, "lower"]) < merger.n_markets:
        warn(
            f"Some draws have an equilibrium in only about {fewest:.0f} of the {merger.n_markets} markets. Each draw's "
            "figures are over the markets that it solves."
        )
    return table.drop(index=SOLVED)


def describe_merger(merger: Merger, intervals: pd.DataFrame | None) -> tuple[str, dict[str, Any]]:
    """As text, and as JSON values."""
    outcome, totals = merger.outcome, merger.totals()
    by_firm = outcome.by_firm.assign(profit_change=outcome.by_firm["profit"] - outcome.by_firm["profit_before"])
    shown = Grid.of(
        by_firm[list(HEADINGS)].rename(columns=HEADINGS).rename_axis("firm"), {"weighted %": 2, "plain %": 2}, 4
    )
    parts = [f"Merger of {merger.name}\nMeans over {merger.n_markets} market(s), for each potential consumer"]
    parts += [
        f"{shown.text()}\nPrice changes are weighted by sales before the merger, or are plain means.",
        Grid.of(totals).text(),
    ]
    tables = {"by_firm": by_firm, "totals": totals}
    if intervals is not None:
        tables["intervals"] = intervals
        parts.append(
            f"Changes in percent, with 95% intervals\n{Grid.of(intervals[['estimate', 'lower', 'upper']], 2).text()}"
        )
    parts += [f"No equilibrium in market {listing(outcome.failed_markets)}."] if outcome.failed_markets else []
    content = {name: json.loads(frame.to_json(orient="index", double_precision=15)) for name, frame in tables.items()}
    head = {"converged": outcome.converged, "failed_markets": list(map(str, outcome.failed_markets))}
    return "\n\n".join(parts), head | content | {"notes": outcome.notes}
