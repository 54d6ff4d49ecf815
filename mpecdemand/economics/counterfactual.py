"""Equilibria after a merger, a cost change, a tax, or a change in the products on sale."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import InputError, listing, suggestion, warn
from mpecdemand.economics import welfare
from mpecdemand.economics.alignment import match_rows, numbers_on_rows, on_rows, read_firms
from mpecdemand.economics.bertrand import implied_costs
from mpecdemand.economics.costs import CostCurves, sales_scales
from mpecdemand.economics.demand import Demand, market_codes
from mpecdemand.economics.equilibrium import Game, solve_prices
from mpecdemand.economics.ownership import Ownership, ProfitWeights
from mpecdemand.kernel.blocks import Pairs
from mpecdemand.problem.pairs import AVAILABILITY, PairTable
from mpecdemand.problem.shares import refuse_duplicates
from mpecdemand.tables.cells import name_key
from mpecdemand.tables.table import Labels, Source, Table

AT_THE_MARGIN = (
    "Marginal costs depend on sales here. Profits are (price - marginal cost) * share, and so leave out rents."
)


@dataclass(frozen=True, repr=False)
class Counterfactual:
    """The new equilibrium, on the rows of the (changed) products table. A failed market's values are NaN.

    Profits, surplus and tax revenue are for each potential consumer.
    """

    prices: pd.Series
    shares: pd.Series
    costs: pd.Series
    profits: pd.Series
    consumer_surplus: pd.Series
    hhi: pd.Series
    tax_revenue: pd.Series
    failed_markets: dict[Any, str]
    by_firm: pd.DataFrame
    by_market: pd.DataFrame
    notes: list[str]

    @property
    def converged(self) -> bool:
        return not self.failed_markets

    def __repr__(self) -> str:
        return f"<Counterfactual: {len(self.by_market)} markets, {len(self.failed_markets)} failed>"


def cost_warning(table: Table, costs: Array) -> str | None:
    if not (costs < 0).any():
        return None
    return (
        f"{(costs < 0).sum():,} of {len(costs):,} implied marginal costs are negative, in market "
        f"{listing(table.markets.values[costs < 0].unique(), 3)}. Demand there is too inelastic for Bertrand pricing."
    )


def owners_of(
    demand: Demand,
    firms: Labels | None,
    weights: ProfitWeights | None,
    places: Indices | None = None,
    ignore_absent: bool = False,
) -> Ownership:
    """Weights that are given take the place of the model's conduct and ownership columns."""
    own = Ownership.in_model(demand.problem, demand.conduct, firms, places)
    return own if weights is None else Ownership.of(own.firms, weights, ignore_absent)


def counterfactual(
    before: Demand,
    firms: Any,
    costs: Any,
    products: Source | None,
    fixed_prices: Any,
    weights: tuple[ProfitWeights | None, ProfitWeights | None],
    taxes: tuple[Any, Any],
    pairs: Source | None,
) -> Counterfactual:
    """`weights` are the profit weights before and after; `taxes` are for each unit and ad valorem."""
    spec, (ownership_before, ownership) = before.problem.spec, weights
    old_owners = owners_of(before, before.table.labels(spec.firm), ownership_before)
    old_costs = implied_costs(before, old_owners)
    places: Indices
    demand, places = before, np.arange(len(old_costs))
    if products is not None or pairs is not None:
        demand, places = _changed_products(before, before.table.frame if products is None else products, pairs)
    table = demand.table
    new_costs, curves = _new_costs(before, old_costs, places, table, costs, from_table=products is not None)
    owners = read_firms(firms, table, spec.firm)
    kept = ownership_before if ownership is None else ownership
    unit, rate = (numbers_on_rows(tax, table, "The tax") for tax in taxes)
    table.refuse(rate <= -1, "ad_valorem_tax is -1 or less", "Give it as a fraction, such as 0.2.")
    fixed, start = _held_prices(fixed_prices, demand)
    new_owners = owners_of(before, owners, kept, places, ignore_absent=ownership is None)
    game = Game(new_owners, new_costs + unit, 1 / (1 + rate), ~fixed, curves)
    after, failures = solve_prices(demand.with_prices(start), game)

    notes = [cost_warning(before.table, old_costs) if costs is None else None, welfare.slope_warning(before)]
    if curves is not None:
        new_costs = new_costs + curves.at(after.shares)[0]
    markets = table.markets
    failed = {markets.levels.tolist()[code]: reason for code, reason in failures.items()}
    if failed:
        reasons = listing(f"{market} ({reason})" for market, reason in failed.items())
        notes.append(f"No equilibrium was found in {len(failed)} market(s), whose results are NaN: {reasons}.")
    sound = np.ones(len(markets.levels))
    sound[list(failures)] = np.nan
    old_codes = market_codes(before.table, markets.levels)
    surplus = np.full((2, len(sound)), np.nan)
    if welfare.has_money_metric(before) and welfare.has_money_metric(after):
        surplus[:] = welfare.consumer_surplus(before)[old_codes], welfare.consumer_surplus(after)
    else:
        notes.append("Consumer surplus is NaN: the price coefficient varies with the product or with the price.")
    profits = game.margins(after) * after.shares
    revenue = (after.prices * (1 - game.retained) + unit) * after.shares
    columns = {
        "consumer_surplus_before": surplus[0],
        "consumer_surplus": surplus[1] * sound,
        "hhi_before": welfare.concentration(before, old_owners.firms)[old_codes],
        "hhi": welfare.concentration(after, owners) * sound,
        "tax_revenue": np.bincount(markets.codes, revenue) * sound,
    }
    by_market = pd.DataFrame(columns, markets.levels)
    by_row = {"prices": after.prices, "shares": after.shares, "profits": profits}
    series = {name: table.series(values * sound[markets.codes], name) for name, values in by_row.items()}
    compared = np.isin(before.table.markets.codes, old_codes[sound == 1]), sound[markets.codes] == 1
    for note in filter(None, notes):
        warn(note)
    return Counterfactual(
        costs=table.series(new_costs, "costs"),
        failed_markets=failed,
        by_firm=_by_firm(before, after, (before.prices - old_costs) * before.shares, profits, places, owners, compared),
        by_market=by_market,
        notes=[*filter(None, notes), *[AT_THE_MARGIN] * (curves is not None)],
        **series,
        **{name: by_market[name] for name in ("consumer_surplus", "hhi", "tax_revenue")},
    )


def _changed_products(before: Demand, products: Source, pairs: Source | None) -> tuple[Demand, Indices]:
    spec = before.problem.spec
    table = Table.load(products, "changed products", spec.market, spec.identifiers)
    market_codes(before.table, table.markets.levels)
    if table.has(spec.product):
        refuse_duplicates(table, spec.product)
    places = match_rows(before.table, table, spec.product)
    if (places < 0).any() and table.has(spec.price):
        # An entrant's price is only a first guess, so its rivals' mean will do.
        prices = numbers_on_rows(spec.price, table, spec.price, gaps=True)
        table = table.with_columns(
            {spec.price: np.where(np.isnan(prices) & (places < 0), before.prices.mean(), prices)}
        )
    xi = _carried_over(before.xi, places, table, "xi", None, from_table=True)
    return before.with_products(table, xi, _changed_pairs(before, table, places, pairs)), places


def _changed_pairs(before: Demand, table: Table, places: Indices, given: Source | None) -> Pairs | None:
    problem, old, spec = before.problem, before.problem.population.pairs, before.problem.spec
    if old is None or problem.pair_table is None:
        if given is not None:
            raise InputError("pairs changes availability, or terms by agent and product, but this model has neither.")
        return None
    if given is None:
        remedy = "Give pairs: a long table with a row for each agent and each product after the change."
        table.refuse(places < 0, "There is an entrant without its values by agent", remedy)
        return replace(old, positions=places - before.table.starts[before.table.markets.codes[places]])
    long, agents = Table.load(given, "pairs", spec.market, [spec.agent, spec.product]), problem.pair_table.agents
    # The long table takes the place of any numbered columns.
    numbered = [h for h in agents.frame if name_key(h).rstrip("0123456789") in problem.pair_table.names]
    own = PairTable(table, replace(agents, frame=agents.frame.drop(columns=numbered)), long, spec)
    columns = [problem.taste_model.demographics[d] for d in problem.taste_model.paired]
    needed = {name for column in columns for name in column.variables} | {AVAILABILITY}
    for name in sorted(needed & problem.pair_table.names - own.names):
        raise InputError(f"pairs has no column '{name}', which the model uses. Give it for every pair.")
    return own.for_kernel(columns)


def _new_costs(
    before: Demand, old: Array, places: Indices, table: Table, given: Any, from_table: bool
) -> tuple[Array, CostCurves | None]:
    """A constant part, and any curves in sales. With a cost function, each incumbent keeps its cost shock."""
    problem, supply, entrant = before.problem, before.problem.supply, places < 0
    if supply is None or not (from_table or supply.sales_places):
        return _carried_over(old, places, table, "costs", given, from_table), None
    sizes = problem.sizes
    if sizes is not None:
        sizes = sizes[before.table.starts[market_codes(before.table, table.markets.levels)]][table.markets.codes]
    omega = (supply.index(old) - supply.x @ before.gamma)[places]
    stated = np.full(len(table), np.nan)
    if entrant.any():
        omega[entrant] = numbers_on_rows("omega", table, "omega", gaps=True)[entrant] if table.has("omega") else np.nan
        if table.has("costs"):
            stated[entrant] = numbers_on_rows("costs", table, "costs", gaps=True)[entrant]
    if given is not None:
        replacing = numbers_on_rows(given, table, "costs", gaps=True)
        table.refuse(np.isnan(replacing) & ~entrant, "costs is missing", "Give a number for every incumbent.")
        stated = np.where(np.isnan(replacing), stated, replacing)
    remedy = "Add a column 'costs', or 'omega' for the cost function's shock together with any absorbed effects."
    table.refuse(entrant & np.isnan(omega) & np.isnan(stated), "There is an entrant without its costs", remedy)
    missing = [name for name in sales_scales(supply, sizes) if not table.has(name)]
    table = replace(table, frame=table.frame.assign(**dict.fromkeys(missing, 0.0)))
    curves = CostCurves.of(supply, before.gamma, table, sizes, omega)
    curves = curves.through(stated, np.where(entrant, np.nan, before.shares[places]))
    if not supply.sales_places:
        return np.where(np.isnan(stated), curves.at(np.zeros(len(table)))[0], stated), None
    table.refuse(~np.isfinite(curves.level), "A cost is not positive", "The cost function is in logarithms.")
    return np.zeros(len(table)), curves


def _carried_over(old: Array, places: Indices, table: Table, name: str, given: Any, from_table: bool) -> Array:
    """Incumbents keep their values unless `given` has others. Entrants take theirs from the column `name`."""
    values = np.where(places >= 0, old[places], np.nan)
    if from_table and (places < 0).any() and table.has(name):
        values = np.where(places < 0, numbers_on_rows(name, table, name, gaps=True), values)
    if given is not None:
        replacing = numbers_on_rows(given, table, name, gaps=True)
        table.refuse(np.isnan(replacing) & (places >= 0), f"{name} is missing", "Give a number for every incumbent.")
        values = np.where(np.isnan(replacing), values, replacing)
    remedy = f"Add a column '{name}' with a value for each entrant; fit.xi and fit.costs() show the incumbents'."
    table.refuse(np.isnan(values), f"There is an entrant without its {name}", remedy)
    return values


def _held_prices(fixed_prices: Any, demand: Demand) -> tuple[Mask, Array]:
    """Which prices are held, and all the starting prices."""
    table, prices = demand.table, demand.prices
    if fixed_prices is None:
        return np.zeros(len(prices), dtype=bool), prices
    if isinstance(fixed_prices, list | tuple | set) and len(fixed_prices) != len(prices):
        labels, wanted = table.labels(demand.problem.spec.product), list(fixed_prices)
        codes = labels.find(wanted)
        for unknown in np.flatnonzero(codes < 0):
            raise InputError(f"There is no product {wanted[unknown]}. {suggestion(wanted[unknown], labels.levels)}")
        return np.isin(labels.codes, codes), prices
    given = on_rows(fixed_prices, table, "fixed_prices")
    if pd.api.types.infer_dtype(given) == "boolean":
        return given.astype("boolean").fillna(False).to_numpy(dtype=bool)[table.order], prices
    held = numbers_on_rows(given, table, "fixed_prices", gaps=True)
    return ~np.isnan(held), np.where(np.isnan(held), prices, held)


def _by_firm(
    before: Demand,
    after: Demand,
    old_profits: Array,
    profits: Array,
    places: Indices,
    owners: Labels,
    compared: tuple[Mask, Mask],
) -> pd.DataFrame:
    """Means over the solved markets, by each product's original firm. Prices are weighted by the original shares."""
    old_firms = before.table.labels(before.problem.spec.firm)
    as_old = old_firms.find(owners.levels)
    newcomers = np.flatnonzero((as_old < 0) & (np.bincount(owners.codes, places < 0) > 0))
    as_old[newcomers] = len(old_firms.levels) + np.arange(len(newcomers))
    firms = np.where(places >= 0, old_firms.codes[places], as_old[owners.codes])
    labels = old_firms.levels.append(owners.levels[newcomers]).rename(old_firms.levels.name)
    n_markets = max(len(np.unique(after.table.markets.codes[compared[1]])), 1)

    def mean(values: Array, new: bool) -> Array:
        rows = compared[new]
        return np.bincount((firms if new else old_firms.codes)[rows], values[rows], len(labels)) / n_markets

    weights = np.where(places >= 0, before.shares[places], 0)
    with np.errstate(invalid="ignore"):
        old, new = (
            mean(weights * prices, True) / mean(weights, True) for prices in (before.prices[places], after.prices)
        )
    table = pd.DataFrame(
        {
            "price_before": old,
            "price": new,
            "price_change_percent": 100 * (new / old - 1),
            "share_before": mean(before.shares, False),
            "share": mean(after.shares, True),
            "profit_before": mean(old_profits, False),
            "profit": mean(profits, True),
        },
        labels,
    )
    return table[table["share_before"] + table["share"] > 0]
