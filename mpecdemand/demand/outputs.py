"""What follows from demand alone, labelled with the user's own rows, products and markets."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import NumericalError, warn
from mpecdemand.data.tables.cells import name_key
from mpecdemand.demand import substitution
from mpecdemand.demand.system import Demand, Effect, market_codes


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
        return self.probabilities @ self.weights


class DemandOutputs(ABC):
    @property
    @abstractmethod
    def demand(self) -> Demand: ...

    def elasticities(self, market: object, variable: str | None = None) -> pd.DataFrame:
        """The elasticity of each row's sales in each column's price.

        Parameters
        ----------
        market
            The market's label.
        variable
            A characteristic to take the place of the price.
        """
        return self._matrix(market, variable, 1)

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
        if not removal:
            return self._matrix(market, variable, 2)
        return substitution.square(self.demand, *substitution.removal_diversion(self.demand, self._market(market)))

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
        demand, codes = self.demand, self._market(market)
        choices = demand.choices(codes)
        rows, table = choices.block.rows[0, choices.block.present[0]], demand.table
        count = demand.problem.population.counts[market_codes(demand.problem.table, [market])[0]]
        marginal = demand.marginal(choices, Effect.of(demand.problem, table, self._variable(variable)))
        arrays, order = np.broadcast_arrays(choices.utilities(), marginal, choices.probabilities), np.argsort(rows)
        labels, names = substitution.product_labels(demand)[rows[order]], demand.problem.spec.nest
        utilities, marginals, probabilities = (pd.DataFrame(array[0, order, :count], labels) for array in arrays)
        nests = pd.DataFrame({name: table.labels(name).values[rows[order]] for name in names}, labels)
        scales = [tier.scale[0, order, 0] for tier in choices.tiers[-2::-1]] if names else []
        rho = pd.DataFrame({name: 1 - scale for name, scale in zip(names, scales, strict=True)}, labels)
        return MarketConsumers(
            pd.Series(choices.block.weights[0, 0, :count]), utilities, marginals, probabilities, nests, rho
        )

    def _unsound_markets(self) -> Indices:
        """Those whose results are not to be given."""
        return np.empty(0, dtype=int)

    def _market(self, market: object) -> Indices:
        codes = market_codes(self.demand.table, [market])
        if codes[0] in self._unsound_markets():
            raise NumericalError(f"Market {market} has no equilibrium in this counterfactual.")
        return codes

    def _variable(self, variable: str | None) -> str:
        price = self.demand.problem.spec.price
        if variable and name_key(variable) != name_key(price) and (note := self.demand.absorbed_warning(variable)):
            warn(f"{note} So these numbers leave it out, and may have the wrong sign. md.absorbed_tastes estimates it.")
        return variable or price

    def _matrix(self, market: object, variable: str | None, which: int) -> pd.DataFrame:
        (piece,) = substitution.substitution(self.demand, self._variable(variable), self._market(market))
        return substitution.square(self.demand, piece[0], np.asarray(piece[which]))

    def _by_row(self, values: Array, name: str) -> pd.Series:
        table = self.demand.table
        return table.series(np.where(np.isin(table.markets.codes, self._unsound_markets()), np.nan, values), name)

    def _by_market(self, values: Array, name: str) -> pd.Series:
        unsound = np.isin(np.arange(len(values)), self._unsound_markets())
        return pd.Series(np.where(unsound, np.nan, values), self.demand.table.markets.levels, name=name)
