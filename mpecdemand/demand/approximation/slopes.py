"""How log shares respond to a product's own price, to FRAC's order, without integrating over tastes."""

from collections.abc import Mapping

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.data import formulas
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.approximation.expansion import Expansion
from mpecdemand.demand.approximation.moments import covariance_matrix


def approximate_own_slopes(problem: Problem, moments: Mapping[str, float], variable: str) -> Array:
    """Return the mean marginal utility of a variable among each product's buyers, as (rows,).

    Where shares are small that is the slope of the log share in the product's own value of the variable, so it shows
    cheaply whether demand slopes the right way. `moments` holds FRAC's estimates by name.
    """
    table = problem.table
    linear = [column for column in problem.linear_columns if column.uses(variable)]
    betas = [moments[f"beta[{column.name}]"] for column in linear]
    slopes = formulas.differentiate(linear, table, variable)[1] @ betas
    for k, column in enumerate(problem.taste_model.columns):
        if column.uses(variable):
            derivative = formulas.differentiate([column], table, variable)[1, :, 0]
            slopes = slopes + _buyers_taste(problem, moments, k) * derivative
    return slopes


def _buyers_taste(problem: Problem, moments: Mapping[str, float], k: int) -> Array:
    """Return the mean of coefficient k among each product's buyers, less any part in the linear terms, as (rows,).

    Buyers select themselves: those who choose a product with much of a characteristic tend to like it. To first order
    in the tastes' covariance Sigma, that adds row k of Sigma (x_j - e_S x) to the market's mean coefficient. It is left
    out for a lognormal coefficient, whose sign selection cannot change.
    """
    tastes = problem.taste_model
    population = problem.population
    markets = problem.table.markets.codes
    name = tastes.columns[k].name
    lognormal = tastes.signs[k] != 0

    taste = np.full(len(markets), moments[f"beta[{name}]"] if lognormal else 0.0)
    for demographic, values in zip(tastes.demographics, population.demographics, strict=False):
        taste += moments.get(f"pi[{name},{demographic.name}]", 0.0) * population.market_means(values)[markets]
    if k < tastes.n_nodes and not lognormal:
        selection = problem.random_x[:, : tastes.n_nodes] @ covariance_matrix(problem, moments)[k]
        taste += selection - Expansion(problem.shares, markets).expected(selection)
    return taste
