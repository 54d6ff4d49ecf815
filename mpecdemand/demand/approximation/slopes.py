"""How log shares respond to a product's own price, to FRAC's own order, without integrating over tastes."""

from collections.abc import Mapping

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.data import formulas
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.approximation.equation import Equation
from mpecdemand.demand.approximation.moments import covariance_matrix


def approximate_own_slopes(problem: Problem, moments: Mapping[str, float], variable: str) -> Array:
    """The mean marginal utility among each product's buyers, which has the sign of its own slope."""
    table, tastes, population = problem.table, problem.taste_model, problem.population
    linear = [column for column in problem.linear_columns if column.uses(variable)]
    slopes = formulas.differentiate(linear, table, variable)[1] @ [moments[f"beta[{c.name}]"] for c in linear]
    expansion, covariance = Equation(problem, problem.shares).expansion, covariance_matrix(problem, moments)
    for k, column in enumerate(tastes.columns):
        if not column.uses(variable):
            continue
        coefficient = np.full(len(table), moments[f"beta[{column.name}]"] if tastes.signs[k] else 0.0)
        for demographic, values in zip(tastes.demographics, population.demographics, strict=False):
            mean = population.market_means(values)[table.markets.codes]
            coefficient += moments.get(f"pi[{column.name},{demographic.name}]", 0.0) * mean
        if k < tastes.n_nodes and not tastes.signs[k]:
            tilt = problem.random_x[:, : tastes.n_nodes] @ covariance[k]
            coefficient += tilt - expansion.expected(tilt)
        slopes = slopes + coefficient * formulas.differentiate([column], table, variable)[1, :, 0]
    return slopes
