"""The merger that the command line describes, and its table."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.errors import InputError, listing, suggestion
from mpecdemand.economics.counterfactual import Counterfactual
from mpecdemand.economics.demand import market_codes
from mpecdemand.results.formats import Grid
from mpecdemand.results.results import Results


def simulate_merger(
    fit: Results, groups: Sequence[Sequence[str]], savings: float, markets: Sequence[str] | None
) -> Counterfactual:
    table, firms = fit.problem.table, fit.problem.table.labels(fit.problem.spec.firm)
    owners = np.arange(len(firms.levels))
    for group in groups:
        codes = firms.find(group)
        for unknown in np.flatnonzero(codes < 0).tolist():
            raise InputError(f"There is no firm {group[unknown]}. {suggestion(group[unknown], firms.levels)}")
        if len(set(codes)) < 2:
            raise InputError("--firms needs at least two firms, as in --firms 1 2.")
        owners[np.isin(owners, owners[codes])] = owners[codes[0]]
    merging = table.series((np.bincount(owners)[owners] > 1)[firms.codes], "merging")
    chosen = np.ones(len(table), dtype=bool)
    if markets:
        chosen = table.series(np.isin(table.markets.codes, market_codes(table, markets)), "").to_numpy()
    costs = fit.costs()
    return fit.counterfactual(
        firms=dict(zip(firms.levels, firms.levels[owners], strict=True)),
        costs=(costs - savings * costs.abs() * merging)[chosen],
        products=fit.problem.products[chosen] if markets else None,
    )


def describe_merger(outcome: Counterfactual, groups: Sequence[Sequence[str]]) -> tuple[str, dict[str, Any]]:
    """As text, and as JSON values."""
    solved = outcome.by_market.drop(index=list(outcome.failed_markets)).mean()
    by_firm = outcome.by_firm.assign(profit_change=outcome.by_firm["profit"] - outcome.by_firm["profit_before"])
    totals = pd.DataFrame(
        [[solved[f"{key}_before"], solved[key]] for key in ("consumer_surplus", "hhi")],
        ["consumer surplus", "HHI"],
        ["before", "after"],
    )
    totals.loc["producer surplus"] = by_firm[["profit_before", "profit"]].sum().to_numpy()
    totals["change"] = totals["after"] - totals["before"]
    count = len(outcome.by_market) - len(outcome.failed_markets)
    deals = "; ".join(" + ".join(group) for group in groups)
    heading = f"Merger of {deals}: means over {count} market(s), for each potential consumer"
    failed = [f"No equilibrium in market {listing(outcome.failed_markets, 20)}."] if outcome.failed_markets else []
    text = "\n\n".join([heading, Grid.of(by_firm).text(), Grid.of(totals).text(), *failed])
    content = {
        name: json.loads(frame.to_json(orient="index", double_precision=15))
        for name, frame in (("by_firm", by_firm), ("totals", totals))
    }
    return text, {"converged": outcome.converged, "failed_markets": list(map(str, outcome.failed_markets)), **content}
