"""A merger of named firms, and the tables that describe it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mpecdemand.common.errors import InputError, silenced, suggestion
from mpecdemand.demand.substitution import product_labels
from mpecdemand.demand.system import market_codes
from mpecdemand.output.results.results import Results
from mpecdemand.supply.counterfactual import Counterfactual


@dataclass(frozen=True)
class Merger:
    """Each of `groups` becomes one firm, whose costs fall by the fraction `savings`."""

    fit: Results
    groups: Sequence[Sequence[str]]
    savings: float = 0.0
    markets: Sequence[str] | None = None

    @property
    def name(self) -> str:
        return "; ".join(" + ".join(group) for group in self.groups)

    @cached_property
    def products(self) -> pd.DataFrame:
        """On the user's rows: each one's labels, owner before and after, and whether it is a party's."""
        table, firms = self.fit.problem.table, self.fit.problem.table.labels(self.fit.problem.spec.firm)
        owners = np.arange(len(firms.levels))
        for group in self.groups:
            codes = firms.find(group)
            for unknown in np.flatnonzero(codes < 0).tolist():
                raise InputError(f"There is no firm {group[unknown]}. {suggestion(group[unknown], firms.levels)}")
            if len(set(codes)) < 2:
                raise InputError("--firms needs at least two firms, as in --firms 1 2.")
            owners[np.isin(owners, owners[codes])] = owners[codes[0]]
        chosen = np.isin(table.markets.codes, market_codes(table, self.markets or table.markets.levels))
        columns = {"market": table.markets.values, "product": product_labels(self.fit.demand), "firm": firms.values}
        columns |= {"owner": firms.levels[owners[firms.codes]], "party": (np.bincount(owners)[owners] > 1)[firms.codes]}
        columns |= {"chosen": chosen, "price": self.fit.demand.prices, "sales": self.fit.demand.quantities}
        return pd.DataFrame({name: table.series(values, name).array for name, values in columns.items()})

    @cached_property
    def outcome(self) -> Counterfactual:
        rows, costs = self.products, None
        chosen = rows["chosen"].to_numpy()
        if self.savings:
            with silenced():
                old = self.fit.costs().to_numpy()
            costs = (old - self.savings * np.abs(old) * rows["party"].to_numpy())[chosen]
        products = self.fit.problem.products[chosen] if self.markets else None
        return self.fit.counterfactual(rows["owner"].to_numpy()[chosen], costs, products)

    @cached_property
    def solved(self) -> pd.DataFrame:
        """The rows of the markets that have an equilibrium, with their new prices."""
        rows = self.products[self.products["chosen"]].assign(new_price=self.outcome.prices.to_numpy())
        return rows[rows["new_price"].notna()]

    @property
    def n_markets(self) -> int:
        return len(self.outcome.by_market) - len(self.outcome.failed_markets)

    def price_changes(self, by: list[str]) -> pd.DataFrame:
        """Prices, and their changes in percent: weighted by sales before the merger, and as a plain mean."""
        rows = self.solved
        sums = rows.assign(old=rows["price"] * rows["sales"], new=rows["new_price"] * rows["sales"], count=1)
        sums = (
            sums.assign(plain=rows["new_price"] / rows["price"] - 1)
            .groupby(by)[["old", "new", "sales", "plain", "count"]]
            .sum()
        )
        columns = {"before": sums["old"] / sums["sales"], "after": sums["new"] / sums["sales"]}
        return pd.DataFrame(
            columns | {"weighted": 100 * (sums["new"] / sums["old"] - 1), "plain": 100 * sums["plain"] / sums["count"]}
        )

    def totals(self) -> pd.DataFrame:
        means = self.outcome.by_market.drop(index=list(self.outcome.failed_markets)).mean()
        rows = [[means[f"{key}_before"], means[key]] for key in ("consumer_surplus", "hhi")]
        totals = pd.DataFrame(rows, ["consumer surplus", "HHI"], ["before", "after"])
        totals.loc["producer surplus"] = self.outcome.by_firm[["profit_before", "profit"]].sum().to_numpy()
        return totals.assign(change=totals["after"] - totals["before"])

    def headline(self) -> pd.Series:
        """In percent."""
        totals, parties = self.totals().loc["consumer surplus"], self.price_changes(["party"])["weighted"]
        changes = {"The parties' prices": parties.get(True, np.nan), "Rivals' prices": parties.get(False, np.nan)}
        changes["All prices"] = self.price_changes(["chosen"])["weighted"].get(True, np.nan)
        return pd.Series(changes | {"Consumer surplus": 100 * totals["change"] / totals["before"]})

    def required_savings(self) -> pd.Series:
        """By firm and product, in percent of its costs over all markets."""
        with silenced():
            costs, fractions = self.fit.costs(), self.fit.required_savings(self.products["owner"].to_numpy())
        rows = self.solved.assign(
            cost=costs.to_numpy()[self.solved.index], fraction=fractions.to_numpy()[self.solved.index]
        )
        rows = rows.dropna(subset="fraction").assign(total=lambda own: own["cost"] * own["sales"])
        sums = (
            rows.assign(saved=rows["total"] * rows["fraction"]).groupby(["firm", "product"])[["saved", "total"]].sum()
        )
        return 100 * sums["saved"] / sums["total"]

    def diversion(self) -> pd.DataFrame:
        """Of the sales that a party (row) loses when all its prices rise, the percent that go to each other."""
        rows, parties = self.solved, self.solved.loc[self.solved["party"], "firm"].unique()
        table = pd.DataFrame(np.nan, sorted(parties), [*sorted(parties), "Other firms", "Outside good"])
        demand, order = self.fit.demand, self.fit.problem.table.order
        for party in parties:
            rise = 1e-6 * (self.products["firm"] == party).to_numpy()[order]
            moved = (
                demand.with_prices(demand.prices * (1 + rise)).quantities
                - demand.with_prices(demand.prices * (1 - rise)).quantities
            )
            by_firm = pd.Series(moved, order)[rows.index].groupby(rows["firm"]).sum()
            gained = 100 * by_firm.drop(party) / -by_firm[party]
            table.loc[party, "Other firms"], table.loc[party, "Outside good"] = (
                gained.drop(parties, errors="ignore").sum(),
                100 - gained.sum(),
            )
            for other in set(parties) - {party}:
                table.loc[party, other] = gained[other]
        return table
