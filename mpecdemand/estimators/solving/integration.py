"""Checking the integration rule at an answer, against a finer one."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import NumericalError
from mpecdemand.data.problem.integration import Rule
from mpecdemand.data.problem.problem import Problem
from mpecdemand.kernel.blocks import Nests
from mpecdemand.kernel.implicit import MeanUtilities
from mpecdemand.kernel.markets import Markets
from mpecdemand.output.results.results import Results

CHECKED_CELLS, LEAST_MARKETS = 2_000_000, 12
NEGLIGIBLE = 0.01  # In utility.
WITHOUT_ERRORS = 0.05  # The error in mean utilities that counts as one standard error, for a fit that has none.


@dataclass(frozen=True)
class IntegrationCheck:
    """`move` is the largest change, in standard errors, that `finer` would bring to first order."""

    finer: Rule
    move: float
    what: str


def check_integration(fit: Results, theta: Array, delta: Array) -> IntegrationCheck | None:
    """None where the consumers are the user's own, since we cannot know what they stand for."""
    problem, population = fit.problem, fit.problem.population
    if population.rule is None or not np.any(theta[: problem.tastes.n_tastes]):
        return None
    finer = population.finer_rule()
    chosen = _sample_markets(problem, finer)
    rows = np.flatnonzero(np.isin(problem.table.markets.codes, chosen))
    starts = np.append(0, np.cumsum(np.diff(problem.table.starts)[chosen]))
    nests = problem.nests and Nests(problem.nests.codes[:, rows], problem.nests.rho_index[:, rows])
    markets = Markets(
        starts, problem.random_x[rows], population.resampled(finer, chosen).consumers, problem.tastes, nests
    )
    utilities = MeanUtilities(markets, fit.rows.shares[rows], hasty=True)
    utilities.suggest(theta, delta[rows])
    try:
        errors = utilities(theta) - delta[rows]
    except NumericalError:
        return IntegrationCheck(finer, np.inf, "the shares")
    known = fit.std_errors.to_numpy() > 0
    if fit.rows.influence is None or not known.any():
        return IntegrationCheck(finer, float(errors.std() / WITHOUT_ERRORS), "the mean utilities")
    by_market = np.add.reduceat(fit.rows.influence[rows] * errors[:, None], starts[:-1])
    moves = _total(by_market, len(problem.table.markets.levels))
    moves = np.where(known & (moves > NEGLIGIBLE * problem.units), moves, 0) / np.where(known, fit.std_errors, 1)
    return IntegrationCheck(finer, float(moves.max()), problem.parameter_names[int(moves.argmax())])


def _sample_markets(problem: Problem, finer: Rule) -> Indices:
    population, count = problem.population, len(problem.table.markets.levels)
    cells = np.diff(problem.table.starts) @ population.agent_counts * float(finer.count(population.n_nodes))
    wanted = max(LEAST_MARKETS, int(count * CHECKED_CELLS / cells))
    return np.unique(np.linspace(0, count - 1, min(count, wanted)).round().astype(int))


def _total(by_market: Array, count: int) -> Array:
    """The size of the sum over all markets. From a sample, its mean counts only where it is clearly not zero."""
    if len(by_market) == count:
        return np.abs(by_market.sum(axis=0))
    mean, variance = by_market.mean(axis=0), by_market.var(axis=0, ddof=1)
    return np.sqrt((count * mean) ** 2 * (mean**2 > 16 * variance / len(by_market)) + count * variance)
