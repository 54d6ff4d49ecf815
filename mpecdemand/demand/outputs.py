"""What follows from demand alone, labelled with the user's own rows, products and markets."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import NumericalError, warn
from mpecdemand.data.tables.cells import name_key
from mpecdemand.demand import substitution
from mpecdemand.demand.substitution import MarketSubstitution
from mpecdemand.demand.system import Demand, market_codes


@dataclass(frozen=True)
class MarketConsumers:
    """One market's simulated consumers (columns) and products (rows). Utilities leave out the logit error.

    With nests, `nests` and `rho` have a column for each level, the outer first. Otherwise they have none.
    """

    weights: pd.Series
    utilities: pd.DataFrame
    marginal_utilities: pd.DataFrame
    probabilities: pd.DataFrame
    nests: pd.DataFrame
    rho: pd.DataFrame

    @property
    def shares(self) -> pd.Series:
        """Each product's share: the weighted mean of the consumers' probabilities."""
        return self.probabilities @ self.weights


class DemandOutputs(ABC):
    """The public methods that a fit and a counterfactual share. A subclass supplies the demand system."""

    @property
    @abstractmethod
    def demand(self) -> Demand:
        """The demand system that the outputs describe."""

    def elasticities(self, market: object, variable: str | None = None) -> pd.DataFrame:
        """The elasticity of each row's sales in each column's price.

        Parameters
        ----------
        market
            The market's label.
        variable
            A characteristic to take the place of the price.
        """
        found = self._substitution_in(market, variable)
        return substitution.square(self.demand, found.rows, found.elasticities)

    def diversion_ratios(self, market: object, variable: str | None = None, *, removal: bool = False) -> pd.DataFrame:
        """The fraction of the column's lost sales that goes to the row. The diagonal holds the outside good's.

        Parameters
        ----------
        market
            The market's label.
        variable
            A characteristic whose change loses the sales, in place of the price.
        removal
            Whether they are lost because the product is removed, as in a survey of second choices.
        """
        if removal:
            rows, ratios = substitution.removal_diversion(self.demand, self._market(market))
        else:
            rows, _, ratios = self._substitution_in(market, variable)
        return substitution.square(self.demand, rows, ratios)

    def own_elasticities(self, variable: str | None = None) -> pd.Series:
        """The elasticity of each product's sales in its own price.

        Parameters
        ----------
        variable
            A characteristic to take the place of the price.
        """
        return self._by_row(substitution.own_elasticities(self.demand, self._variable(variable)), "own_elasticity")

    def market_elasticity(self) -> pd.Series:
        """By market: the elasticity of total inside sales, when all prices rise together."""
        return self._by_market(substitution.market_elasticities(self.demand), "market_elasticity")

    def substitution(self, markets: list[object] | None = None, variable: str | None = None) -> pd.DataFrame:
        """Elasticities and diversion ratios in long form, with one row for each pair of products in a market.

        Parameters
        ----------
        markets
            Their labels. By default all.
        variable
            A characteristic to take the place of the price.
        """
        table = substitution.long_table(self.demand, self._variable(variable), markets)
        unsound = table["market"].isin(self.demand.table.markets.levels[self._unsound_markets()])
        table.loc[unsound, ["elasticity", "diversion_ratio"]] = np.nan
        return table

    def consumers(self, market: object, variable: str | None = None) -> MarketConsumers:
        """The pieces of one market's demand, for building it into another model.

        Parameters
        ----------
        market
            The market's label.
        variable
            The characteristic whose marginal utilities are given, in place of the price.
        """
        demand = self.demand
        choices = demand.choices(self._market(market))
        view = demand.view(choices, demand.effect(self._variable(variable)))
        rows, columns = substitution.in_table_order(choices.block)
        labels = substitution.product_labels(demand)[rows]
        n_consumers = demand.problem.population.counts[market_codes(demand.problem.table, [market])[0]]

        def by_product_and_consumer(values: Array) -> pd.DataFrame:
            return pd.DataFrame(np.broadcast_to(values, view.probabilities.shape)[0, columns, :n_consumers], labels)

        # The user names the levels of nests from the outermost in, and a view lists them from the innermost out.
        levels = dict(zip(demand.problem.spec.nest, reversed(view.nests), strict=True))
        return MarketConsumers(
            weights=pd.Series(view.weights[0, 0, :n_consumers]),
            utilities=by_product_and_consumer(choices.utilities()),
            marginal_utilities=by_product_and_consumer(view.marginal),
            probabilities=by_product_and_consumer(view.probabilities),
            nests=pd.DataFrame({name: demand.table.labels(name).values[rows] for name in levels}, labels),
            rho=pd.DataFrame({name: 1 - level.scale[0, columns, 0] for name, level in levels.items()}, labels),
        )

    def _unsound_markets(self) -> Indices:
        """Return the codes of the markets whose results are withheld. A fit has none."""
        return np.empty(0, dtype=int)

    def _market(self, market: object) -> Indices:
        """Return an array that holds one market's code, or raise if it is unknown or its results are withheld."""
        codes = market_codes(self.demand.table, [market])
        if codes[0] in self._unsound_markets():
            raise NumericalError(f"Market {market} has no equilibrium in this counterfactual.")
        return codes

    def _variable(self, variable: str | None) -> str:
        """Return the column to differentiate in, by default the price. Warn if its mean taste is not known."""
        price = self.demand.problem.spec.price
        if not variable:
            return price
        if name_key(variable) != name_key(price) and (note := self.demand.absorbed_warning(variable)):
            warn(f"{note} So these numbers leave it out, and may have the wrong sign. md.absorbed_tastes estimates it.")
        return variable

    def _substitution_in(self, market: object, variable: str | None) -> MarketSubstitution:
        (found,) = substitution.substitution(self.demand, self._variable(variable), self._market(market))
        return found

    def _by_row(self, values: Array, name: str) -> pd.Series:
        """Label one value for each row as the user's table is labelled, with NaN in the unsound markets."""
        table = self.demand.table
        unsound = np.isin(table.markets.codes, self._unsound_markets())
        return table.series(np.where(unsound, np.nan, values), name)

    def _by_market(self, values: Array, name: str) -> pd.Series:
        """Label one value for each market, with NaN in the unsound ones."""
        unsound = np.isin(np.arange(len(values)), self._unsound_markets())
        return pd.Series(np.where(unsound, np.nan, values), self.demand.table.markets.levels, name=name)
