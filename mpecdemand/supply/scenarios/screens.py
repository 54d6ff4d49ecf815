"""Merger screens that need no new equilibrium: pricing pressure, required savings, pass-through and the SSNIP test."""

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import InputError
from mpecdemand.demand.substitution import in_table_order
from mpecdemand.kernel.choices import Choices
from mpecdemand.kernel.factorisation import diagonal
from mpecdemand.supply.scenarios.baseline import Baseline, cost_slopes, has_cost_curves
from mpecdemand.supply.scenarios.scenario import Scenario

# A change in an implied cost below this fraction of the margin is rounding error, and is reported as no change.
UNCHANGED_COST = 1e-11


def pricing_pressure(scenario: Scenario) -> Array:
    """Return, by row, the cut in a product's own cost that would offset what the merger does to its condition.

    If firms set prices, that is the margins on the sales diverted to newly owned products, for each sale lost.
    """
    demand = scenario.before
    retained = scenario.rules_before.retained
    margins = scenario.baseline.margins

    def in_block(choices: Choices) -> Array:
        view = demand.view(choices)
        before = scenario.rules_before.conduct.incentives(view, retained)
        after = scenario.rules.conduct.incentives(view, retained)
        block_margins = choices.block.gather(margins)
        return (before.residuals(block_margins) - after.residuals(block_margins)) / diagonal(after.margin_jacobian())

    return demand.by_row(in_block)


def required_savings(scenario: Scenario) -> Array:
    """Return the fall in each cost, as a fraction, at which the new owners would choose the old prices.

    It is NaN where a cost that must fall is not positive.
    """
    old_costs = scenario.baseline.costs
    fall = old_costs - Baseline.of(scenario.before, scenario.rules).costs
    must_change = np.abs(fall) > UNCHANGED_COST * np.abs(scenario.baseline.margins)
    return np.where(must_change, fall / np.where(old_costs > 0, old_costs, np.nan), 0.0)


def pass_through(baseline: Baseline, market: int) -> tuple[Indices, Array]:
    """Return one market's rows, and the derivative of each equilibrium price (row) in each cost.

    The residuals r stay zero, and a rise in a cost lowers its margin, so this is inverse(dr/dprices) dr/dmargins.
    """
    demand = baseline.demand
    rules = baseline.rules

    def in_block(choices: Choices) -> tuple[Indices, Array]:
        block = choices.block
        incentives = rules.conduct.incentives(demand.view(choices), rules.retained)
        slopes = block.gather(cost_slopes(demand, baseline.costs)) if has_cost_curves(demand) else None
        in_prices = incentives.price_jacobian(block.gather(baseline.margins), slopes)
        rows, columns = in_table_order(block)
        pairs = np.ix_(columns, columns)
        return rows, np.linalg.solve(in_prices[0][pairs], incentives.margin_jacobian()[0][pairs])

    return demand.map(in_block, demand.blocks_of(np.array([market])))[0]


def ssnip(baseline: Baseline, candidate: Mask, rise: float) -> pd.DataFrame:
    """Test whether a monopolist of the `candidate` rows would gain from raising their prices by the fraction `rise`.

    Other prices and all marginal costs are held where they are. There is a row for each market with a candidate.
    """
    if not isinstance(rise, int | float) or not 0 < rise < 1:
        raise InputError(f"rise is a fraction of the price, such as 0.05, and cannot be {rise!r}.")
    before = baseline.demand
    markets = before.table.markets
    tested = np.bincount(markets.codes, candidate) > 0
    if not tested.any():
        raise InputError("The candidate market has no products. Name at least one.")

    def total(values: Array) -> Array:
        return np.bincount(markets.codes, values * candidate)[tested]

    after = before.with_prices(before.prices * (1 + rise * candidate))
    net_prices = before.prices * baseline.rules.retained
    profit = total(baseline.profits)
    margin = profit / total(net_prices * before.quantities)
    profit_change = total((baseline.margins + rise * net_prices) * after.quantities) / profit - 1
    columns = {
        "profit_change": profit_change,
        "margin": margin,
        "critical_loss": rise / (rise + margin),
        "actual_loss": 1 - total(after.quantities) / total(before.quantities),
        "is_market": profit_change > 0,
    }
    return pd.DataFrame(columns, markets.levels[tested])
