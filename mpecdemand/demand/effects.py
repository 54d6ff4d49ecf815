"""How utility responds to one column of the products table, such as the price."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.data import formulas
from mpecdemand.data.problem.model import MarketModel
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.table import Table
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.tastes import Tastes


@dataclass(frozen=True)
class Effect:
    """The terms of utility that use a column, with their derivatives in it, at the column's `values`.

    Along the first axis of `linear` and `random`, entry 0 holds the terms, and entries 1 and 2 their first and second
    derivatives. For the term log(prices), those are log(p), 1 / p and -1 / p**2.
    """

    values: Array  # (rows,)
    linear: Array  # (3, rows, linear terms that use the column)
    random: Array  # (3, rows, random terms that use it)
    linear_indices: list[int]  # Those terms' indices among all the linear terms, and so in beta.
    random_indices: list[int]  # Their indices among the characteristics with random coefficients.
    deflates: bool  # Whether the column is the price and shares are of expenditure, so that quantity = share / price.

    @classmethod
    def of(cls, problem: MarketModel, table: Table, variable: str) -> "Effect":
        """Differentiate the problem's terms in the column `variable` of `table`."""
        table.header(variable)  # Raises if there is no such column.
        key = name_key(variable)
        linear_indices = [k for k, column in enumerate(problem.linear_columns) if key in column.variables]
        random_indices = [k for k, column in enumerate(problem.taste_model.columns) if key in column.variables]
        linear_columns = [problem.linear_columns[k] for k in linear_indices]
        random_columns = [problem.taste_model.columns[k] for k in random_indices]
        if not any(column.factors for column in (*linear_columns, *random_columns)):
            raise InputError(
                f"Utility does not vary smoothly with '{variable}'. Put it in linear or random as a number."
            )
        linear = formulas.differentiate(linear_columns, table, variable)
        random = formulas.differentiate(random_columns, table, variable)
        deflates = problem.spec.demand == "expenditure" and key == name_key(problem.spec.price)
        return cls(table.numbers(variable), linear, random, linear_indices, random_indices, deflates)

    @property
    def deflators(self) -> Array | None:
        """The prices, if this is their effect and shares are of expenditure. Otherwise None."""
        return self.values if self.deflates else None

    @property
    def is_curved(self) -> bool:
        """Whether utility is nonlinear in the column."""
        return bool(self.linear[2].any() or self.random[2].any())

    @property
    def needs_positive_values(self) -> bool:
        """Whether a search must keep the column positive, since it is divided by or may be inside a logarithm."""
        return self.deflates or self.is_curved

    @cached_property
    def is_uniform(self) -> bool:
        """Whether each term's first derivative is the same in every row."""
        return all((terms[1] == terms[1][:1]).all() for terms in (self.linear, self.random))


def marginal_utility(
    block: Block,
    effect: Effect,
    beta: Any,
    coefficients: Any,
    tastes: Tastes,
    taste: Callable[[int], Any],
    order: int = 1,
) -> Any:
    """Return the derivative of utility in the effect's column, or with `order=2` the second derivative.

    This runs on NumPy arrays, traced arrays and Pyomo expressions. `beta` holds the coefficients of the effect's
    linear terms, as (1, terms, 1). `coefficients` holds all the random ones, as (markets, characteristics, consumers).
    `taste(p)` gives theta[p].

    The result broadcasts to (markets, products, consumers). It has one row for a market if all products have the
    same derivative, and one column if all consumers do, which spares its users passes over the large array.
    """
    is_thin = order == 1 and effect.is_uniform and not tastes.pairs
    rows = block.rows[:, :1] if is_thin else block.rows
    marginal = effect.linear[order][rows] @ beta
    if not effect.random_indices:
        return marginal
    x_derivatives = np.zeros((*rows.shape, len(tastes.signs)))
    x_derivatives[..., effect.random_indices] = effect.random[order][rows]
    for p, term in tastes.pair_terms(x_derivatives, block.pairs):
        if tastes.characteristic[p] in effect.random_indices:
            marginal = marginal + term * taste(p)
    return marginal + x_derivatives @ coefficients
