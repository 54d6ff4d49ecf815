"""What a decision is taken in: some markets, a firm's products in them, and one or more draws of demand."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import InputError, NumericalError, require_count, suggestion
from mpecdemand.common.help import with_parameters
from mpecdemand.data.tables.alignment import Aligner
from mpecdemand.data.tables.table import Labels
from mpecdemand.demand.substitution import product_labels
from mpecdemand.demand.system import Demand, market_codes
from mpecdemand.output.results.intervals import draw_parameters
from mpecdemand.output.results.results import Results
from mpecdemand.supply.conduct import Conduct
from mpecdemand.supply.scenarios.baseline import Baseline, has_cost_curves
from mpecdemand.supply.scenarios.changes import Change
from mpecdemand.supply.scenarios.rules import Rules

# Adds to a public function's docstring the description of each of these arguments that it takes.
described = with_parameters(
    fit="From any estimator, a calibration or a saved file.",
    market="A market's label, or a list of them. With a list, components are indexed by (market, product).",
    firm="The firm that decides, or a list of firms that act as one.",
    costs="Marginal costs, as for `counterfactual`. By default those that the observed prices imply.",
    draws="Maximise the mean profit over this many draws of the estimates, in place of the profit at them.",
    seed="The seed of those draws.",
    rivals='"fixed" at their observed prices, or "respond" with their equilibrium prices.',
    formulation='"kernel", a grey box for IPOPT, or "algebraic" for any solver. Responding rivals need the latter.',
)


@dataclass(frozen=True)
class MarketDraw:
    """One market under one draw of the estimates. Its arrays have an entry for each of that market's products."""

    demand: Demand
    costs: Array
    conduct: Conduct  # How the rivals respond, if they do.
    rows: Indices  # The products' indices in `Setting.products`.
    draw: int

    def __deepcopy__(self, memo: object) -> "MarketDraw":
        """Share this between a model and its clones, since it never changes."""
        return self


@dataclass(frozen=True)
class Setting:
    """The data of a decision model, which no solve changes."""

    # Each product's observed firm, price and share, in market order. The index holds the Pyomo components' keys.
    products: pd.DataFrame
    own: Mask  # Marks the products of the firm that decides.
    market_draws: list[MarketDraw]  # Every market under the first draw, then under the second, and so on.
    n_draws: int  # One, if the decision is taken at the estimates themselves.
    notes: list[str]  # Warnings that go with any plan.

    @classmethod
    def of(cls, fit: Results, market: Any, firm: Any, costs: Any, draws: int, seed: int) -> "Setting":
        """Check and resolve the arguments that `pricing_model` and `assortment_model` share."""
        if not isinstance(fit, Results):
            raise InputError(f"A decision model takes a fit, not a {type(fit).__name__}.")
        require_count("draws", draws, 0)
        demand = fit.demand
        table = demand.table
        spec = fit.problem.spec
        firms = table.labels(spec.firm)
        # A tuple is one market's label, if markets are named by several columns.
        is_one_label = isinstance(market, tuple) and table.is_combination(spec.market)
        is_list = bool(np.ndim(market)) and not is_one_label
        markets = np.unique(market_codes(table, list(market) if is_list else [market]))
        rows = np.flatnonzero(np.isin(table.markets.codes, markets))
        own = _own_products(firms, rows, firm)
        market_draws, notes = _draw_markets(fit, markets, rows, _stated_costs(demand, rows, costs), draws, seed)
        if has_cost_curves(demand):
            notes.append("Marginal costs are held at their observed level, though the cost function has them vary.")
        labels = product_labels(demand)[rows]
        index = pd.MultiIndex.from_arrays([table.markets.values[rows], labels]) if is_list else labels
        if not index.is_unique:
            raise InputError(f"Without a '{spec.product}' column products are named by the index. Make it unique.")
        columns = {"firm": firms.values[rows], "price": demand.prices[rows], "share": demand.shares[rows]}
        return cls(pd.DataFrame(columns, index), own, market_draws, max(draws, 1), notes)

    def __deepcopy__(self, memo: object) -> "Setting":
        """Share this between a model and its clones, since it never changes."""
        return self

    @property
    def keys(self) -> list[Any]:
        """Each product's key in the Pyomo components: its label, or (market, label) if a list of markets was given."""
        return self.products.index.tolist()

    @property
    def own_keys(self) -> list[Any]:
        """The keys of the deciding firm's products."""
        return self.products.index[self.own].tolist()

    @property
    def scale(self) -> float:
        """A positive profit of ordinary size: the firm's at the observed prices, or the industry's if none decides."""
        counted = self.own if self.own.any() else ~self.own
        total = 0.0
        for drawn in self.market_draws:
            profits = np.abs(drawn.demand.prices - drawn.costs) * drawn.demand.quantities
            total += float(profits @ counted[drawn.rows])
        return total / self.n_draws or 1.0


def _own_products(firms: Labels, rows: Indices, firm: Any) -> Mask:
    """Mark those of the `rows` that belong to `firm`, which is a label, a list of labels, or None."""
    if firm is None:
        return np.zeros(len(rows), dtype=bool)
    names = list(firm) if np.ndim(firm) else [firm]
    codes = firms.find(names)
    for name, code in zip(names, codes, strict=True):
        if code not in firms.codes[rows]:
            raise InputError(f"Firm {name} has no products there. {suggestion(name, firms.values[rows].unique())}")
    return np.isin(firms.codes[rows], codes)


def _stated_costs(demand: Demand, rows: Indices, costs: Any) -> Array:
    """Return the user's costs on all the problem's rows, with NaN where none is given.

    A bare list may be for the chosen `rows` alone, in the order of the user's table.
    """
    table = demand.table
    if costs is None:
        return np.full(len(table), np.nan)
    if isinstance(costs, list | tuple | np.ndarray) and np.size(costs) == len(rows) < len(table):
        in_users_order = np.full(len(table), np.nan, dtype=object)
        in_users_order[np.sort(table.order[rows])] = costs
        costs = in_users_order
    return Aligner(table, demand.problem.spec.product).numbers(costs, "costs", gaps=True)


def _draw_markets(
    fit: Results, markets: Indices, rows: Indices, stated_costs: Array, draws: int, seed: int
) -> tuple[list[MarketDraw], list[str]]:
    """Return each market under each draw, or at the estimates if `draws` is zero, and any doubts about the costs.

    Where no cost is stated, each draw has the one that it implies. The doubts are those of the first draw with any.
    """
    fits = [fit]
    if draws:
        fits = [fit._at(values) for values in draw_parameters(fit.params.to_numpy(), fit.cov.to_numpy(), draws, seed)]
    market_draws: list[MarketDraw] = []
    notes: list[str] = []
    for draw, drawn_fit in enumerate(fits):
        try:
            demand = drawn_fit.demand
            rules = Rules.of(demand)
            costs = stated_costs
            if np.isnan(costs[rows]).any():
                baseline = Baseline.of(demand, rules, markets)
                costs = np.where(np.isnan(costs), baseline.costs, costs)
                notes = notes or baseline.cautions()
        except NumericalError as error:
            raise NumericalError(f"At draw {draw + 1} of the estimates: {error}" if draws else error) from None
        for market in markets:
            market_rows = np.arange(*demand.table.starts[market : market + 2])
            alone = Change.of_rows(demand, market_rows)
            conduct = rules.changed(alone.rows, demand.problem.spec.firm).conduct
            in_setting = np.searchsorted(rows, market_rows)
            market_draws.append(MarketDraw(alone.demand(), costs[market_rows], conduct, in_setting, draw))
    return market_draws, notes
