"""What a decision is taken in: some markets, a firm's products in them, and one or more draws of demand."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import InputError, NumericalError, require_count, suggestion
from mpecdemand.common.help import with_parameters
from mpecdemand.data.tables.alignment import Aligner
from mpecdemand.demand.substitution import product_labels
from mpecdemand.demand.system import Demand, market_codes
from mpecdemand.output.results.intervals import draw_parameters
from mpecdemand.output.results.results import Results
from mpecdemand.supply.baseline import Baseline
from mpecdemand.supply.changes import Change
from mpecdemand.supply.ownership import Ownership
from mpecdemand.supply.rules import Rules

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
    """One market under one draw. Its products are the setting's `rows`."""

    demand: Demand
    costs: Array
    ownership: Ownership
    rows: Indices
    draw: int

    def __deepcopy__(self, memo: object) -> "MarketDraw":
        return self


@dataclass(frozen=True)
class Setting:
    """`products` has a row for each product of the markets, in market order, and is indexed by the models' keys."""

    products: pd.DataFrame
    own: Mask
    market_draws: list[MarketDraw]
    n_draws: int
    notes: list[str]

    @classmethod
    def of(cls, fit: Results, market: Any, firm: Any, costs: Any, draws: int, seed: int) -> "Setting":
        if not isinstance(fit, Results):
            raise InputError(f"A decision model takes a fit, not a {type(fit).__name__}.")
        require_count("draws", draws, 0)
        problem, demand, several = fit.problem, fit.demand, bool(np.ndim(market))
        several &= not (isinstance(market, tuple) and problem.table.is_combination(problem.spec.market))
        table, firms = problem.table, problem.table.labels(problem.spec.firm)
        markets = np.unique(market_codes(table, list(market) if several else [market]))
        rows = np.flatnonzero(np.isin(table.markets.codes, markets))
        wanted = [] if firm is None else list(firm) if np.ndim(firm) else [firm]
        for name, code in zip(wanted, codes := firms.find(wanted), strict=True):
            if code not in firms.codes[rows]:
                raise InputError(f"Firm {name} has no products there. {suggestion(name, firms.values[rows].unique())}")
        stated, notes = _stated_costs(demand, rows, costs), list[str]()
        fits = (
            [fit]
            if not draws
            else list(map(fit._at, draw_parameters(fit.params.to_numpy(), fit.cov.to_numpy(), draws, seed)))
        )
        market_draws = []
        for draw, own in enumerate(fits):
            try:
                market_draws += _market_draws(own.demand, markets, rows, stated, draw, notes)
            except NumericalError as error:
                raise NumericalError(f"At draw {draw + 1} of the estimates: {error}" if draws else error) from None
        if problem.supply is not None and problem.supply.sales_places:
            notes.append("Marginal costs are held at their observed level, though the cost function has them vary.")
        labels = product_labels(demand)[rows]
        index = pd.MultiIndex.from_arrays([table.markets.values[rows], labels]) if several else labels
        if not index.is_unique:
            raise InputError(
                f"Without a '{problem.spec.product}' column products are named by the index. Make it unique."
            )
        columns = {"firm": firms.values[rows], "price": demand.prices[rows], "share": demand.shares[rows]}
        return cls(pd.DataFrame(columns, index), np.isin(firms.codes[rows], codes), market_draws, len(fits), notes)

    def __deepcopy__(self, memo: object) -> "Setting":
        return self

    @property
    def keys(self) -> list[Any]:
        return self.products.index.tolist()

    @property
    def own_keys(self) -> list[Any]:
        return self.products.index[self.own].tolist()

    @property
    def scale(self) -> float:
        """A profit of ordinary size."""
        total = sum(
            (np.abs(w.demand.prices - w.costs) * w.demand.quantities) @ (self.own | ~self.own.any())[w.rows]
            for w in self.market_draws
        )
        return float(total / self.n_draws) or 1.0


def _stated_costs(demand: Demand, rows: Indices, costs: Any) -> Array:
    """On all the problem's rows, with NaN where none is given. A bare list may be for the chosen markets alone."""
    table, stated = demand.table, np.full(len(demand.table), np.nan)
    if isinstance(costs, list | tuple | np.ndarray) and np.size(costs) == len(rows) < len(table):
        in_users_order = np.full(len(table), np.nan, dtype=object)
        in_users_order[np.sort(table.order[rows])] = costs
        costs = in_users_order
    return stated if costs is None else Aligner(table, demand.problem.spec.product).numbers(costs, "costs", gaps=True)


def _market_draws(
    demand: Demand, markets: Indices, rows: Indices, costs: Array, draw: int, notes: list[str]
) -> list[MarketDraw]:
    table, rules, market_draws = demand.table, Rules.of(demand), []
    if np.isnan(costs[rows]).any():
        baseline = Baseline.of(demand, rules, markets)
        costs = np.where(np.isnan(costs), baseline.costs, costs)
        notes += [] if notes else baseline.cautions()
    for market in markets:
        own = np.arange(*table.starts[market : market + 2])
        change = Change.of_rows(demand, own)
        ownership = rules.changed(change.rows, demand.problem.spec.firm, None, None, None, None).ownership
        market_draws.append(
            MarketDraw(change.demand(None, None), costs[own], ownership, np.searchsorted(rows, own), draw)
        )
    return market_draws
