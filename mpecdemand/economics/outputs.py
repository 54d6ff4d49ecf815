"""The economic outputs of a fit, labelled with the user's own rows, products and markets."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, warn
from mpecdemand.economics import bertrand, substitution, welfare
from mpecdemand.economics.alignment import numbers_on_rows, read_firms
from mpecdemand.economics.costs import CostCurves
from mpecdemand.economics.counterfactual import Counterfactual, cost_warning, counterfactual, owners_of
from mpecdemand.economics.demand import Demand, Effect, market_codes
from mpecdemand.economics.ownership import Ownership, ProfitWeights
from mpecdemand.tables.table import Source


@dataclass(frozen=True)
class MarketConsumers:
    """One market's simulated consumers (columns) and products (rows). Utilities leave out the logit error."""

    weights: pd.Series
    utilities: pd.DataFrame
    marginal_utilities: pd.DataFrame
    probabilities: pd.DataFrame


class Outputs(ABC):
    """`firms` is a column's name, a value for each row, or a mapping from old owners to new ones.

    `ownership` maps (firm, other firm) to the weight that the first puts on the second's profit, or is one weight
    on every rival. It takes the place of the model's own conduct and ownership columns.
    """

    @property
    @abstractmethod
    def demand(self) -> Demand: ...

    @property
    def shares(self) -> pd.Series:
        """The shares that the fitted model predicts."""
        return self._by_row(self.demand.shares, "shares")

    @property
    def delta(self) -> pd.Series:
        """Mean utilities."""
        return self._by_row(self.demand.delta, "delta")

    @property
    def xi(self) -> pd.Series:
        """Mean utility less the linear terms, so with any absorbed effects and factors left in."""
        return self._by_row(self.demand.xi, "xi")

    @property
    def omega(self) -> pd.Series:
        """The cost shocks: cost, or its logarithm, less the cost terms and any absorbed effects."""
        demand, supply = self.demand, self.demand.problem.supply
        if supply is None:
            raise InputError("This fit has no supply side. Give the problem supply, and estimate it with mpec.")
        index = supply.index(bertrand.implied_costs(demand, self._ownership(None, None)))
        return self._by_row(supply.effects.absorb(index) - supply.absorbed_x @ demand.gamma, "omega")

    def elasticities(self, market: object, variable: str | None = None) -> pd.DataFrame:
        """The elasticity of each row's share in each column's price, or in another characteristic."""
        return self._matrix(market, variable, 1)

    def diversion_ratios(self, market: object, variable: str | None = None) -> pd.DataFrame:
        """The fraction of the column's lost sales that goes to the row. The diagonal holds the outside good's."""
        return self._matrix(market, variable, 2)

    def own_elasticities(self, variable: str | None = None) -> pd.Series:
        return self._by_row(substitution.own_elasticities(self.demand, self._variable(variable)), "own_elasticity")

    def substitution(self, markets: list[object] | None = None, variable: str | None = None) -> pd.DataFrame:
        """Elasticities and diversion ratios in long form, with one row for each pair of products in a market."""
        return substitution.long_table(self.demand, self._variable(variable), markets)

    def consumers(self, market: object, variable: str | None = None) -> MarketConsumers:
        """The pieces of one market's demand, for building it into another model. Marginal utilities are of price."""
        demand, codes = self.demand, market_codes(self.demand.table, [market])
        (choices,) = demand.map(lambda choices: choices, demand.blocks_of(codes))
        rows, count = choices.block.rows[0, choices.block.present[0]], demand.problem.population.counts[codes[0]]
        marginal = demand.marginal(choices, Effect.of(demand.problem, demand.table, self._variable(variable)))
        arrays = np.broadcast_arrays(choices.utilities(), marginal, choices.probabilities)
        labels = substitution.product_labels(demand)[np.sort(rows)]
        frames = (pd.DataFrame(array[0, np.argsort(rows), :count], labels) for array in arrays)
        return MarketConsumers(pd.Series(choices.block.weights[0, 0, :count]), *frames)

    def costs(self, firms: Any = None, ownership: ProfitWeights | None = None) -> pd.Series:
        """The marginal costs at which the observed prices are a Bertrand equilibrium."""
        return self._by_row(self._costs(firms, ownership), "costs")

    def markups(self, firms: Any = None, ownership: ProfitWeights | None = None) -> pd.Series:
        """(price - cost) / price."""
        return self._by_row(1 - self._costs(firms, ownership) / self.demand.prices, "markups")

    def profits(self, firms: Any = None, ownership: ProfitWeights | None = None) -> pd.Series:
        """(price - cost) * share: profit for each potential consumer."""
        return self._by_row((self.demand.prices - self._costs(firms, ownership)) * self.demand.shares, "profits")

    def consumer_surplus(self) -> pd.Series:
        """Expected surplus for each potential consumer, in the units of price."""
        surplus = welfare.consumer_surplus(self.demand)
        if note := welfare.slope_warning(self.demand):
            warn(note)
        return self._by_market(surplus, "consumer_surplus")

    def positive_price_fraction(self) -> pd.Series:
        """The weight of each market's simulated consumers whose price coefficient is not negative."""
        return self._by_market(welfare.upward_sloping(self.demand), "positive_price_fraction")

    def hhi(self, firms: Any = None) -> pd.Series:
        return self._by_market(welfare.concentration(self.demand, self._ownership(firms, None).firms), "hhi")

    def pass_through(self, market: object, firms: Any = None, ownership: ProfitWeights | None = None) -> pd.DataFrame:
        """The change in each row's equilibrium price for a unit change in each column's cost."""
        (code,) = market_codes(self.demand.table, [market])
        demand, owners, supply, rising = (
            self.demand,
            self._ownership(firms, ownership),
            self.demand.problem.supply,
            None,
        )
        if supply is not None and supply.sales_places:
            curves = CostCurves.of(supply, demand.gamma, demand.table, demand.problem.sizes, 0 * demand.shares)
            rising = curves.through(bertrand.implied_costs(demand, owners), demand.shares).at(demand.shares)[1]
        rows, matrix = bertrand.pass_through(demand, owners, code, rising)
        return substitution.square(self.demand, rows, matrix)

    def upward_pricing_pressure(
        self,
        firms: Any = None,
        *,
        ownership: ProfitWeights | None = None,
        ownership_before: ProfitWeights | None = None,
        savings: Any = 0.0,
    ) -> pd.Series:
        """Diversion to newly owned products times their margins, less cost `savings`. Divide by price for GUPPI."""
        before, after = (
            self._ownership(None, ownership_before),
            self._ownership(firms, ownership_before if ownership is None else ownership),
        )
        pressure = bertrand.pricing_pressure(self.demand, before, after)
        return self._by_row(
            pressure - numbers_on_rows(savings, self.demand.table, "savings"), "upward_pricing_pressure"
        )

    def counterfactual(
        self,
        firms: Any = None,
        costs: Any = None,
        products: Source | None = None,
        fixed_prices: Any = None,
        *,
        ownership: ProfitWeights | None = None,
        ownership_before: ProfitWeights | None = None,
        unit_tax: Any = 0.0,
        ad_valorem_tax: Any = 0.0,
        pairs: Source | None = None,
    ) -> Counterfactual:
        """The Bertrand equilibrium after a change. docs/counterfactuals.md describes each argument."""
        weights, taxes = (ownership_before, ownership), (unit_tax, ad_valorem_tax)
        return counterfactual(self.demand, firms, costs, products, fixed_prices, weights, taxes, pairs)

    def _variable(self, variable: str | None) -> str:
        return variable or self.demand.problem.spec.price

    def _matrix(self, market: object, variable: str | None, which: int) -> pd.DataFrame:
        codes = market_codes(self.demand.table, [market])
        (piece,) = substitution.substitution(self.demand, self._variable(variable), codes)
        return substitution.square(self.demand, piece[0], np.asarray(piece[which]))

    def _ownership(self, firms: Any, weights: ProfitWeights | None) -> Ownership:
        demand = self.demand
        return owners_of(
            demand, None if firms is None else read_firms(firms, demand.table, demand.problem.spec.firm), weights
        )

    def _costs(self, firms: Any, weights: ProfitWeights | None) -> Array:
        costs = bertrand.implied_costs(self.demand, self._ownership(firms, weights))
        for note in filter(None, (cost_warning(self.demand.table, costs), welfare.slope_warning(self.demand))):
            warn(note)
        return costs

    def _by_row(self, values: Array, name: str) -> pd.Series:
        return self.demand.table.series(values, name)

    def _by_market(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self.demand.table.markets.levels, name=name)
