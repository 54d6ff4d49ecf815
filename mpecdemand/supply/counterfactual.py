"""Equilibria after a merger, a cost change, a tax, or a change in the products on sale."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import InputError, NumericalError, listing, warn
from mpecdemand.data.tables.table import Labels
from mpecdemand.demand import welfare
from mpecdemand.demand.outputs import DemandOutputs
from mpecdemand.demand.system import Demand
from mpecdemand.supply.baseline import NO_MAXIMUM
from mpecdemand.supply.equilibrium import Game, solve_prices
from mpecdemand.supply.scenario import Scenario

AT_THE_MARGIN = "Marginal costs depend on sales here. Profits are margins times sales, and so leave out rents."


@dataclass(frozen=True, repr=False)
class Counterfactual(DemandOutputs):
    """The new equilibrium, on the rows of the (changed) products table. A failed market's values are NaN.

    Profits, surplus and tax revenue are for each potential consumer. Elasticities and diversion are as for a fit.
    """

    prices: pd.Series
    shares: pd.Series
    costs: pd.Series
    markups: pd.Series
    profits: pd.Series
    consumer_surplus: pd.Series
    hhi: pd.Series
    tax_revenue: pd.Series
    failed_markets: dict[Any, str]
    by_firm: pd.DataFrame
    by_market: pd.DataFrame
    notes: list[str]
    _demand: Demand = field(repr=False)

    @property
    def demand(self) -> Demand:
        return self._demand

    @property
    def converged(self) -> bool:
        return not self.failed_markets

    def _unsound_markets(self) -> Indices:
        return self.demand.table.markets.find(list(self.failed_markets))

    def __repr__(self) -> str:
        return f"<Counterfactual: {len(self.by_market)} markets, {len(self.failed_markets)} failed>"


def counterfactual(scenario: Scenario) -> Counterfactual:
    before, change, after, held = scenario.before, scenario.change, scenario.start, scenario.held[0]
    markets, notes, unknown = change.table.markets, change.notes, np.full(len(held), np.nan)
    game, failures = _game(scenario), dict[int, str]()
    if game is not None:
        notes += [note for note in scenario.baseline.cautions() if held.all() or NO_MAXIMUM not in note]
    if game is not None and not held.all():
        after, failures = solve_prices(after, game)
        setting = np.bincount(markets.codes, ~held) > 0
        unsound = np.flatnonzero(np.isin(scenario.markets, scenario.baseline.no_maximum) & setting)
        both = {code: "; then ".join(filter(None, [NO_MAXIMUM, failures.get(code)])) for code in unsound.tolist()}
        failures = dict(sorted((failures | both).items()))
    failed = {markets.levels.tolist()[code]: reason for code, reason in failures.items()}
    if failed:
        reasons = listing(f"{market} ({reason})" for market, reason in failed.items())
        notes.append(f"No equilibrium was found in {len(failed)} market(s), whose results are NaN: {reasons}.")
    sound = np.ones(len(markets.levels))
    sound[list(failures)] = np.nan

    prices = after.prices if after.table.has(before.problem.spec.price) else unknown
    by_row = {"prices": prices, "shares": after.shares, "markups": unknown, "profits": unknown}
    surplus, hhi, revenue = _surplus(scenario, after), np.full((2, len(sound)), np.nan), unknown
    costs, by_firm = unknown, pd.DataFrame()
    if game is not None:
        rules, margins, old_firms = scenario.rules, game.margins(after), scenario.rules_before.ownership.firms
        costs, owners = game.at(after).costs - rules.unit_tax, rules.ownership.firms
        by_row |= {"markups": margins / prices, "profits": margins * after.quantities}
        revenue = (prices * (1 - rules.retained) + rules.unit_tax) * after.quantities
        hhi[:] = welfare.concentration(before, old_firms)[scenario.markets], welfare.concentration(after, owners)
        compared = np.isin(before.table.markets.codes, scenario.markets[sound == 1]), sound[markets.codes] == 1
        profits = scenario.baseline.profits, by_row["profits"]
        by_firm = _by_firm(before, after, *profits, change.places, old_firms, owners, compared)
    columns = {"consumer_surplus_before": surplus[0], "consumer_surplus": surplus[1] * sound, "hhi_before": hhi[0]}
    columns |= {"hhi": hhi[1] * sound, "tax_revenue": np.bincount(markets.codes, revenue) * sound}
    by_market = pd.DataFrame(columns, markets.levels)
    for note in notes:
        warn(note)
    return Counterfactual(
        costs=change.table.series(costs, "costs"),
        failed_markets=failed,
        by_firm=by_firm,
        by_market=by_market,
        notes=[*notes, *[AT_THE_MARGIN] * bool(game and game.curves)],
        _demand=after,
        **{name: change.table.series(values * sound[markets.codes], name) for name, values in by_row.items()},
        **{name: by_market[name] for name in ("consumer_surplus", "hhi", "tax_revenue")},
    )


def _game(scenario: Scenario) -> Game | None:
    """With every price held, shares need no firms, costs or prices, and there is no game if those are lacking."""
    supplied = any(given is not None for given in (scenario.firms, scenario.costs, scenario.ownership))
    try:
        rules, (costs, curves) = scenario.rules, scenario.change.costs(scenario.baseline.costs, scenario.costs)
    except (InputError, NumericalError) as error:
        taxed = scenario.unit_tax is not None or scenario.ad_valorem_tax is not None
        if supplied or taxed or not scenario.held[0].all():
            raise
        with suppress(InputError):
            scenario.before.table.header(scenario.before.problem.spec.firm)
            scenario.before.table.header(scenario.before.problem.spec.price)
            scenario.change.notes.append(f"Costs and profits are NaN. {error}")
        return None
    return Game(rules.ownership, costs + rules.unit_tax, rules.retained, ~scenario.held[0], curves)


def _surplus(scenario: Scenario, after: Demand) -> Array:
    before, surplus = scenario.before, np.full((2, len(scenario.markets)), np.nan)
    if not before.problem.uses(before.problem.spec.price):
        return surplus
    if welfare.has_money_metric(before) and welfare.has_money_metric(after):
        surplus[:] = welfare.consumer_surplus(before)[scenario.markets], welfare.consumer_surplus(after)
    else:
        scenario.change.notes.append(
            "Consumer surplus is NaN: the price coefficient varies with the product or with the price."
        )
    return surplus


def _by_firm(
    before: Demand,
    after: Demand,
    old_profits: Array,
    profits: Array,
    places: Indices,
    old_firms: Labels,
    owners: Labels,
    compared: tuple[Mask, Mask],
) -> pd.DataFrame:
    """Means over the solved markets, by each product's original firm. Prices are weighted by the original sales."""
    as_old = old_firms.find(owners.levels)
    newcomers = np.flatnonzero((as_old < 0) & (np.bincount(owners.codes, places < 0) > 0))
    as_old[newcomers] = len(old_firms.levels) + np.arange(len(newcomers))
    firms = np.where(places >= 0, old_firms.codes[places], as_old[owners.codes])
    labels = old_firms.levels.append(owners.levels[newcomers]).rename(old_firms.levels.name)
    n_markets = max(len(np.unique(after.table.markets.codes[compared[1]])), 1)

    def mean(values: Array, new: bool) -> Array:
        rows = compared[new]
        return np.bincount((firms if new else old_firms.codes)[rows], values[rows], len(labels)) / n_markets

    weights, incumbent = np.where(places >= 0, before.quantities[places], 0), 1.0 * (places >= 0)
    with np.errstate(invalid="ignore"):
        old, new = (
            mean(weights * prices, True) / mean(weights, True) for prices in (before.prices[places], after.prices)
        )
        plain = mean(incumbent * (after.prices / before.prices[places] - 1), True) / mean(incumbent, True)
    table = pd.DataFrame(
        {
            "price_before": old,
            "price": new,
            "price_change_percent": 100 * (new / old - 1),
            "share_before": mean(before.shares, False),
            "share": mean(after.shares, True),
            "profit_before": mean(old_profits, False),
            "profit": mean(profits, True),
            "plain_price_change_percent": 100 * plain,
        },
        labels,
    )
    return table[table["share_before"] + table["share"] > 0]
