"""What `mpecdemand merger` prints."""

import json
from dataclasses import replace
from typing import Any

import pandas as pd

from mpecdemand.common.errors import listing, silenced
from mpecdemand.reports.merger import Merger
from mpecdemand.results.formats import Grid
from mpecdemand.results.results import Results

HEADINGS = {
    "price_before": "price before",
    "price": "after",
    "price_change_percent": "weighted %",
    "plain_price_change_percent": "plain %",
    "share_before": "share before",
    "share": "after ",
    "profit_change": "profit change",
}


def merger_intervals(merger: Merger, draws: int, **running: Any) -> pd.DataFrame:
    def headline(draw: Results) -> pd.Series:
        with silenced():
            again = replace(merger, fit=draw)
            # A draw counts only if it solves the same markets.
            return again.headline() * (1 if again.outcome.failed_markets.keys() == failed else float("nan"))

    failed = set(merger.outcome.failed_markets)
    return merger.fit.bootstrap(headline, draws, **running).dropna(subset="estimate")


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
