"""Checking the integration rule at an answer, against a finer one.

The shares are inverted again under the finer rule, at the same tastes. The change in the mean utilities, times each
row's influence on the estimates, is how far the finer rule would move them, to first order.
"""

from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import NumericalError
from mpecdemand.data.problem.integration import Rule
from mpecdemand.data.problem.problem import Problem
from mpecdemand.kernel.blocks import Nests
from mpecdemand.kernel.markets import Markets
from mpecdemand.kernel.mean_utilities import MeanUtilities
from mpecdemand.output.results.results import Results

# A large problem is checked on a sample of its markets, with about this many products times consumers, so that the
# check costs little beside the solve.
CHECKED_CELLS = 2_000_000
# The sample is never smaller than this, since its variance is estimated too.
LEAST_MARKETS = 12
# A sample's mean counts only if it is this many of its standard errors from zero. Otherwise noise in the sample would
# be scaled up to the whole problem as if it were bias.
CLEARLY_NOT_ZERO = 4
# A move of less than this, in utility, is of no economic interest, however small the standard error.
NEGLIGIBLE = 0.01
# For a fit without standard errors, an error of this size in the mean utilities counts as one.
WITHOUT_ERRORS = 0.05


@dataclass(frozen=True)
class IntegrationCheck:
    """`move` is the largest change, in standard errors, that the rule `finer` would bring.

    `what` names the parameter that would move most, if `is_parameter`, or else says in words what would.
    """

    finer: Rule
    move: float
    what: str
    is_parameter: bool = False


def check_integration(fit: Results, theta: Array, delta: Array) -> IntegrationCheck | None:
    """Return the check, or None where the consumers are the user's own, since we cannot know what they stand for."""
    problem, population = fit.problem, fit.problem.population
    if population.rule is None or not np.any(theta[: problem.tastes.n_tastes]):
        return None
    finer = population.finer_rule()
    sampled = _sample_markets(problem, finer)
    rows = np.flatnonzero(np.isin(problem.table.markets.codes, sampled))
    starts = np.append(0, np.cumsum(np.diff(problem.table.starts)[sampled]))
    nests = problem.nests and Nests(problem.nests.codes[:, rows], problem.nests.rho_index[:, rows])
    consumers = population.resampled(finer, sampled).consumers
    markets = Markets(starts, problem.random_x[rows], consumers, problem.tastes, nests)
    utilities = MeanUtilities(markets, fit.rows.shares[rows], hasty=True)
    try:
        errors = utilities.at(theta, near=utilities.guess(theta, delta[rows])).value - delta[rows]
    except NumericalError:
        return IntegrationCheck(finer, np.inf, "the shares")
    has_error = fit.std_errors.to_numpy() > 0
    if fit.rows.influence is None or not has_error.any():
        return IntegrationCheck(finer, float(errors.std() / WITHOUT_ERRORS), "the mean utilities")
    by_market = np.add.reduceat(fit.rows.influence[rows] * errors[:, None], starts[:-1])
    moves = _size_of_total(by_market, len(problem.table.markets.levels))
    moves = np.where(has_error & (moves > NEGLIGIBLE * problem.units), moves, 0) / np.where(
        has_error, fit.std_errors, 1
    )
    return IntegrationCheck(finer, float(moves.max()), problem.parameter_names[int(moves.argmax())], is_parameter=True)


def _sample_markets(problem: Problem, finer: Rule) -> Indices:
    """Return evenly spaced markets."""
    population, count = problem.population, len(problem.table.markets.levels)
    cells = np.diff(problem.table.starts) @ population.agent_counts * float(finer.count(population.n_nodes))
    wanted = max(LEAST_MARKETS, int(count * CHECKED_CELLS / cells))
    return np.unique(np.linspace(0, count - 1, min(count, wanted)).round().astype(int))


def _size_of_total(by_market: Array, count: int) -> Array:
    """Return the size of each column's sum over all `count` markets, given its values in some of them."""
    if len(by_market) == count:
        return np.abs(by_market.sum(axis=0))
    mean, variance = by_market.mean(axis=0), by_market.var(axis=0, ddof=1)
    is_bias = mean**2 > CLEARLY_NOT_ZERO**2 * variance / len(by_market)
    return np.sqrt((count * mean) ** 2 * is_bias + count * variance)
