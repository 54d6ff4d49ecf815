"""A merger of named firms, and the tables that describe it. The firms that merge are its parties."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Indices
from mpecdemand.common.errors import InputError, silenced, suggestion
from mpecdemand.data.tables.table import Labels
from mpecdemand.demand.substitution import product_labels
from mpecdemand.demand.system import market_codes
from mpecdemand.output.results.results import Results
from mpecdemand.supply.scenarios.counterfactual import Counterfactual

# The labels of `Merger.headline`, which are also keys in the command's JSON.
PARTY_PRICES = "The parties' prices"
RIVAL_PRICES = "Rivals' prices"
ALL_PRICES = "All prices"
CONSUMER_SURPLUS = "Consumer surplus"

# The last two columns of `Merger.diversion`.
OTHER_FIRMS = "Other firms"
OUTSIDE_GOOD = "Outside good"

# The relative change in prices for the central difference behind diversion. Its error is of order step^2 from
# truncation and 1e-16 / step from rounding, both far under the one decimal of a percent that is shown.
PRICE_STEP = 1e-6


@dataclass(frozen=True)
class Merger:
    """A merger under the demand of `fit`, whose equilibrium is solved when it is first needed.

    Attributes
    ----------
    groups
        The labels of the firms in each group that becomes one firm. Groups that share a firm become one.
    savings
        The fraction by which the parties' marginal costs fall.
    markets
        The labels of the markets to simulate, or None for all.
    """

    fit: Results
    groups: Sequence[Sequence[str]]
    savings: float = 0.0
    markets: Sequence[str] | None = None

    @property
    def name(self) -> str:
        """The parties in words, such as "1 + 2; 3 + 4"."""
        return "; ".join(" + ".join(group) for group in self.groups)

    @cached_property
    def products(self) -> pd.DataFrame:
        """The rows of the user's table before the merger, in its order and numbered from zero.

        The columns are `market`, `product`, `firm`, the `owner` after the merger, whether the firm is a `party`,
        whether the market is `chosen`, the `price`, and the `sales` for each potential consumer.
        """
        table, demand = self.fit.problem.table, self.fit.demand
        firms = table.labels(self.fit.problem.spec.firm)
        owners = self._owners(firms)
        is_party = np.bincount(owners)[owners] > 1
        columns = {
            "market": table.markets.values,
            "product": product_labels(demand),
            "firm": firms.values,
            "owner": firms.levels[owners[firms.codes]],
            "party": is_party[firms.codes],
            "chosen": np.isin(table.markets.codes, market_codes(table, self.markets or table.markets.levels)),
            "price": demand.prices,
            "sales": demand.quantities,
        }
        return pd.DataFrame({name: table.series(values, name).array for name, values in columns.items()})

    @cached_property
    def outcome(self) -> Counterfactual:
        """The equilibrium after the merger, in the chosen markets."""
        chosen = self.products["chosen"].to_numpy()
        costs = None
        if self.savings:
            with silenced():  # The counterfactual gives the same warnings about costs.
                before = self.fit.costs().to_numpy()
            # The absolute value makes a saving lower even a cost that is estimated to be negative.
            costs = (before - self.savings * np.abs(before) * self.products["party"].to_numpy())[chosen]
        products = self.fit.problem.products[chosen] if self.markets else None
        return self.fit.counterfactual(self.products["owner"].to_numpy()[chosen], costs, products)

    @cached_property
    def solved(self) -> pd.DataFrame:
        """The rows of `products` in the chosen markets that have an equilibrium, with the column `new_price`."""
        rows = self.products[self.products["chosen"]].assign(new_price=self.outcome.prices.to_numpy())
        return rows[rows["new_price"].notna()]

    @property
    def n_markets(self) -> int:
        """The number of chosen markets that have an equilibrium."""
        return len(self.outcome.by_market) - len(self.outcome.failed_markets)

    def price_changes(self, by: list[str]) -> pd.DataFrame:
        """Return mean prices and their changes, with a row for each group of the columns `by` of `products`.

        `before` and `after` are prices weighted by sales before the merger, and `weighted` is the change between them
        in percent. `plain` is the unweighted mean of the rows' changes in percent.
        """
        rows = self.solved
        terms = rows.assign(
            old=rows["price"] * rows["sales"],
            new=rows["new_price"] * rows["sales"],
            change=rows["new_price"] / rows["price"] - 1,
            count=1,
        )
        sums = terms.groupby(by)[["old", "new", "sales", "change", "count"]].sum()
        return pd.DataFrame(
            {
                "before": sums["old"] / sums["sales"],
                "after": sums["new"] / sums["sales"],
                "weighted": 100 * (sums["new"] / sums["old"] - 1),
                "plain": 100 * sums["change"] / sums["count"],
            }
        )

    def totals(self) -> pd.DataFrame:
        """Return the rows "consumer surplus", "HHI" and "producer surplus", with `before`, `after` and `change`.

        Each is a mean over the solved markets. Surplus is for each potential consumer, in the units of price.
        """
        means = self.outcome.by_market.drop(index=list(self.outcome.failed_markets)).mean()
        profits = self.outcome.by_firm[["profit_before", "profit"]].sum()
        rows = {
            "consumer surplus": [means["consumer_surplus_before"], means["consumer_surplus"]],
            "HHI": [means["hhi_before"], means["hhi"]],
            "producer surplus": [profits["profit_before"], profits["profit"]],
        }
        totals = pd.DataFrame.from_dict(rows, orient="index", columns=["before", "after"])
        return totals.assign(change=totals["after"] - totals["before"])

    def headline(self) -> pd.Series:
        """Return the changes in percent in the parties', rivals' and all prices, and in consumer surplus.

        Prices are weighted by sales before the merger. A group that sells nothing in the solved markets has NaN.
        """
        by_party = self.price_changes(["party"])["weighted"]
        overall = self.price_changes(["chosen"])["weighted"]  # Every solved row is chosen, so this is one group.
        surplus = self.totals().loc["consumer surplus"]
        return pd.Series(
            {
                PARTY_PRICES: by_party.get(True, np.nan),
                RIVAL_PRICES: by_party.get(False, np.nan),
                ALL_PRICES: overall.get(True, np.nan),
                CONSUMER_SURPLUS: 100 * surplus["change"] / surplus["before"],
            }
        )

    def required_savings(self) -> pd.Series:
        """Return the cuts in marginal cost that would leave every price as it is, by (firm, product).

        Each is in percent of the product's costs, summed over its sales in the solved markets.
        """
        rows = self.solved
        with silenced():
            costs = self.fit.costs().to_numpy()[rows.index]
            fractions = self.fit.required_savings(self.products["owner"].to_numpy()).to_numpy()[rows.index]
        total = costs * rows["sales"]
        terms = rows.assign(total=total, saved=total * fractions)[~np.isnan(fractions)]
        sums = terms.groupby(["firm", "product"])[["saved", "total"]].sum()
        return 100 * sums["saved"] / sums["total"]

    def diversion(self) -> pd.DataFrame:
        """Return the percent of a party's lost sales that goes elsewhere when all its prices rise in proportion.

        There is a row for each party. The columns are the parties, `OTHER_FIRMS` and `OUTSIDE_GOOD`. A party's own
        column is NaN, and the others sum to 100.
        """
        parties = sorted(self.solved.loc[self.solved["party"], "firm"].unique())
        table = pd.DataFrame(np.nan, parties, [*parties, OTHER_FIRMS, OUTSIDE_GOOD])
        for party in parties:
            changes = self._sales_response(party)
            gained = 100 * changes.drop(party) / -changes[party]
            for other in parties:
                if other != party:
                    table.loc[party, other] = gained[other]
            table.loc[party, OTHER_FIRMS] = gained.drop(parties, errors="ignore").sum()
            table.loc[party, OUTSIDE_GOOD] = 100 - gained.sum()
        return table

    def _owners(self, firms: Labels) -> Indices:
        """Return, for the code of each firm, the code of the firm that owns it after the merger."""
        owners = np.arange(len(firms.levels))
        for group in self.groups:
            codes = firms.find(group)
            unknown = [firm for firm, code in zip(group, codes, strict=True) if code < 0]
            if unknown:
                raise InputError(f"There is no firm {unknown[0]}. {suggestion(unknown[0], firms.levels)}")
            if len(set(codes)) < 2:
                raise InputError("--firms needs at least two firms, as in --firms 1 2.")
            owners[np.isin(owners, owners[codes])] = owners[codes[0]]
        return owners

    def _sales_response(self, party: object) -> pd.Series:
        """Return the change in each firm's sales, over the solved markets, from a small rise in a party's prices."""
        demand = self.fit.demand
        order = self.fit.problem.table.order  # Demand's arrays are sorted by market, and `products` is not.
        step = PRICE_STEP * (self.products["firm"] == party).to_numpy()[order]
        raised = demand.with_prices(demand.prices * (1 + step)).quantities
        lowered = demand.with_prices(demand.prices * (1 - step)).quantities
        return pd.Series(raised - lowered, order)[self.solved.index].groupby(self.solved["firm"]).sum()
