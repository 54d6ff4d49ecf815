"""Consumer surplus, concentration, and consumers who like high prices."""

import numpy as np
from scipy.special import ndtr

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.data.tables.table import Labels
from mpecdemand.demand.system import Demand
from mpecdemand.kernel.choices import Choices


def has_money_metric(demand: Demand) -> bool:
    """Whether each consumer has one marginal utility of money, the same for every product and price."""
    effect, firsts, tastes = demand.price_effect, demand.table.starts[demand.table.markets.codes], demand.problem.tastes
    if any(tastes.characteristic[p] in effect.random_places for p, _ in tastes.pairs):
        return False
    slopes, bends = (np.hstack([effect.linear[order], effect.random[order]]) for order in (1, 2))
    if (prices := effect.deflators) is not None:  # Then it is the logarithm of the price that must enter linearly.
        slopes = slopes * prices[:, None]
        bends = (bends * prices[:, None] ** 2 + slopes).round(10)
    return bool(np.allclose(slopes, slopes[firsts], rtol=1e-12, atol=0) and not bends.any())


def consumer_surplus(demand: Demand) -> Array:
    """Expected surplus for each potential consumer, by market, in the units of price."""
    if not has_money_metric(demand):
        raise InputError(
            "Consumer surplus needs one price coefficient for each consumer, but here it varies with the product or "
            "with the price itself. Enter price linearly (or as log(prices), with demand='expenditure'), without "
            "interactions with product characteristics."
        )

    return demand.by_market(lambda choices: surplus_of(demand, choices))


def surplus_of(demand: Demand, choices: Choices) -> Array:
    weights, marginal = choices.block.weights, demand.marginal(choices, demand.price_effect)[:, :1]
    if demand.price_effect.deflators is not None:
        marginal = marginal * demand.prices[choices.block.rows[:, :1, None]]
    return np.where(weights != 0, weights * choices.surplus / -marginal, 0).sum(axis=(1, 2))


def upward_sloping(demand: Demand) -> Array:
    """The weight, in each market, of simulated consumers whose price coefficient is not negative."""

    def in_block(choices: Choices) -> Array:
        perverse = (demand.marginal(choices, demand.price_effect) >= 0).any(axis=1, keepdims=True)
        return (np.abs(choices.block.weights) * perverse).sum(axis=(1, 2)) / choices.block.total_weight[:, 0]

    return demand.by_market(in_block)


def positive_fraction(demand: Demand) -> Array:
    """`upward_sloping`, with the nodes integrated exactly where the coefficient is known to be normal."""
    problem, effect, tastes = demand.problem, demand.price_effect, demand.problem.tastes
    n_nodes, prices = problem.taste_model.n_nodes, demand.prices
    plain = all(
        np.allclose(own[1], own[1][demand.table.starts[demand.table.markets.codes]])
        for own in (effect.linear, effect.random)
    )
    proportional = all(np.allclose(own[1] * prices[:, None], 1) for own in (effect.linear, effect.random))
    if (
        problem.population.rule is None
        or tastes.signs[effect.random_places].any()
        or tastes.pairs
        or not (plain or proportional)
    ):
        return upward_sloping(demand)
    loadings = np.zeros((len(tastes.signs), problem.population.consumers.variables.shape[0]))
    loadings[tastes.characteristic, tastes.variable] = demand.theta[: tastes.n_tastes]

    def in_block(choices: Choices) -> Array:
        block = choices.block
        on_nodes = effect.random[1][block.rows[:, :1]] @ loadings[effect.random_places, :n_nodes]
        mean = demand.marginal(choices, effect)[:, :1] - on_nodes @ block.variables[:, :n_nodes]
        spread = np.linalg.norm(on_nodes, axis=2, keepdims=True)
        return (block.weights * np.where(spread > 0, ndtr(mean / spread), mean >= 0)).sum(
            axis=(1, 2)
        ) / block.total_weight[:, 0]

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
