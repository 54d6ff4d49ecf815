"""Merger screens that need no new equilibrium: pricing pressure, required savings, pass-through and the SSNIP test."""

from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import InputError
from mpecdemand.kernel.choices import Choices
from mpecdemand.kernel.factorisation import diagonal
from mpecdemand.supply.baseline import Baseline, rising_costs
from mpecdemand.supply.bertrand import Conditions
from mpecdemand.supply.scenario import Scenario


def pricing_pressure(scenario: Scenario) -> Array:
    """The margins on sales diverted to newly owned products, for each sale lost."""
    demand, before, margins = scenario.before, scenario.rules_before, scenario.baseline.margins

    def in_block(choices: Choices) -> Array:
        conditions = Conditions(demand, choices, before.ownership, before.retained)
        gained = (scenario.rules.ownership.matrix(choices.block) - conditions.weights) * conditions.slopes.mT
        return -(gained @ choices.block.gather(margins)[..., None])[..., 0] / diagonal(conditions.slopes)

    return demand.by_row(in_block)


def required_savings(scenario: Scenario) -> Array:
    """The fall in each cost, as a fraction, at which the new owners would choose the old prices."""
    old, new = scenario.baseline.costs, Baseline.of(scenario.before, scenario.rules).costs
    fall = np.where(np.abs(old - new) > 1e-11 * np.abs(scenario.baseline.margins), old - new, 0.0)
    return fall / np.where((old > 0) | (fall == 0), np.abs(old).clip(1e-300), np.nan)


def pass_through(baseline: Baseline, market: int) -> tuple[Indices, Array]:
    """The market's rows, and the response of each equilibrium price (row) to each cost."""
    demand, rules = baseline.demand, baseline.rules

    def in_block(choices: Choices) -> tuple[Indices, Array]:
        conditions = Conditions(demand, choices, rules.ownership, rules.retained, rising_costs(demand, baseline.costs))
        rows = choices.block.rows[0, choices.block.present[0]]
        kept, sales = np.ix_(*[np.argsort(rows)] * 2), conditions.divisor[0, :, None]
        jacobian = conditions.jacobian(choices.block.gather(baseline.margins))[0]
        return np.sort(rows), np.linalg.solve((jacobian / sales)[kept], (conditions.stakes[0] / sales)[kept])

    return demand.map(in_block, demand.blocks_of(np.array([market])))[0]


def ssnip(baseline: Baseline, candidate: Mask, rise: float) -> pd.DataFrame:
    """Marginal costs are held where they are."""
    if not isinstance(rise, int | float) or not 0 < rise < 1:
        raise InputError(f"rise is a fraction of the price, such as 0.05, and cannot be {rise!r}.")
    before, markets = baseline.demand, baseline.demand.table.markets
    after, received = (
        before.with_prices(before.prices * (1 + rise * candidate)),
        before.prices * baseline.rules.retained,
    )

    def total(values: Array) -> Array:
        return np.bincount(markets.codes, values * candidate)[present]

    present = np.bincount(markets.codes, candidate) > 0
    if not present.any():
        raise InputError("The candidate market has no products. Name at least one.")
    profit = total(baseline.profits)
    margin = profit / total(received * before.quantities)
    change = total((baseline.margins + rise * received) * after.quantities) / profit - 1
    columns: dict[str, Any] = {"profit_change": change, "margin": margin, "critical_loss": rise / (rise + margin)}
    columns |= {"actual_loss": 1 - total(after.quantities) / total(before.quantities), "is_market": change > 0}
    return pd.DataFrame(columns, markets.levels[present])
