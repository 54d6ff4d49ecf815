"""Equilibria after a merger, a cost change, a tax, or a change in the products on sale."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import InputError, NumericalError, listing, warn
from mpecdemand.demand import welfare
from mpecdemand.demand.outputs import DemandOutputs
from mpecdemand.demand.system import Demand
from mpecdemand.supply.equilibria import Equilibrium, Sellers
from mpecdemand.supply.scenarios.baseline import NO_MAXIMUM
from mpecdemand.supply.scenarios.by_firm import compare_firms
from mpecdemand.supply.scenarios.scenario import Scenario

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
        """The demand system at the new prices and products."""
        return self._demand

    @property
    def converged(self) -> bool:
        """Whether an equilibrium was found and verified in every market."""
        return not self.failed_markets

    def _unsound_markets(self) -> Indices:
        return self.demand.table.markets.find(list(self.failed_markets))

    def __repr__(self) -> str:
        return f"<Counterfactual: {len(self.by_market)} markets, {len(self.failed_markets)} failed>"


class _FirmOutcomes(NamedTuple):
    """The results that need firms and costs. The first four are by row, and the indices by market."""

    costs: Array
    markups: Array
    profits: Array
    tax_revenue: Array
    hhi_before: Array
    hhi: Array
    by_firm: pd.DataFrame


def counterfactual(scenario: Scenario) -> Counterfactual:
    """Find the scenario's equilibrium, warn of whatever is doubtful in it, and label the results."""
    start = scenario.start
    table = scenario.change.table
    markets = table.markets
    notes = scenario.change.notes
    sellers = _sellers(scenario)
    after, failures = start, dict[int, str]()
    if sellers is not None:
        # Where prices respond, a baseline that is no maximum is reported as that market's failure.
        notes += scenario.baseline.cautions(about_maxima=not sellers.free.any())
        if sellers.free.any():
            after, failures = _equilibrium(scenario, sellers)
    market_labels = markets.levels.tolist()
    failed = {market_labels[code]: reason for code, reason in failures.items()}
    if failed:
        reasons = listing(f"{market} ({reason})" for market, reason in failed.items())
        notes.append(f"No equilibrium was found in {len(failed)} market(s), whose results are NaN: {reasons}.")
    solved = ~np.isin(np.arange(len(market_labels)), list(failures))

    def by_row(values: Array, name: str) -> pd.Series:
        return table.series(np.where(solved[markets.codes], values, np.nan), name)

    surplus_before, surplus = _surplus(scenario, after)
    firms = _firm_outcomes(scenario, sellers, after, solved)
    columns = {
        "consumer_surplus_before": surplus_before,
        "consumer_surplus": np.where(solved, surplus, np.nan),
        "hhi_before": firms.hhi_before,
        "hhi": np.where(solved, firms.hhi, np.nan),
        "tax_revenue": np.where(solved, np.bincount(markets.codes, firms.tax_revenue), np.nan),
    }
    by_market = pd.DataFrame(columns, markets.levels)
    for note in notes:
        warn(note)
    has_prices = after.table.has(after.problem.spec.price)
    has_curves = sellers is not None and sellers.curves is not None
    return Counterfactual(
        prices=by_row(after.prices if has_prices else np.full(len(table), np.nan), "prices"),
        shares=by_row(after.shares, "shares"),
        costs=table.series(firms.costs, "costs"),
        markups=by_row(firms.markups, "markups"),
        profits=by_row(firms.profits, "profits"),
        consumer_surplus=by_market["consumer_surplus"],
        hhi=by_market["hhi"],
        tax_revenue=by_market["tax_revenue"],
        failed_markets=failed,
        by_firm=firms.by_firm,
        by_market=by_market,
        notes=[*notes, AT_THE_MARGIN] if has_curves else list(notes),
        _demand=after,
    )


def _sellers(scenario: Scenario) -> Sellers | None:
    """Return the costs and taxes that sellers face after the change.

    With every price held, shares need no firms, costs or prices. If those are lacking, and the user gave none of
    them, return None in place of raising.
    """
    try:
        rules = scenario.rules
        costs, curves = scenario.change.costs(scenario.baseline.costs, scenario.costs)
    except (InputError, NumericalError) as error:
        about_firms = scenario.firms, scenario.costs, scenario.ownership, scenario.unit_tax, scenario.ad_valorem_tax
        if any(given is not None for given in about_firms) or not scenario.held.is_held.all():
            raise
        table = scenario.before.table
        spec = scenario.before.problem.spec
        if table.has(spec.firm) and table.has(spec.price):  # Otherwise the user cannot have expected profits.
            scenario.change.notes.append(f"Costs and profits are NaN. {error}")
        return None
    return Sellers(costs + rules.unit_tax, rules.retained, ~scenario.held.is_held, curves)


def _equilibrium(scenario: Scenario, sellers: Sellers) -> Equilibrium:
    """Solve for the free prices. A market also fails if the costs that they respond to describe no equilibrium."""
    after, failures = scenario.rules.conduct.equilibrium(scenario.start, sellers)
    responding = np.bincount(after.table.markets.codes, sellers.free) > 0
    unsound = np.isin(scenario.markets, scenario.baseline.no_maximum) & responding
    for code in np.flatnonzero(unsound).tolist():
        failures[code] = f"{NO_MAXIMUM}; then {failures[code]}" if code in failures else NO_MAXIMUM
    return Equilibrium(after, dict(sorted(failures.items())))


def _firm_outcomes(scenario: Scenario, sellers: Sellers | None, after: Demand, solved: Mask) -> _FirmOutcomes:
    """Return the results that need firms and costs, or NaN for each if there are no `sellers`."""
    if sellers is None:
        by_row = np.full(len(after.table), np.nan)
        by_market = np.full(len(solved), np.nan)
        return _FirmOutcomes(by_row, by_row, by_row, by_row, by_market, by_market, pd.DataFrame())
    rules = scenario.rules
    costs_with_tax, _ = sellers.marginal_costs(after)
    margins = after.prices * rules.retained - costs_with_tax
    profits = margins * after.quantities
    return _FirmOutcomes(
        costs=costs_with_tax - rules.unit_tax,
        markups=margins / after.prices,
        profits=profits,
        tax_revenue=(after.prices * (1 - rules.retained) + rules.unit_tax) * after.quantities,
        hhi_before=welfare.concentration(scenario.before, scenario.rules_before.firms)[scenario.markets],
        hhi=welfare.concentration(after, rules.firms),
        by_firm=compare_firms(scenario, after, profits, solved),
    )


def _surplus(scenario: Scenario, after: Demand) -> tuple[Array, Array]:
    """Return the consumer surplus before and after in each changed market, or NaN if it has no value in money."""
    before = scenario.before
    unknown = np.full(len(scenario.markets), np.nan)
    if not before.problem.uses(before.problem.spec.price):
        return unknown, unknown
    if not (welfare.has_money_metric(before) and welfare.has_money_metric(after)):
        scenario.change.notes.append(
            "Consumer surplus is NaN: the price coefficient varies with the product or with the price."
        )
        return unknown, unknown
    return welfare.consumer_surplus(before)[scenario.markets], welfare.consumer_surplus(after)
