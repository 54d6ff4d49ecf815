"""Elasticities and diversion ratios of a fitted demand, taken from its views and put in the order of its table.

In every matrix the row is whose sales respond, and the column whose price moves.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.limits import require_memory
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.system import Demand, market_codes
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.choices import NEVER_CHOSEN, Choices

# The memory allowed for each row of the long table: five columns of eight bytes, and two copies while it is built.
BYTES_PER_PAIR = 120


class MarketSubstitution(NamedTuple):
    """One market's rows of the table, in order, and its (products, products) matrices."""

    rows: Indices
    elasticities: Array
    diversion_ratios: Array  # The diagonal holds the diversion to the outside good.


def product_labels(demand: Demand) -> pd.Index:
    """Return a label for each row: the product column if there is one, or else the table's own index."""
    table = demand.table
    product = demand.problem.spec.product
    return table.labels(product).values if table.has(product) else table.frame.index[table.order]


def in_table_order(block: Block, market: int = 0) -> tuple[Indices, Indices]:
    """Return the table's rows for the block's market at this index, in order, and the block's column for each.

    A block keeps each nest's products together and pads its markets, so its order need not be the table's.
    """
    columns = np.argsort(block.rows[market, block.present[market]])
    return block.rows[market, columns], columns


def price_slopes_at(problem: Problem, values: Array, delta: Array) -> Array:
    """Return the derivative of each log quantity in its own price, at these parameters and mean utilities."""
    demand = Demand.fitted(problem, values, delta)

    def in_block(choices: Choices) -> Array:
        view = demand.view(choices)
        return (view.own_derivatives() / view.quantities)[..., 0]

    return demand.by_row(in_block)


def own_elasticities(demand: Demand, variable: str) -> Array:
    """Return the elasticity of each row's quantity in its own value of the column `variable`."""
    effect = demand.effect(variable)
    return demand.by_row(lambda choices: demand.view(choices, effect).own_elasticities()[..., 0])


def market_elasticities(demand: Demand) -> Array:
    """Return, by market, the elasticity of total inside sales as all prices rise in proportion."""
    return demand.by_market(lambda choices: demand.view(choices).market_elasticity()[:, 0, 0])


def substitution(demand: Demand, variable: str, markets: Indices) -> Iterator[MarketSubstitution]:
    """Yield the responses to the column `variable` in each of the markets with these codes, in no set order."""
    effect = demand.effect(variable)

    def in_block(choices: Choices) -> tuple[Array, Array]:
        view = demand.view(choices, effect)
        return view.elasticities(), view.diversion_ratios()

    for block in demand.blocks_of(markets):
        ((elasticities, diversion_ratios),) = demand.map(in_block, [block])
        for market in range(len(block.markets)):
            rows, columns = in_table_order(block, market)
            pairs = np.ix_(columns, columns)
            yield MarketSubstitution(rows, elasticities[market][pairs], diversion_ratios[market][pairs])


def removal_diversion(demand: Demand, market: Indices) -> tuple[Indices, Array]:
    """Return one market's rows, and the fraction of each column's sales that goes to each row if it is removed.

    The diagonal holds the fraction that goes to the outside good.
    """
    choices = demand.choices(market)
    rows, columns = in_table_order(choices.block)
    share_per_unit = (demand.shares / demand.quantities)[rows]
    gains = np.empty((len(rows), len(rows)))
    with np.errstate(all="ignore"):
        for j, column in enumerate(columns):
            delta = choices.delta.copy()
            delta[0, column] += NEVER_CHOSEN
            gains[:, j] = (choices.moved(delta).shares - choices.shares)[0, columns] / share_per_unit
    diversion = gains / -np.diag(gains)
    np.fill_diagonal(diversion, -diversion.sum(axis=0))
    return rows, diversion


def square(demand: Demand, rows: Indices, matrix: Array) -> pd.DataFrame:
    """Label both axes of a matrix with the products at `rows`."""
    labels = product_labels(demand)[rows]
    return pd.DataFrame(matrix, labels, labels)


def long_table(demand: Demand, variable: str, markets: list[object] | None) -> pd.DataFrame:
    """Return elasticities and diversion ratios with a row for each ordered pair of products in a market."""
    table = demand.table
    codes = np.arange(len(table.markets.levels)) if markets is None else market_codes(table, markets)
    n_pairs = float((np.diff(table.starts)[codes].astype(float) ** 2).sum())
    require_memory(BYTES_PER_PAIR * n_pairs, f"A table of {n_pairs:,.0f} pairs of products", "Ask for fewer markets.")
    pieces = sorted(substitution(demand, variable, codes), key=lambda piece: piece.rows[0])
    whose_sales = np.concatenate([np.repeat(piece.rows, len(piece.rows)) for piece in pieces])
    whose_price = np.concatenate([np.tile(piece.rows, len(piece.rows)) for piece in pieces])
    labels = product_labels(demand)
    return pd.DataFrame(
        {
            "market": table.markets.values[whose_sales],
            "product": labels[whose_sales],
            "with_respect_to": labels[whose_price],
            "elasticity": np.concatenate([piece.elasticities.ravel() for piece in pieces]),
            "diversion_ratio": np.concatenate([piece.diversion_ratios.ravel() for piece in pieces]),
        }
    )
