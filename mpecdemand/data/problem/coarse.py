"""The same markets with far fewer consumers, which is enough to find one's way."""

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.data.problem.problem import Problem
from mpecdemand.kernel.blocks import Consumers
from mpecdemand.kernel.markets import Markets

FRACTION = 8
WORTH_COARSENING = 300_000  # Products times consumers.


def coarse_count(problem: Problem, least: int) -> int | None:
    """An eighth of a market's consumers, but at least so many. None if that would save little."""
    population, counts = problem.population, problem.population.counts
    count = max(least, int(counts.max()) // FRACTION, 3 * (population.n_nodes + len(population.demographics)))
    return None if counts.min() < 2 * count or np.diff(problem.table.starts) @ counts < WORTH_COARSENING else count


def coarse_markets(problem: Problem, count: int) -> Markets:
    consumers = _sample(problem.population.consumers, count, bool(problem.supply or problem.spec.surveys))
    return Markets(problem.table.starts, problem.random_x, consumers, problem.tastes, problem.nests)


def _sample(consumers: Consumers, count: int, keep_signs: bool) -> Consumers:
    """Consumers drawn evenly by weight, then moved so that each market keeps its means and covariances.

    With `keep_signs` a positive variable is only rescaled, since margins and surveys hang on its small values.
    """
    starts, first, owners = np.unique(consumers.starts, return_index=True, return_inverse=True)
    variables, weights, counts = consumers.variables, consumers.weights, consumers.counts[first]
    totals, reached = np.add.reduceat(weights, starts), np.append(0, np.cumsum(weights.clip(0)))
    # The golden ratio spreads the picks without falling in step with a grid of nodes.
    fractions = (np.arange(count) + (np.arange(count) * 0.6180339887 + 0.5) % 1) / count
    targets = reached[starts, None] + (reached[starts + counts] - reached[starts])[:, None] * fractions
    picked = np.searchsorted(reached, targets) - 1
    sample = variables[:, picked].transpose(1, 0, 2)
    means = (np.add.reduceat(variables * weights, starts, axis=1) / totals).T[..., None]
    squares = np.stack([np.add.reduceat(variables * (row * weights), starts, axis=1) for row in variables]) / totals
    covariances = squares.transpose(2, 0, 1) - means @ means.mT
    sizes = np.sqrt(np.einsum("tvv->tv", squares.transpose(2, 0, 1)))[..., None] + 1e-300
    centred = (sample - sample.mean(axis=2, keepdims=True)) / sizes
    turn = _power(covariances / sizes / sizes.mT, 0.5) @ _power(centred @ centred.mT / count, -0.5)
    moved = means + sizes * (turn @ centred)
    if keep_signs:
        own = (variables >= 0).all(axis=1)
        moved[:, own] = sample[:, own] * (means / sample.mean(axis=2, keepdims=True).clip(1e-300))[:, own]
    moved = moved.transpose(1, 0, 2).reshape(len(variables), -1)
    agents = None if consumers.agents is None else consumers.agents[picked.ravel()]
    places = owners * count, np.full(len(owners), count)
    return Consumers(moved, np.repeat(totals / count, count), *places, agents, consumers.pairs)


def _power(matrices: Array, power: float) -> Array:
    roots, vectors = np.linalg.eigh(matrices)
    return vectors * np.where(roots > 1e-10, np.maximum(roots, 1e-10) ** power, 0)[:, None] @ vectors.mT
