"""One market's demand as plain Pyomo expressions in its prices, with the rivals' first-order conditions.

The formulas are not here. The probabilities are those of `kernel/generic.py`, and the conditions are the conduct's.
This module supplies them with utilities that depend on the price variables, and declares the variables they need.
"""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.calculus.derivatives import Modes, differentiate

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.limits import require_memory
from mpecdemand.data.formulas.terms import Column
from mpecdemand.decisions.setting import MarketDraw
from mpecdemand.decisions.terms import term_in_prices
from mpecdemand.demand import welfare
from mpecdemand.demand.responses import View
from mpecdemand.demand.system import Demand
from mpecdemand.kernel.choices import Choices
from mpecdemand.kernel.generic import Fork, Level, SymbolicLogit, choose
from mpecdemand.solver.components.expressions import exponentials, objects

# The memory allowed for the Pyomo objects of one product and one consumer. It is a rough figure, which serves only to
# refuse a model that is far too large before building it.
BYTES_PER_CELL = 6000


class _UtilityTerm(NamedTuple):
    """A term of utility that uses the price. Its arrays are in the order of the market's rows."""

    column: Column
    observed: Array  # (products,): the term at the observed prices.
    coefficients: Array  # (products, consumers)


class MarketAlgebra:
    """Writes one market's demand on the Pyomo `block`.

    `prices` has an entry for each of the market's rows: a variable where it is `moving`, and otherwise a number.
    Intermediate results, such as inclusive values, become variables in `block.terms`, which keeps expressions short.
    Each has a row in `block.definitions` that defines it from the prices and from earlier ones.
    """

    def __init__(self, block: Any, drawn: MarketDraw, prices: np.ndarray, moving: Mask) -> None:
        self.block = block
        self.drawn = drawn
        self.prices = prices
        choices = drawn.demand.choices()
        require_memory(
            BYTES_PER_CELL * choices.block.cells, "The algebraic form", "Use fewer consumers, or rivals='fixed'."
        )
        block.terms = pyo.VarList(doc="Intermediate results, such as each consumer's inclusive value.")
        block.definitions = pyo.ConstraintList(doc="Each intermediate result, from the prices and from earlier ones.")
        self._defined: list[tuple[Any, Any]] = []
        # The kernel keeps each nest's products together. These go from the market's order to its order, and back.
        self._rows = choices.block.rows[0]
        self._columns = np.argsort(self._rows)
        self._weights = drawn.demand.weights(choices)
        utilities, marginal = self._utilities(choices, moving)
        self._marginal = marginal[None, self._rows]
        scales = [tier.scale for tier in choices.tiers[:-1]]
        observed = choose(choices.block, choices.utilities(), scales)
        logit = SymbolicLogit(exponentials, partial(self._inclusive_values, observed))
        *self._nests, self._market = choose(choices.block, utilities[None, self._rows], scales, logit)

    def shares(self) -> list[Any]:
        """Return each product's share, in the order of the market's rows."""
        return [_weighted_sum(self._weights[0, 0], row) for row in self._market.within[0, self._columns]]

    def surplus(self) -> Any:
        """Return the consumer surplus, in the units of price."""
        demand = self.drawn.demand
        worth_of_money = welfare.marginal_utility_of_money(demand, demand.choices())
        return _weighted_sum((self._weights / worth_of_money)[0, 0], self._market.inclusive[0, 0])

    def conditions(self, margins: np.ndarray, shares: np.ndarray, responding: Mask) -> list[Any]:
        """Return the residual of the first-order condition of each `responding` product, under the market's conduct.

        `margins` and `shares` have an expression for each of the market's rows.
        """
        demand = self.drawn.demand

        def stacked(values: np.ndarray) -> np.ndarray:
            return values[None, self._rows, None]

        def abbreviate(sums: np.ndarray, columns: Indices) -> np.ndarray:
            # The deciding firm's own conditions are not imposed, so its sums are not worth variables.
            return self._define(sums) if responding[self._rows[columns]].any() else sums

        view = View(
            demand.blocks[0],
            shares=stacked(shares),
            prices=stacked(self.prices),
            marginal=self._marginal,
            probabilities=self._market.within,
            deflated=demand.is_of_expenditure,
            weights=self._weights,
            nests=self._nests,
            abbreviate=abbreviate,
        )
        residuals = self.drawn.conduct.conditions(view).residuals(stacked(margins))
        return list(residuals[0, self._columns, 0][responding])

    def settle(self) -> None:
        """Set each intermediate variable to the value that the model's prices give it."""
        for variable, expression in self._defined:
            variable.set_value(pyo.value(expression), skip_validation=True)

    def _utilities(self, choices: Choices, moving: Mask) -> tuple[np.ndarray, np.ndarray]:
        """Return the utilities and their derivatives in the price, as (rows, consumers) expressions.

        Each utility is its observed value, plus the change in every term that uses the price.
        """
        demand = self.drawn.demand
        utilities = choices.utilities()[0, self._columns].astype(object)
        marginal = np.zeros(utilities.shape, dtype=object)
        for column, observed, coefficients in _terms_that_use_price(demand, choices, self._columns):
            terms = term_in_prices(column, demand.table, demand.problem.spec.price, self.prices, moving)
            derivatives = objects(
                differentiate(term, wrt=price, mode=Modes.reverse_symbolic)
                for term, price in zip(terms, self.prices[moving], strict=True)
            )
            utilities[moving] += (terms - observed[moving])[:, None] * coefficients[moving]
            marginal[moving] += derivatives[:, None] * coefficients[moving]
        return utilities, marginal

    def _inclusive_values(self, observed: list[Level], values: np.ndarray, fork: Fork, columns: Indices) -> np.ndarray:
        """Define one nest's inclusive values, scale * log(sum of exp(values / scale)), for each consumer.

        The variables are their rises over the `observed` ones, which keeps the exponentials of ordinary size.
        """
        start = observed[fork.level].inclusive
        if fork.nests is None:
            start = start[0, 0]
            scale = 1.0
            outside_odds = [math.exp(-value) for value in start.tolist()]
        else:
            start = start[0, columns[0]]
            scale = float(fork.scale[0, columns[0], 0])
            outside_odds = [0.0] * len(start)
        odds = exponentials((values - start) / scale)
        totals = (pyo.quicksum(inside) + outside for inside, outside in zip(odds.T, outside_odds, strict=True))
        return start + self._define(scale * pyo.log(total) for total in totals)

    def _define(self, expressions: Iterable[Any]) -> np.ndarray:
        """Return a new variable for each expression, constrained to equal it."""
        variables = []
        for expression in expressions:
            variable = self.block.terms.add()
            self.block.definitions.add(variable == expression)
            self._defined.append((variable, expression))
            variables.append(variable)
        return objects(variables)


def _terms_that_use_price(demand: Demand, choices: Choices, columns: Indices) -> Iterator[_UtilityTerm]:
    """Yield the linear and then the random terms that use the price. `columns` has each row's column of the block."""
    problem = demand.problem
    effect = demand.price_effect
    ones = np.ones(choices.probabilities.shape[1:])
    for n, k in enumerate(effect.linear_indices):
        yield _UtilityTerm(problem.linear_columns[k], effect.linear[0, :, n], demand.beta[k] * ones)
    for n, k in enumerate(effect.random_indices):
        coefficients = choices.coefficients[0, k] * ones
        for p, pair in problem.tastes.pairs:
            if problem.tastes.characteristic[p] == k:
                assert choices.block.pairs is not None
                coefficients = coefficients + demand.theta[p] * choices.block.pairs[0, pair, columns]
        yield _UtilityTerm(problem.taste_model.columns[k], effect.random[0, :, n], coefficients)


def _weighted_sum(weights: Array, expressions: np.ndarray) -> Any:
    return pyo.quicksum(w * expression for w, expression in zip(weights.tolist(), expressions, strict=True))
