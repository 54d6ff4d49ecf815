"""Consumer surplus, concentration, and consumers who like high prices."""

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.economics.demand import Demand
from mpecdemand.kernel.choices import Choices
from mpecdemand.tables.table import Labels


def has_money_metric(demand: Demand) -> bool:
    """Whether each consumer has one marginal utility of money, the same for every product and price."""
    effect, firsts = demand.price_effect, demand.table.starts[demand.table.markets.codes]
    tastes = demand.problem.tastes
    return not any(tastes.characteristic[p] in effect.random_places for p, _ in tastes.pairs) and all(
        np.allclose(t[1], t[1][firsts], rtol=1e-12, atol=0) and not t[2].any() for t in (effect.linear, effect.random)
    )


def consumer_surplus(demand: Demand) -> Array:
    """Expected surplus for each potential consumer, by market, in the units of price."""
    if not has_money_metric(demand):
        raise InputError(
            "Consumer surplus needs one price coefficient for each consumer, but here it varies with the product or "
            "with the price itself. Enter price linearly, without interactions with product characteristics."
        )

    def in_block(choices: Choices) -> Array:
        weights, marginal = choices.block.weights, demand.marginal(choices, demand.price_effect)[:, :1]
        return np.where(weights != 0, weights * choices.surplus / -marginal, 0).sum(axis=(1, 2))

    return demand.by_market(in_block)


def upward_sloping(demand: Demand) -> Array:
    """The weight, in each market, of simulated consumers whose price coefficient is not negative."""

    def in_block(choices: Choices) -> Array:
        perverse = (demand.marginal(choices, demand.price_effect) >= 0).any(axis=1, keepdims=True)
        return (np.abs(choices.block.weights) * perverse).sum(axis=(1, 2)) / choices.block.total_weight[:, 0]

    return demand.by_market(in_block)


def slope_warning(demand: Demand) -> str | None:
    weights = upward_sloping(demand)
    if not weights.any():
        return None
    return (
        f"Consumers with a positive price coefficient make up {weights.mean():.3g} of the population, in "
        f"{(weights > 0).sum()} of {len(weights)} markets. Their surplus has no meaning, and they can make markups "
        "unbounded. A '-lognormal' price coefficient rules them out."
    )


def concentration(demand: Demand, firms: Labels) -> Array:
    """The Herfindahl-Hirschman index of inside shares, from 0 to 10,000."""
    markets = demand.table.markets.codes
    groups, inside = firms.within(markets), demand.shares / np.bincount(markets, demand.shares)[markets]
    return 1e4 * np.bincount(markets, inside * np.bincount(groups, inside)[groups])
