"""The table that compares each firm's prices, shares and profits before and after a change."""

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.demand.system import Demand
from mpecdemand.supply.scenarios.scenario import Scenario


def compare_firms(scenario: Scenario, after: Demand, profits: Array, solved: Mask) -> pd.DataFrame:
    """Return means over the changed table's `solved` markets, with a row for each product's original firm.

    `profits` are those of the changed table's rows. Prices are weighted by the original sales, so that a shift in
    sales between a firm's products does not look like a change in its prices.
    """
    before = scenario.before
    old_rows = scenario.change.old_rows
    firms, labels = _original_firms(scenario)
    compared_before = np.isin(before.table.markets.codes, scenario.markets[solved])
    compared_after = solved[after.table.markets.codes]
    n_markets = max(int(solved.sum()), 1)

    def mean_before(values: Array) -> Array:
        old_firms = scenario.rules_before.firms.codes
        return np.bincount(old_firms[compared_before], values[compared_before], len(labels)) / n_markets

    def mean_after(values: Array) -> Array:
        return np.bincount(firms[compared_after], values[compared_after], len(labels)) / n_markets

    def weighted_mean(values: Array, weights: Array) -> Array:
        with np.errstate(invalid="ignore"):  # A firm that has only entrants has no weight, and so gets NaN.
            return mean_after(weights * values) / mean_after(weights)

    incumbent = 1.0 * (old_rows >= 0)
    old_sales = incumbent * before.quantities[old_rows]
    old_price = weighted_mean(before.prices[old_rows], old_sales)
    price = weighted_mean(after.prices, old_sales)
    with np.errstate(invalid="ignore"):
        price_changes = after.prices / before.prices[old_rows] - 1
    columns = {
        "price_before": old_price,
        "price": price,
        "price_change_percent": 100 * (price / old_price - 1),
        "share_before": mean_before(before.shares),
        "share": mean_after(after.shares),
        "profit_before": mean_before(scenario.baseline.profits),
        "profit": mean_after(profits),
        "plain_price_change_percent": 100 * weighted_mean(price_changes, incumbent),
    }
    table = pd.DataFrame(columns, labels)
    return table[table["share_before"] + table["share"] > 0]


def _original_firms(scenario: Scenario) -> tuple[Indices, pd.Index]:
    """Return a firm's code for each changed row, and the labels: the original firms, and then any new ones.

    An incumbent goes with the firm that had it before the change, and an entrant with the firm that brings it.
    """
    old_firms = scenario.rules_before.firms
    owners = scenario.rules.firms
    is_entrant = scenario.change.is_entrant
    code_of_owner = old_firms.find(owners.levels)
    newcomers = np.flatnonzero((code_of_owner < 0) & (np.bincount(owners.codes, is_entrant) > 0))
    code_of_owner[newcomers] = len(old_firms.levels) + np.arange(len(newcomers))
    codes = np.where(is_entrant, code_of_owner[owners.codes], old_firms.codes[scenario.change.old_rows])
    return codes, old_firms.levels.append(owners.levels[newcomers]).rename(old_firms.levels.name)
