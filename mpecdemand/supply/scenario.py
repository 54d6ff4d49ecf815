"""One description of a change in a market, from which every tool takes its ownership, conduct, taxes and costs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.data.tables.table import Source
from mpecdemand.demand.system import Demand, market_codes
from mpecdemand.supply.baseline import Baseline
from mpecdemand.supply.changes import Change
from mpecdemand.supply.rules import Rules


@dataclass(frozen=True)
class Scenario:
    """The fields are the arguments of `counterfactual`. Those that are None stay as they were."""

    before: Demand
    firms: Any = None
    costs: Any = None
    products: Source | None = None
    fixed_prices: Any = None
    xi: Any = None
    pairs: Source | None = None
    ownership: Any = None
    unit_tax: Any = None
    ad_valorem_tax: Any = None
    ownership_before: Any = None
    unit_tax_before: Any = None
    ad_valorem_tax_before: Any = None

    @cached_property
    def change(self) -> Change:
        return Change.of(self.before, self.products)

    @cached_property
    def markets(self) -> Indices:
        """The changed table's, as codes of the original."""
        return market_codes(self.before.table, self.change.table.markets.levels)

    @cached_property
    def rules_before(self) -> Rules:
        return Rules.of(self.before, None, self.ownership_before, self.unit_tax_before, self.ad_valorem_tax_before)

    @cached_property
    def baseline(self) -> Baseline:
        return Baseline.of(self.before, self.rules_before, self.markets)

    @cached_property
    def rules(self) -> Rules:
        given = self.firms, self.ownership, self.unit_tax, self.ad_valorem_tax
        return self.rules_before.changed(self.change.rows, self.before.problem.spec.firm, *given)

    @cached_property
    def held(self) -> tuple[Mask, Array]:
        """Which prices are held, and at what if that is new."""
        rows, given = self.change.rows, self.fixed_prices
        unchanged = np.full(len(rows.table), np.nan)
        if given is None:
            return ~np.isnan(unchanged), unchanged
        if rows.is_list_of_products(given, "fixed_prices"):
            return rows.marked(given, "fixed_prices"), unchanged
        if pd.api.types.infer_dtype(values := rows.values(given, "fixed_prices")) == "boolean":
            return rows.marked(values.to_numpy(), "fixed_prices"), unchanged
        prices = rows.numbers(values.to_numpy(), "fixed_prices", gaps=True)
        return ~np.isnan(prices), prices

    @cached_property
    def start(self) -> Demand:
        """Demand after the change, before any price has responded."""
        change, (held, prices), price = self.change, self.held, self.before.problem.spec.price
        demand = change.demand(self.xi, self.pairs)
        change.note_ignored([self.firms, self.costs, self.fixed_prices, self.xi, self.unit_tax, self.ad_valorem_tax])
        guessing = ~held & (change.places >= 0) & (self.products is not None)
        if guessing.any() and not np.allclose(demand.prices[guessing], self.before.prices[change.places[guessing]]):
            change.notes.append(
                f"New values in the column '{price}' are only first guesses. Hold them with fixed_prices."
            )
        return (
            demand if np.isnan(prices).all() else demand.with_prices(np.where(np.isnan(prices), demand.prices, prices))
        )
