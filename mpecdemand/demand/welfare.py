"""Consumer surplus, concentration, and consumers who like high prices."""

import numpy as np
from scipy.special import ndtr

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.data.tables.labels import Labels
from mpecdemand.demand.system import Demand
from mpecdemand.kernel.choices import Choices

# Price derivatives that agree to this relative tolerance differ only by rounding, as p * (1 / p) may from one.
SAME_DERIVATIVE = 1e-12
# The second derivative in log price is a sum of two terms that cancel, so it is zero only to this many decimals.
CANCELLED_DECIMALS = 10
# The Herfindahl-Hirschman index of a monopoly, since by convention shares are in percent.
MONOPOLY_HHI = 1e4


def has_money_metric(demand: Demand) -> bool:
    """Whether each consumer has one marginal utility of money, the same for every product and at every price.

    That needs utility to be linear in the price, or in its logarithm if shares are of expenditure.
    """
    effect = demand.price_effect
    tastes = demand.problem.tastes
    if any(tastes.characteristic[p] in effect.random_indices for p, _ in tastes.pairs):
        return False
    first = np.hstack([effect.linear[1], effect.random[1]])
    second = np.hstack([effect.linear[2], effect.random[2]])
    if effect.deflates:
        prices = effect.values[:, None]
        first = first * prices
        second = (second * prices**2 + first).round(CANCELLED_DECIMALS)
    is_common = np.allclose(first, _of_first_product(demand, first), rtol=SAME_DERIVATIVE, atol=0)
    return bool(is_common and not second.any())


def marginal_utility_of_money(demand: Demand, choices: Choices) -> Array:
    """Return what a unit of money is worth to each consumer, as (markets, 1, consumers or 1).

    It is minus the coefficient on the price, or on its logarithm, and has a meaning only if `has_money_metric`.
    """
    marginal = demand.marginal_utility(choices, demand.price_effect)[:, :1]
    if demand.price_effect.deflates:
        marginal = marginal * demand.prices[choices.block.rows[:, :1, None]]
    return -marginal


def consumer_surplus(demand: Demand) -> Array:
    """Return the expected surplus for each potential consumer, by market, in the units of price."""
    if not has_money_metric(demand):
        raise InputError(
            "Consumer surplus needs one price coefficient for each consumer, but here it varies with the product or "
            "with the price itself. Enter price linearly (or as log(prices), with demand='expenditure'), without "
            "interactions with product characteristics."
        )
    return demand.by_market(lambda choices: surplus_of(demand, choices))


def surplus_of(demand: Demand, choices: Choices) -> Array:
    """Return the surplus in each of a block's markets: the mean of expected utility over the worth of money."""
    weights = demand.weights(choices)
    terms = weights * choices.surplus / marginal_utility_of_money(demand, choices)
    # A padded consumer has no weight, and perhaps no price coefficient either.
    return np.where(weights != 0, terms, 0).sum(axis=(1, 2))


def upward_sloping(demand: Demand) -> Array:
    """Return the weight, in each market, of the simulated consumers whose price coefficient is not negative.

    Some integration rules have negative weights. They count by their size, so that they cannot hide the others.
    """

    def in_block(choices: Choices) -> Array:
        weights = demand.weights(choices)
        likes_price = (demand.marginal_utility(choices, demand.price_effect) >= 0).any(axis=1, keepdims=True)
        return (np.abs(weights) * likes_price).sum(axis=(1, 2)) / weights.sum(axis=(1, 2))

    return demand.by_market(in_block)


def positive_fraction(demand: Demand) -> Array:
    """Return the fraction of each market's consumers whose price coefficient is not negative.

    If the coefficient is normal given the demographics, this is the mean of Phi(mean / standard deviation), since a
    few nodes say little about a tail. Otherwise it is `upward_sloping`.
    """
    if not _has_normal_price_coefficient(demand):
        return upward_sloping(demand)
    problem = demand.problem
    effect = demand.price_effect
    n_nodes = problem.taste_model.n_nodes
    loadings = problem.tastes.loadings(demand.theta, problem.population.consumers.variables.shape[0])

    def in_block(choices: Choices) -> Array:
        block = choices.block
        weights = demand.weights(choices)
        on_nodes = effect.random[1][block.rows[:, :1]] @ loadings[effect.random_indices, :n_nodes]
        mean = demand.marginal_utility(choices, effect)[:, :1] - on_nodes @ block.variables[:, :n_nodes]
        deviation = np.linalg.norm(on_nodes, axis=2, keepdims=True)
        fractions = np.where(deviation > 0, ndtr(mean / deviation), mean >= 0)
        return (weights * fractions).sum(axis=(1, 2)) / weights.sum(axis=(1, 2))

    return demand.by_market(in_block)


def slope_warning(demand: Demand) -> str | None:
    """Return a warning if any simulated consumer likes higher prices, and otherwise None."""
    weights = upward_sloping(demand)
    if not weights.any():
        return None
    return (
        f"Consumers with a positive price coefficient make up {weights.mean():.3g} of the population, in "
        f"{(weights > 0).sum()} of {len(weights)} markets. Their surplus has no meaning, and they can make markups "
        "unbounded. A '-lognormal' price coefficient rules them out."
    )


def concentration(demand: Demand, firms: Labels) -> Array:
    """Return each market's Herfindahl-Hirschman index: the sum of firms' squared inside shares, from 0 to 10,000."""
    markets = demand.table.markets.codes
    inside_shares = demand.shares / np.bincount(markets, demand.shares)[markets]
    firm_in_market = firms.within(markets)
    firm_shares = np.bincount(firm_in_market, inside_shares)[firm_in_market]
    return MONOPOLY_HHI * np.bincount(markets, inside_shares * firm_shares)


def _has_normal_price_coefficient(demand: Demand) -> bool:
    """Whether the nodes are the package's own normal ones, and one coefficient gives the sign for every product."""
    problem = demand.problem
    effect = demand.price_effect
    if problem.population.rule is None or problem.tastes.signs[effect.random_indices].any() or problem.tastes.pairs:
        return False
    derivatives = np.hstack([effect.linear[1], effect.random[1]])
    is_in_levels = np.allclose(derivatives, _of_first_product(demand, derivatives))
    is_in_logs = np.allclose(derivatives * demand.prices[:, None], 1)
    return bool(is_in_levels or is_in_logs)


def _of_first_product(demand: Demand, values: Array) -> Array:
    """Return, for each row, the values of the first product in its market."""
    return values[demand.table.starts[demand.table.markets.codes]]
