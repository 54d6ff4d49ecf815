"""Elasticities and diversion ratios. In every matrix the row is whose share, and the column whose price."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.limits import require_memory
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.system import Demand, Effect, market_codes
from mpecdemand.kernel.choices import NEVER_CHOSEN, Choices
from mpecdemand.kernel.factorisation import diagonal


def product_labels(demand: Demand) -> pd.Index:
    """The product column if there is one, or else the table's own index."""
    table, product = demand.table, demand.problem.spec.product
    return table.labels(product).values if table.has(product) else table.frame.index[table.order]


def own_slopes(choices: Choices, marginal: Array) -> Array:
    """The diagonal of the Jacobian, without forming the rest."""
    tiers, weighted = choices.tiers, choices.probabilities * (marginal * choices.block.weights)
    lost = sum(tier.strength * np.vecdot(weighted, tier.within)[..., None] for tier in tiers)
    return (weighted.sum(axis=2, keepdims=True) / tiers[0].scale - lost)[..., 0]


def own_log_slopes(demand: Demand, effect: Effect) -> Array:
    slopes = demand.by_row(lambda choices: own_slopes(choices, demand.thin_marginal(choices, effect)) / choices.divisor)
    return slopes if effect.deflators is None else slopes - 1 / effect.deflators


def price_slopes_at(problem: Problem, values: Array, delta: Array) -> Array:
    """Of each log quantity in its own price."""
    demand = Demand.fitted(problem, values, delta)
    return own_log_slopes(demand, demand.price_effect)


def own_elasticities(demand: Demand, variable: str) -> Array:
    return own_log_slopes(demand, Effect.of(demand.problem, demand.table, variable)) * demand.table.numbers(variable)


def substitution(demand: Demand, variable: str, markets: Indices) -> Iterator[tuple[Indices, Array, Array]]:
    """For each market: its rows, the elasticities, and the diversion ratios with the outside good's on the diagonal."""
    effect, values = Effect.of(demand.problem, demand.table, variable), demand.table.numbers(variable)

    def in_block(choices: Choices) -> tuple[Array, Array]:
        sales, slopes = demand.sales(choices, effect, demand.marginal(choices, effect))
        own = diagonal(slopes)[:, None]
        diversion = -slopes / own
        diagonal(diversion)[:] = slopes.sum(axis=1) / own[:, 0]
        return slopes * values[choices.block.rows][:, None] / (sales + choices.block.absent)[..., None], diversion

    for block in demand.blocks_of(markets):
        ((elasticities, diversion),) = demand.map(in_block, [block])
        for t, present in enumerate(block.present):
            order = np.argsort(block.rows[t, present])
            yield block.rows[t, order], elasticities[t][np.ix_(order, order)], diversion[t][np.ix_(order, order)]


def market_elasticities(demand: Demand) -> Array:
    def in_block(choices: Choices) -> Array:
        sales, slopes = demand.sales(choices, demand.price_effect, demand.marginal(choices, demand.price_effect))
        return (slopes @ choices.block.gather(demand.prices)[..., None]).sum(axis=(1, 2)) / sales.sum(axis=1)

    return demand.by_market(in_block)


def removal_diversion(demand: Demand, market: Indices) -> tuple[Indices, Array]:
    """The market's rows, and where each product's (column) sales go without it."""
    choices = demand.choices(market)
    rows, places = choices.block.rows[0, choices.block.present[0]], np.arange(choices.delta.shape[1])
    units = (demand.shares / demand.quantities)[rows]
    with np.errstate(all="ignore"):
        gains = [
            (choices.moved(choices.delta + NEVER_CHOSEN * (places == j)).shares - choices.shares)[0, : len(rows)]
            / units
            for j in range(len(rows))
        ]
    diversion = np.transpose(gains) / -np.diag(gains)
    np.fill_diagonal(diversion, -diversion.sum(axis=0))
    return np.sort(rows), diversion[np.ix_(*[np.argsort(rows)] * 2)]


def square(demand: Demand, rows: Indices, matrix: Array) -> pd.DataFrame:
    labels = product_labels(demand)[rows]
    return pd.DataFrame(matrix, labels, labels)


def long_table(demand: Demand, variable: str, markets: list[object] | None) -> pd.DataFrame:
    """One row for each ordered pair of products in a market."""
    table = demand.table
    codes = np.arange(len(table.markets.levels)) if markets is None else market_codes(table, markets)
    pairs = float((np.diff(table.starts)[codes].astype(float) ** 2).sum())
    require_memory(120 * pairs, f"A table of {pairs:,.0f} pairs of products", "Ask for fewer markets.")
    pieces = sorted(substitution(demand, variable, codes), key=lambda piece: piece[0][0])
    whose_share = np.concatenate([np.repeat(rows, len(rows)) for rows, _, _ in pieces])
    whose_price = np.concatenate([np.tile(rows, len(rows)) for rows, _, _ in pieces])
    labels = product_labels(demand)
    return pd.DataFrame(
        {
            "market": table.markets.values[whose_share],
            "product": labels[whose_share],
            "with_respect_to": labels[whose_price],
            "elasticity": np.concatenate([piece[1].ravel() for piece in pieces]),
            "diversion_ratio": np.concatenate([piece[2].ravel() for piece in pieces]),
        }
    )
