"""One description of a change in a market, from which every tool takes its ownership, conduct, taxes and costs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.data.tables.files import Source
from mpecdemand.demand.system import Demand, market_codes
from mpecdemand.supply.scenarios.baseline import Baseline
from mpecdemand.supply.scenarios.changes import Change
from mpecdemand.supply.scenarios.rules import Rules


class HeldPrices(NamedTuple):
    """The prices that do not respond, on the rows of the changed table."""

    is_held: Mask
    new_values: Array  # NaN wherever the table's price stands.


@dataclass(frozen=True)
class Scenario:
    """A user's arguments to `counterfactual`, each resolved once and only when it is needed.

    What is None stays as it was. Resolving late lets a question that needs no firms be asked of data without any.
    """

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
        """The products after the change, matched to those before."""
        return Change.of(self.before, self.products)

    @cached_property
    def markets(self) -> Indices:
        """The original table's code for each market of the changed table."""
        return market_codes(self.before.table, self.change.table.markets.levels)

    @cached_property
    def rules_before(self) -> Rules:
        """The conduct and taxes at the observed prices."""
        return Rules.of(self.before, None, self.ownership_before, self.unit_tax_before, self.ad_valorem_tax_before)

    @cached_property
    def baseline(self) -> Baseline:
        """The costs that the observed prices imply, in the changed table's markets."""
        return Baseline.of(self.before, self.rules_before, self.markets)

    @cached_property
    def rules(self) -> Rules:
        """The conduct and taxes after the change."""
        firm_column = self.before.problem.spec.firm
        return self.rules_before.changed(
            self.change.rows, firm_column, self.firms, self.ownership, self.unit_tax, self.ad_valorem_tax
        )

    @cached_property
    def held(self) -> HeldPrices:
        """What `fixed_prices` says, whether it lists products, marks rows, or gives new prices."""
        rows = self.change.rows
        given = self.fixed_prices
        no_new_values = np.full(len(rows.table), np.nan)
        if given is None:
            return HeldPrices(np.zeros(len(rows.table), dtype=bool), no_new_values)
        if rows.is_list_of_products(given, "fixed_prices"):
            return HeldPrices(rows.marked(given, "fixed_prices"), no_new_values)
        values = rows.values(given, "fixed_prices")
        if pd.api.types.infer_dtype(values) == "boolean":
            return HeldPrices(rows.marked(values.to_numpy(), "fixed_prices"), no_new_values)
        prices = rows.numbers(values.to_numpy(), "fixed_prices", gaps=True)
        return HeldPrices(~np.isnan(prices), prices)

    @cached_property
    def start(self) -> Demand:
        """Demand after the change, before any price has responded. It adds any warnings to the change's notes."""
        change = self.change
        is_held, new_prices = self.held
        demand = change.demand(self.xi, self.pairs)
        change.note_ignored([self.firms, self.costs, self.fixed_prices, self.xi, self.unit_tax, self.ad_valorem_tax])
        responding = ~is_held & ~change.is_entrant
        if self.products is not None and responding.any():
            old_prices = self.before.prices[change.old_rows[responding]]
            if not np.allclose(demand.prices[responding], old_prices):
                change.notes.append(
                    f"New values in the column '{self.before.problem.spec.price}' are only first guesses. Hold them "
                    "with fixed_prices."
                )
        if np.isnan(new_prices).all():
            return demand
        return demand.with_prices(np.where(np.isnan(new_prices), demand.prices, new_prices))
